"""One Python file that needs NumPy alone: the runtime's own source, then the surrogate's data."""

import base64
from pathlib import Path

import surrogates
from romgen._export.amalgamate import join_modules, runtime_sources
from romgen._export.names import hides_module, module_name
from romgen._export.npz import archive_bytes
from romgen._export.summary import summary
from surrogates import Surrogate
from surrogates._internal import replacing, warn_caller

_HEAD = '''"""A reduced-order model, written by romgen. It needs NumPy alone.

    from {module} import surrogate

    response = surrogate.simulate(t, u)  # response.y has one row a time, one column an output

help(surrogate) lists the other methods. Numba, if it is installed, makes long runs faster.
"""
'''

_DATA = '''"""The surrogate itself: an .npz archive of its coefficients, in base 64."""

import base64
import io

__all__ = {public}

_ARCHIVE = """
{archive}"""

surrogate = Surrogate(read_parts(io.BytesIO(base64.b64decode(_ARCHIVE)), "This file"))
'''


def write_python(surrogate: Surrogate, path: Path) -> None:
    """Write the standalone file."""
    module = module_name(path.stem)
    if hides_module(path.stem):
        warn_caller(
            f"{path.name} hides the module {path.stem} from programs in its folder. "
            f"Name it {module}.py."
        )
    head = _HEAD.format(module=module if module == path.stem else "this_file")
    comments = "".join(f"# {line}".rstrip() + "\n" for line in summary(surrogate, repr))
    classes = [name for name in surrogates.__all__ if isinstance(getattr(surrogates, name), type)]
    archive = base64.encodebytes(archive_bytes(surrogate)).decode()
    data = _DATA.format(public=[*classes, "surrogate"], archive=archive)
    code = join_modules(runtime_sources() | {"the data": data})
    with replacing(path) as temporary:
        temporary.write_text(f"{head}\n{comments}\n{code}\n", encoding="utf-8", newline="\n")
