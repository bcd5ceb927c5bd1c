"""Which quantities a model's algebraic rules determine. SBML leaves that to the reader."""

from collections.abc import Collection
from typing import Any

from casadi import SX
from scipy import sparse
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from romgen._model.description import Description, names_in
from romgen._model.to_equations.quantities import reachable
from romgen._support import short_list
from surrogates import RomgenError


def add_constraints(
    described: Description, model: Any, residuals: list[SX], ruled: Collection[str]
) -> None:
    """Match each rule, residual = 0, to a quantity that is not constant and has no other rule."""
    costs = _free_quantities(described, model, ruled)
    uses = {name: names_in(rule) for name, rule in described.rules.items()}
    uses |= {name: [volume] for name, volume in described.volumes.items()}
    involved = [reachable(names_in(residual), uses) for residual in residuals]
    names = [name for name in costs if any(name in used for used in involved)]
    graph = sparse.lil_array((len(residuals), len(names)))
    for row, used in enumerate(involved):
        for column, name in enumerate(names):
            if name in used:
                graph[row, column] = costs[name]
    try:
        rows, columns = min_weight_full_bipartite_matching(graph.tocsr())
    except ValueError:  # there is no such matching
        rows = columns = []
    if len(rows) < len(residuals):
        raise RomgenError(
            "An algebraic rule has no quantity left to determine, so the model is overdetermined, "
            'or is a DAE of index above 1. Each rule needs a quantity with constant="false" that '
            "no reaction or other rule changes."
        )
    for row, column in zip(rows, columns, strict=True):
        name = names[column]
        described.constraints[name] = residuals[row]
        described.not_inputs[name] = "an algebraic rule determines it"
        for table in (described.rates, described.volumes, described.assumptions):
            table.pop(name, None)
    if spare := [name for name in names if name not in described.constraints]:
        described.assumptions["(algebraic rules)"] = (
            f"The algebraic rules are solved for {short_list(described.constraints)}, and not for "
            f'{short_list(spare)}. To choose otherwise, mark a quantity constant="true".'
        )


def _free_quantities(described: Description, model: Any, ruled: Collection[str]) -> dict[str, int]:
    """What a rule could determine, each with a cost that is higher if it looks like a given."""
    set_by_events = {
        assignment.getVariable()
        for event in model.getListOfEvents()
        for assignment in event.getListOfEventAssignments()
    }
    elements = [
        *model.getListOfSpecies(),
        *model.getListOfParameters(),
        *model.getListOfCompartments(),
    ]
    costs = {}
    for element in elements:
        name = element.getId()
        is_reacting = not described.rates.get(name, SX(0)).is_zero()
        if element.getConstant() or name in ruled or is_reacting:
            continue
        is_boundary = model.getSpecies(name) is not None and element.getBoundaryCondition()
        costs[name] = 3 if name in set_by_events else 2 if is_boundary else 1
    return costs
