import functools
import os
from pathlib import Path

# The tests run in one process a core, where threaded linear algebra only competes.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

import romgen  # noqa: E402

settings.register_profile("quick", derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def corpus():
    """The folder of public model files, which is not part of the repository."""
    folder = Path(__file__).parents[2] / "shared" / "corpus"
    if not folder.is_dir():
        pytest.skip("the corpus of public models is not in ../shared/corpus")
    return folder


@pytest.fixture(scope="session")
def builtin():
    """name -> the built-in model, loaded once."""
    return functools.cache(romgen.load_model)


@pytest.fixture(scope="session")
def planar_table(builtin):
    return romgen.tabulate(builtin("planar"), workers=1)
