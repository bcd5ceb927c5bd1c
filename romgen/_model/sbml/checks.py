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


def last_line(message: str) -> str:
    """The part of libsbml's message that is about this file, and not about the rule."""
    return " ".join(message.strip().rpartition("\n")[2].split())


def check_errors(document: Any, name: str) -> dict[str, str]:
    """Refuse what libsbml could not read, unless it cannot change the equations.

    Returns a notice for each required attribute that is missing.
    """
    notices = {}
    comp = document.getPlugin("comp")
    is_hierarchical = comp is not None and (
        comp.getNumModelDefinitions() or comp.getNumExternalModelDefinitions()
    )
    read_packages = ("", "core", "comp") if is_hierarchical else ("", "core")
    for error in map(document.getError, range(document.getNumErrors())):
        cause = error.getShortMessage()
        detail = last_line(error.getMessage())
        in_package = error.getPackage() not in read_packages or " Package " in detail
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
    for k in range(namespaces.getLength()):
        uri = namespaces.getURI(k)
        if "/level3/" in uri and not uri.endswith("/core") and document.getPackageRequired(uri):
            package = uri.rstrip("/").split("/")[-2]
            if package != "comp" or document.getPlugin("comp") is None:
                raise RomgenError(
                    f"The model requires the SBML package {package}, which is not supported. "
                    "Export it as core SBML."
                )
