"""libsbml's flattening, as a program, since some faulty models make it end its process.

It reads a document from standard input, and writes {"text": the flat document or null, "faults":
libsbml's messages} as JSON. It imports nothing of romgen, so that it starts quickly.
"""

import json
import sys
from typing import Any

import libsbml

_NOT_FAULTS = (
    libsbml.CompFlatteningNotRecognisedNotReqd,  # these two are about packages that are left out
    libsbml.CompFlatteningNotImplementedNotReqd,
    libsbml.CompModelFlatteningFailed,  # these two only accompany the cause
    libsbml.CompLineNumbersUnreliable,
    libsbml.CompFlatModelNotValid,  # by the rules of the core
)
_UNCHECKED = (
    libsbml.LIBSBML_CAT_UNITS_CONSISTENCY,
    libsbml.LIBSBML_CAT_MATHML_CONSISTENCY,
    libsbml.LIBSBML_CAT_SBO_CONSISTENCY,
    libsbml.LIBSBML_CAT_OVERDETERMINED_MODEL,
    libsbml.LIBSBML_CAT_MODELING_PRACTICE,
)


def _reports(document: Any) -> list[Any]:
    reports = map(document.getError, range(document.getNumErrors()))
    return [report for report in reports if report.getErrorId() not in _NOT_FAULTS]


def _broken_rules(document: Any) -> list[str]:
    """The rules of `comp` that the document breaks. romgen's reader judges those of the core."""
    document.getErrorLog().clearLog()
    for category in _UNCHECKED:
        document.setConsistencyChecks(category, False)
    document.checkConsistency()
    errors = [report for report in _reports(document) if report.isError()]
    return [error.getMessage() for error in errors if error.getPackage() == "comp"]


def _flatten(document: Any) -> list[str]:
    """Flatten in place. A warning is a fault too, since it may leave a part unconnected."""
    document.getErrorLog().clearLog()
    options = libsbml.ConversionProperties()
    options.addOption("flatten comp", True)
    options.addOption("performValidation", False)  # it would refuse faults that change no equation
    is_flat = document.convert(options) == libsbml.LIBSBML_OPERATION_SUCCESS
    faults = [report.getMessage() for report in _reports(document)]
    return faults if faults or is_flat else ["libsbml gives no cause."]


def main() -> None:
    """Flatten one document."""
    document = libsbml.readSBMLFromString(sys.stdin.buffer.read().decode())
    faults = _broken_rules(document.clone()) or _flatten(document)
    text = None if faults else libsbml.writeSBMLToString(document)
    json.dump({"text": text, "faults": faults}, sys.stdout)


if __name__ == "__main__":
    main()
