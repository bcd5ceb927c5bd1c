"""Set up romgen in .venv if need be, then run one of its commands there.

    python3 scripts/run.py romgen build goodwin -o out
    python3 scripts/run.py pytest

Needs only Python 3.11 or later.
"""

import hashlib
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
EXTRAS = {"romgen": "", "pytest": "[test]"}


def main() -> int:
    """Install what the command needs, once for each version of pyproject.toml."""
    if len(sys.argv) < 2 or sys.argv[1] not in EXTRAS:
        sys.exit(__doc__)
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit(f"romgen needs Python 3.11 or later, and this is {sys.version.split()[0]}.")
    command = sys.argv[1]
    home = ROOT / ".venv"
    python = home / ("Scripts/python.exe" if sys.platform == "win32" else "bin/python")
    digest = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + bytes(ROOT)).hexdigest()[:12]
    stamp = home / f".romgen-{command}-{digest}"
    if not stamp.exists():
        print(f"Setting up {home} ...", file=sys.stderr, flush=True)
        venv.create(home, with_pip=True, symlinks=sys.platform != "win32")
        install = [str(python), "-m", "pip", "install", "-q", "-e", f"{ROOT}{EXTRAS[command]}"]
        if status := subprocess.call(install):
            return status
        stamp.touch()
    parallel = ["-n", "auto", "--dist", "loadgroup"] if command == "pytest" else []
    return subprocess.call([python, "-m", command, *parallel, *sys.argv[2:]])


if __name__ == "__main__":
    sys.exit(main())
