"""Test problems from nonlinear vibration, one structure a module.

The equations follow the source that each module cites. They are test problems, not checked
reproductions. Each has either M, C, K, `force` and `load`, or else `f`, `initial_state`, `states`
and `inputs`. All have these attributes:

output      the state that is measured
amplitude   that of the sine, about the nominal input
band        its frequencies

Where they are known, `peak` is the largest |output| on the response curve, and `folds` and
`doublings` are frequencies. These were computed apart from romgen.
"""

import importlib
import pkgutil
from typing import Any

import romgen
from experiments.structures.clamped_beam import ClampedBeam

_BEAM = "clamped_beam"


def names() -> list[str]:
    """The names of the structures. A beam's ends in its number of elements, which may be any."""
    modules = [module.name for module in pkgutil.iter_modules(__path__) if module.name != _BEAM]
    return sorted([*modules, f"{_BEAM}_10", f"{_BEAM}_40"])


def load(name: str) -> Any:
    """The attributes of one structure."""
    if name.startswith(_BEAM):
        return ClampedBeam(int(name.rpartition("_")[2]))
    return importlib.import_module(f"{__name__}.{name}")


def model(name: str) -> romgen.Model:
    """One structure, with its input's range and its band."""
    problem = load(name)
    outputs = [problem.output]
    if hasattr(problem, "M"):
        matrices = problem.M, problem.C, problem.K
        full = romgen.Model.from_mechanical(
            *matrices, problem.force, load=problem.load, outputs=outputs, name=name
        )
    else:
        full = romgen.Model.from_function(
            problem.f, problem.initial_state, problem.inputs, problem.states, outputs, name=name
        )
    nominal = float(full.nominal_input[0])
    full.input_range = {
        full.input_names[0]: (nominal - problem.amplitude, nominal + problem.amplitude)
    }
    full.band = problem.band
    return full
