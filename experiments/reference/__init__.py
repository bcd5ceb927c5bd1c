"""Reference values that were computed apart from romgen, and the index of the public model files.

The model files are other people's, and are not in the repository. They belong in CORPUS, each at
its entry's `file`. An entry's `origin` says where on GitHub to find it, and `sha256` is its
checksum. Complex numbers are stored as [real, imaginary].
"""

import json
from pathlib import Path
from typing import Any, Literal

_HERE = Path(__file__).parent
CORPUS = _HERE.parents[2] / "shared" / "corpus"

Entry = dict[str, Any]


def _read(name: str) -> dict[str, Any]:
    return json.loads((_HERE / name).read_text(encoding="utf-8"))


def paper_model(name: str) -> Entry:
    """The fixed point and eigenvalues of "goodwin", "pendulum" or "population", and its `points`.

    Each point lies off the manifold, and has x, ψ (good to 1e-7) and I (good to 1e-5). They come
    from long forward and adjoint integrations that end in a series of order 10.
    """
    return _read("paper.json")[name]


def biomodels(group: Literal["usable", "hard", "refuse"] = "usable") -> list[Entry]:
    """Curated BioModels files, with an input and outputs that were picked by their sensitivity.

    usable   One `output`. The fixed point and eigenvalues come from 60-digit arithmetic.
    hard     Models that are hard to reduce, each with three `outputs`.
    refuse   Models that are no ODE with an isolated, stable fixed point, each with the `reason`.

    A `staircase` starts at the fixed point, and holds the input at each of `levels` times its
    nominal value for the time `hold`. Its `y` is libRoadRunner's output at t = k hold / 40 for
    k = 1 to 160, taken just before the input changes. In "hard" it has a column for each output.
    """
    return _read("biomodels.json")[group]


def xpp_models() -> list[Entry]:
    """XPPAUT's example files, with values from XPPAUT 6.11b in single precision.

    Eigenvalues are good to about 1e-5. Names are in lower case.
    """
    return _read("xpp.json")["models"]


def sbml_suite() -> list[str]:
    """The model files of the SBML Test Suite's cases that the tests run."""
    return (_HERE / "sbml-suite.txt").read_text(encoding="utf-8").split()
