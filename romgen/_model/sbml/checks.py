"""Whether a document that libsbml has read can be trusted to hold the whole model."""

import re
from typing import Any

from surrogates import RomgenError

# Errors about these cannot change the equations.
_HARMLESS = re.compile("annotation|notes|sboterm|metaid|xhtml|unit|empty|order", re.IGNORECASE)
# Level 3 requires these attributes, but many tools leave them out.
_FLAG = re.compile(
    "'(fast|reversible|constant|boundaryCondition|hasOnlySubstanceUnits|persistent|initialValue"
    "|useValuesFromTriggerTime)'"
)


def check_errors(document: Any, name: str) -> dict[str, str]:
    """Refuse what libsbml could not read, unless it cannot change the equations.

    Returns a notice for each required attribute that is missing.
    """
    notices = {}
    for error in map(document.getError, range(document.getNumErrors())):
        cause = error.getShortMessage()
        last_line = error.getMessage().strip().rpartition("\n")[2]
        detail = " ".join(last_line.split())
        in_package = error.getPackage() not in ("", "core") or " Package " in detail
        if not (error.isError() or error.isFatal()) or in_package or _HARMLESS.search(cause):
            continue
        if "missing" not in detail or not (flag := _FLAG.search(detail)):
            raise RomgenError(
                f"{name}, line {error.getLine()}: invalid SBML. {cause}. {detail[:200]} "
                "Correct the file, or export it again."
            )
        notices[flag[0]] = f"Where the attribute {flag[0]} is missing, it is taken as false."
    return notices


def check_packages(document: Any) -> None:
    """Refuse the packages that change what the model means."""
    if document.getLevel() < 3:
        return
    namespaces = document.getNamespaces()
    model = document.getModel()
    for k in range(namespaces.getLength()):
        uri = namespaces.getURI(k)
        if "/level3/" in uri and not uri.endswith("/core") and document.getPackageRequired(uri):
            package = uri.rstrip("/").split("/")[-2]
            plugin = model and model.getPlugin(package)
            if package == "comp" and plugin and not plugin.getNumSubmodels():
                continue  # ports alone, which some tools always write
            remedy = "Flatten it" if package == "comp" else "Export it"
            raise RomgenError(
                f"The model requires the SBML package {package}, which is not supported. "
                f"{remedy} as core SBML."
            )
