"""Checks on an XML file that must pass before libsbml sees it."""

import re
from dataclasses import dataclass
from typing import NoReturn
from xml.parsers import expat

from surrogates import RomgenError

MAX_DEPTH = 1000  # libsbml recurses on nested elements, and a stack overflow ends the process
MAX_OPERANDS = 10_000  # libsbml nests the operands of a sum or a product, and recurses on them
_SITE = "http://www.sbml.org/sbml"
_NAMESPACES = {
    ("2", "1"): f"{_SITE}/level2",
    **{("2", version): f"{_SITE}/level2/version{version}" for version in "2345"},
    **{("3", version): f"{_SITE}/level3/version{version}/core" for version in "12"},
}
_DECLARATION = re.compile(r"\s*(<\?xml\s[^>]*\?>)?")


@dataclass
class _OpenElement:
    """An element whose end tag is still to come."""

    is_apply: bool
    n_children: int = 0
    deepest_child: int = 0

    @property
    def depth(self) -> int:
        """The depth of its formula, once libsbml has nested each operand in the one before."""
        return self.deepest_child + (self.n_children if self.is_apply else 0)


def _header_fault(attributes: dict[str, str], prefix: str) -> str | None:
    """libsbml ends the process where the level, the version and the namespaces disagree."""
    level = attributes.get("level", "").strip()
    version = attributes.get("version", "").strip()
    if (level, version) not in _NAMESPACES:
        return f"SBML level {level[:9]!r}, version {version[:9]!r} is not read. Use Level 2 or 3."
    expected = _NAMESPACES[level, version]
    cores = {uri for uri in attributes.values() if uri in _NAMESPACES.values()}
    if attributes.get(f"xmlns:{prefix}" if prefix else "xmlns") != expected or len(cores) > 1:
        return f"the namespace does not match the level and version. Use only {expected}."
    return None


def checked_sbml(text: str, name: str) -> str:
    """Well-formed SBML of bounded depth and with no entities, declared as UTF-8."""
    head = _DECLARATION.match(text)
    assert head
    lines = "\n" * head[0].count("\n")  # so that refusals keep the file's line numbers
    text = f'<?xml version="1.0" encoding="UTF-8"?>{lines}{text[head.end() :]}'
    stack: list[_OpenElement] = []

    def refuse(cause: str) -> NoReturn:
        raise RomgenError(f"{name}, line {parser.CurrentLineNumber}: {cause}")

    def start(tag: str, attributes: dict[str, str]) -> None:
        prefix, _, tag = tag.rpartition(":")
        if not stack and tag != "sbml":
            refuse(f"this is XML but not SBML, since its root is <{tag}>. Export it as SBML.")
        if not stack and (fault := _header_fault(attributes, prefix)):
            refuse(fault)
        if len(stack) >= MAX_DEPTH:
            refuse(f"elements are nested past the limit of {MAX_DEPTH}. Split the formula.")
        stack.append(_OpenElement(is_apply=tag == "apply"))

    def end(tag: str) -> None:
        depth = stack.pop().depth
        if depth > MAX_OPERANDS:
            refuse(f"a formula passes the limit of {MAX_OPERANDS:,} operands in a row. Split it.")
        if stack:
            parent = stack[-1]
            parent.n_children += 1
            parent.deepest_child = max(parent.deepest_child, depth)

    def doctype(root: str, system: str | None, public: str | None, internal: bool) -> None:
        if system or public or internal:
            refuse("external and declared XML entities are never loaded. Remove the DOCTYPE.")

    parser = expat.ParserCreate()
    parser.StartElementHandler = start
    parser.EndElementHandler = end
    parser.StartDoctypeDeclHandler = doctype
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise RomgenError(
            f"{name}, line {error.lineno}: this is not well-formed XML "
            f"({expat.ErrorString(error.code)}). Download or export the SBML file again."
        ) from None
    return text
