"""SBML, read through libsbml."""

import math
from pathlib import Path
from typing import Any

import casadi
from casadi import SX

from romgen._model.description import TIME, Description, names_in
from romgen._model.sbml.algebraic_rules import add_constraints
from romgen._model.sbml.comp import flatten, has_submodels
from romgen._model.sbml.document import read_document
from romgen._model.sbml.mathml import Translator
from romgen._model.sbml.units import read_units
from romgen._support import short_list
from surrogates import RomgenError


def read(path: Path) -> Description:
    """The description of an SBML file's model."""
    document, notices = read_document(path)
    if has_submodels(document):
        document, other_notices = flatten(document, path)
        notices |= other_notices
    if document.getModel() is None:
        raise RomgenError(f"{path.name} holds no <model>. Export the model again.")
    described = _Reader(document.getModel(), path.stem).description()
    described.assumptions |= notices
    return described


class _Reader:
    """Fills a description from one libsbml model."""

    def __init__(self, model: Any, name: str) -> None:
        self.model = model
        self.described = Description(name)
        self.symbol = self.described.symbol
        self.formula = Translator(model, self.symbol).formula

    def description(self) -> Description:
        """Read every part of the model."""
        for compartment in self.model.getListOfCompartments():
            self._compartment(compartment)
        for parameter in self.model.getListOfParameters():
            self._declare(parameter.getId(), _value(parameter))
        for species in self.model.getListOfSpecies():
            self._species(species)
        for reaction in self.model.getListOfReactions():
            self._reaction(reaction)
        for assignment in self.model.getListOfInitialAssignments():
            if assignment.isSetMath():
                name = self._target(assignment.getSymbol())
                self.described.initial[name] = self.formula(assignment.getMath())
        self._rules()
        for number, event in enumerate(self.model.getListOfEvents(), 1):
            self._event(event, event.getId() or f"event {number}")
        self._define_rates_of_change()
        self.described.time_unit, self.described.units = read_units(self.model)
        return self.described

    def _declare(self, name: str, value: Any) -> None:
        if name in self.described.initial or name in self.described.rules:
            raise RomgenError(f"The id {name} is declared twice. Rename one of the two.")
        self.described.initial[name] = SX(value)

    def _target(self, name: str) -> str:
        """The name that a rule or an assignment sets."""
        if name not in self.described.initial:
            raise RomgenError(
                f"A rule or an assignment sets {name}, which is not declared or already has a "
                "rule. Declare it, and give it one rule."
            )
        self.described.assumptions.pop(name, None)
        return name

    def _compartment(self, compartment: Any) -> None:
        name = compartment.getId()
        self._declare(name, compartment.getSize() if compartment.isSetSize() else 1.0)
        if not compartment.isSetSize() and compartment.getSpatialDimensionsAsDouble() != 0:
            self.described.assumptions[name] = f"The compartment {name} has no size, so 1 is used."

    def _species(self, species: Any) -> None:
        name = species.getId()
        home = species.getCompartment()
        if (compartment := self.model.getCompartment(home)) is None:
            raise RomgenError(f"{name} is in {home!r}, which is not a compartment. Declare it.")
        is_point = compartment.getSpatialDimensionsAsDouble() == 0
        is_amount = species.getHasOnlySubstanceUnits() or is_point
        if species.isSetInitialAmount():
            amount = species.getInitialAmount()
            self._declare(name, amount if is_amount else amount / self.symbol(home))
        elif species.isSetInitialConcentration():
            concentration = species.getInitialConcentration()
            self._declare(name, concentration * self.symbol(home) if is_amount else concentration)
        else:
            self._declare(name, 0.0)
            notice = f"The species {name} has no initial value, so 0 is used."
            self.described.assumptions[name] = notice
        if not is_amount:
            self.described.volumes[name] = home
        if not (species.getBoundaryCondition() or species.getConstant()):
            self.described.rates[name] = SX(0)

    def _reaction(self, reaction: Any) -> None:
        name = reaction.getId()
        law = reaction.getKineticLaw()
        if reaction.isSetFast() and reaction.getFast():
            raise RomgenError(
                f"{name} is a fast reaction, an algebraic constraint, which is not supported. "
                'Set fast="false" and give it large rate constants.'
            )
        if law is None or not law.isSetMath():
            raise RomgenError(
                f"The reaction {name} has no kinetic law, so the model is not an ODE. "
                "Give every reaction a rate."
            )
        scope = {}
        for local in map(law.getParameter, range(law.getNumParameters())):
            self._declare(f"{name}.{local.getId()}", _value(local))
            scope[local.getId()] = self.symbol(f"{name}.{local.getId()}")
        self._declare(name, 0.0)  # only to refuse an id that is taken
        del self.described.initial[name]
        self.described.rules[name] = self.formula(law.getMath(), scope)
        for reference in reaction.getListOfReactants():
            self._add_to_rate(reference, name, sign=-1)
        for reference in reaction.getListOfProducts():
            self._add_to_rate(reference, name, sign=1)

    def _add_to_rate(self, reference: Any, reaction: str, sign: int) -> None:
        """Add a reaction's term to the rate of one of its reactants or products."""
        species = self.model.getSpecies(reference.getSpecies())
        if species is None:
            raise RomgenError(
                f"The reaction {reaction} uses {reference.getSpecies()}, which is not a "
                "species. Declare it."
            )
        change = sign * self._stoichiometry(reference, reaction) * self.symbol(reaction)
        if species.getId() in self.described.rates:
            if factor := species.getConversionFactor() or self.model.getConversionFactor():
                change = change * self.symbol(factor)
            self.described.rates[species.getId()] += change

    def _stoichiometry(self, reference: Any, reaction: str) -> SX:
        if reference.isSetStoichiometryMath() and reference.getStoichiometryMath().isSetMath():
            return self.formula(reference.getStoichiometryMath().getMath())
        value = reference.getStoichiometry() / reference.getDenominator()
        name = reference.getId()
        is_symbol = bool(name) and self.model.getLevel() > 2
        if math.isnan(value):
            value = 1.0
            what = f"{reference.getSpecies()} in {reaction}"
            notice = f"The stoichiometry of {what} is not given, so 1 is used."
            self.described.assumptions[name if is_symbol else what] = notice
        if not is_symbol:
            return SX(value)
        self._declare(name, value)
        self.described.not_inputs[name] = "it is a stoichiometry"
        return self.symbol(name)

    def _rules(self) -> None:
        described = self.described
        ruled = set()
        residuals = []
        for rule in self.model.getListOfRules():
            if not rule.isSetMath():
                continue
            if rule.isAlgebraic():
                residuals.append(self.formula(rule.getMath()))
                continue
            name = self._target(rule.getVariable())
            if name in ruled or not described.rates.pop(name, SX(0)).is_zero():
                raise RomgenError(
                    f"{name} has a rule, and is also changed by a reaction or another rule. "
                    "Keep one rule, and make it a boundary species."
                )
            ruled.add(name)
            described.volumes.pop(name, None)
            if rule.isRate():
                described.rates[name] = self.formula(rule.getMath())
            else:
                described.rules[name] = self.formula(rule.getMath())
                del described.initial[name]
        if residuals:
            add_constraints(described, self.model, residuals, ruled)
        # The species come first among the states, in the file's order.
        order = [species.getId() for species in self.model.getListOfSpecies()]
        rates = described.rates
        described.rates = {name: rates[name] for name in order if name in rates} | rates

    def _event(self, event: Any, name: str) -> None:
        if event.isSetTrigger() and event.getTrigger().isSetMath():
            self.described.triggers[name] = self.formula(event.getTrigger().getMath())
            assignments = event.getListOfEventAssignments()
            self.described.targets[name] = [each.getVariable() for each in assignments]

    def _define_rates_of_change(self) -> None:
        """Define each rateOf that is used, and refuse any other name with no definition."""
        described = self.described
        while unknown := [
            name
            for name in described.symbols
            if name != TIME and name not in described.initial and name not in described.rules
        ]:
            if undefined := [name for name in unknown if not name.startswith("rateOf(")]:
                raise RomgenError(
                    f"A formula uses {short_list(undefined)}, which the model does not define. "
                    "Declare it, or correct the name."
                )
            for name in unknown:
                described.rules[name] = self._rate_of(
                    name.removeprefix("rateOf(").removesuffix(")")
                )

    def _rate_of(self, name: str) -> SX:
        """The time derivative of a quantity; of one with a rule, by the chain rule."""
        described = self.described
        if name == TIME:
            return SX(1)
        if name.startswith("rateOf("):
            raise RomgenError("A second derivative (rateOf a rateOf) is not supported. Remove it.")
        if name in described.constraints:
            raise RomgenError(
                f"rateOf is applied to {name}, which an algebraic rule determines. SBML does not "
                f"allow that. Give {name} a rate rule or an assignment rule."
            )
        if (rule := described.rules.get(name)) is not None:
            terms = (
                casadi.jacobian(rule, self.symbol(used)) * self.symbol(f"rateOf({used})")
                for used in names_in(rule)
            )
            return casadi.densify(sum(terms, SX(0)))
        if name not in described.rates:
            described.not_inputs[name] = "the model uses its rate of change"
        rate = described.rates.get(name, SX(0))
        if volume := described.volumes.get(name):
            dilution = self.symbol(name) * self.symbol(f"rateOf({volume})")
            return (rate - dilution) / self.symbol(volume)
        return rate


def _value(parameter: Any) -> float:
    return parameter.getValue() if parameter.isSetValue() else math.nan
