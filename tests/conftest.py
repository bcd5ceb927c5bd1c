import functools
import os

# The tests run in one process a core, where threaded linear algebra only competes.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

import romgen  # noqa: E402
from experiments.reference import CORPUS  # noqa: E402

settings.register_profile("quick", derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def corpus():
    """The folder of public model files, which is not part of the repository."""
    if not CORPUS.is_dir():
        pytest.skip("the public model files are not in ../shared/corpus: see docs/development.md")
    return CORPUS


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    """Where the corpus is present, a test that reads it may not skip."""
    report = yield
    needs_corpus = "corpus" in getattr(item, "fixturenames", ())
    skipped = report.skipped and not hasattr(report, "wasxfail")
    if skipped and needs_corpus and CORPUS.is_dir():
        report.outcome = "failed"
        report.longrepr = f"The corpus is present, but the test skipped: {report.longrepr}"
    return report


@pytest.fixture(scope="session")
def builtin():
    """name -> the built-in model, loaded once."""
    return functools.cache(romgen.load_model)


@pytest.fixture(scope="session")
def planar_table(builtin):
    return romgen.tabulate(builtin("planar"), workers=1)
