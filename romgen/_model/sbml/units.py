"""The units that an SBML file states, in terms of SI."""

import math
from collections import Counter
from typing import Any, NamedTuple

import libsbml

from romgen._support import Unit, time_symbol

_BASES = {
    "kilogram": "kg",
    "metre": "m",
    "second": "s",
    "ampere": "A",
    "kelvin": "K",
    "mole": "mol",
    "candela": "cd",
}
_SYMBOLS = _BASES | {
    "gram": "g",
    "litre": "l",
    "volt": "V",
    "farad": "F",
    "siemens": "S",
    "ohm": "Ohm",
    "coulomb": "C",
    "joule": "J",
    "watt": "W",
    "newton": "N",
    "pascal": "Pa",
    "hertz": "Hz",
    "katal": "kat",
}
_PREFIXES = {1e-15: "f", 1e-12: "p", 1e-9: "n", 1e-6: "u", 1e-3: "m", 1e-2: "c", 1: "", 1e3: "k"}
_LEVEL_2_DEFAULTS = {"substance": "mole", "volume": "litre", "length": "metre", "time": "second"}
_SIZES = {1: "length", 2: "area", 3: "volume"}
_DIGITS = 12  # of a factor, to remove the rounding error of its logarithm
_MAX_FACTOR = 1e300  # a larger one, or its reciprocal, is at the end of the range of a double


class _Term(NamedTuple):
    """(multiple · kind) to a power."""

    kind: str
    multiple: float
    power: float


_Product = list[_Term] | None  # None is a unit that the file does not state


def read_units(model: Any) -> tuple[Unit | None, dict[str, Unit]]:
    """The unit of time, and that of each quantity that has one, as its formulas see it."""
    time = _default(model, "time")
    products = {each.getId(): _size(model, each) for each in model.getListOfCompartments()}
    for species in model.getListOfSpecies():
        amount = _stated(model, species.getSubstanceUnits(), "substance")
        home = model.getCompartment(species.getCompartment())
        is_amount = species.getHasOnlySubstanceUnits() or home.getSpatialDimensionsAsDouble() == 0
        products[species.getId()] = amount if is_amount else _ratio(amount, _size(model, home))
    for parameter in model.getListOfParameters():
        products[parameter.getId()] = _named(model, parameter.getUnits())
    extent = _default(model, "extent" if model.getLevel() > 2 else "substance")
    for reaction in model.getListOfReactions():
        products[reaction.getId()] = _ratio(extent, time)
        law = reaction.getKineticLaw()
        for local in map(law.getParameter, range(law.getNumParameters())):
            products[f"{reaction.getId()}.{local.getId()}"] = _named(model, local.getUnits())
    units = {name: _unit(terms) for name, terms in products.items() if terms is not None}
    return None if time is None else _unit(time), units


def _size(model: Any, compartment: Any) -> _Product:
    kind = _SIZES.get(compartment.getSpatialDimensionsAsDouble())
    return _stated(model, compartment.getUnits(), kind)


def _stated(model: Any, name: str, kind: str | None) -> _Product:
    """The unit of this name, or without a name the model's unit for that kind of quantity."""
    if name:
        return _named(model, name)
    return None if kind is None else _default(model, kind)


def _default(model: Any, kind: str) -> _Product:
    if model.getLevel() > 2:
        return _named(model, getattr(model, f"get{kind.title()}Units")())
    # Level 2 gives every file seconds and moles, which a file that defines no unit seldom means.
    return _named(model, kind) if model.getNumUnitDefinitions() else None


def _named(model: Any, name: str) -> _Product:
    if name and (definition := model.getUnitDefinition(name)) is not None:
        terms = [_term(unit) for unit in definition.getListOfUnits()]
        is_usable = all(
            0 < term.multiple < math.inf and math.isfinite(term.power) for term in terms
        )
        return terms if terms and is_usable else None
    if model.getLevel() == 2:
        name = _LEVEL_2_DEFAULTS.get(name, name)
    is_kind = libsbml.UnitKind_forName(name) != libsbml.UNIT_KIND_INVALID
    return [_Term(name, 1.0, 1.0)] if is_kind else None


def _term(unit: Any) -> _Term:
    multiple = unit.getMultiplier() * float(f"1e{unit.getScale()}")
    return _Term(libsbml.UnitKind_toString(unit.getKind()), multiple, unit.getExponentAsDouble())


def _ratio(above: _Product, below: _Product) -> _Product:
    if above is None or below is None:
        return None
    return above + [term._replace(power=-term.power) for term in below]


def _unit(terms: list[_Term]) -> Unit:
    """The product. It has a name alone if it is not a finite multiple of whole powers of SI."""
    name = _name(terms)
    powers: Counter[str] = Counter()
    log_factor = 0.0
    for term in terms:
        in_si = _in_si(term.kind)
        if in_si is None or not term.power.is_integer():
            return Unit(name)
        log_factor += term.power * math.log10(term.multiple)
        for base in in_si:
            log_factor += term.power * base.power * math.log10(base.multiple)
            if base.kind in _BASES:  # the others are pure numbers
                powers[_BASES[base.kind]] += int(term.power * base.power)
    if not abs(log_factor) < math.log10(_MAX_FACTOR):
        return Unit(name)
    factor = float(f"{10**log_factor:.{_DIGITS}g}")
    return Unit(name, {base: power for base, power in powers.items() if power}, factor)


def _in_si(kind: str) -> list[_Term] | None:
    """One of SBML's kinds of unit in base units. Celsius is left out, since it has an offset."""
    unit = libsbml.Unit(3, 1)
    unit.initDefaults()
    if unit.setKind(libsbml.UnitKind_forName(kind)) != libsbml.LIBSBML_OPERATION_SUCCESS:
        return None
    converted = libsbml.Unit.convertToSI(unit)
    return [_term(base) for base in converted.getListOfUnits()]


def _name(terms: list[_Term]) -> str:
    """As Modelica writes units, such as nmol/(l.h). An id such as "substance" would say less."""
    terms = [term for term in terms if term.power and term[:2] != ("dimensionless", 1)]
    above = [_written(term) for term in terms if term.power > 0]
    below = [_written(term) for term in terms if term.power < 0]
    numerator = ".".join(above) or "1"
    if not below:
        return numerator
    return f"{numerator}/{below[0]}" if len(below) == 1 else f"{numerator}/({'.'.join(below)})"


def _written(term: _Term) -> str:
    """A term, without the sign of its power."""
    symbol = _SYMBOLS.get(term.kind, term.kind)
    prefixes = [prefix for size, prefix in _PREFIXES.items() if math.isclose(size, term.multiple)]
    if term.kind == "second" and (time := time_symbol(term.multiple)):
        symbol = time
    elif prefixes and (term.multiple == 1 or (term.kind in _SYMBOLS and symbol != "kg")):
        symbol = prefixes[0] + symbol
    else:
        symbol = f"({term.multiple:g} {symbol})"
    return symbol if abs(term.power) == 1 else f"{symbol}{abs(term.power):g}"
