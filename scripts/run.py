"""Set up romgen in .venv if need be, then run one of its commands there.

    python3 scripts/run.py romgen build goodwin -o out
    python3 scripts/run.py pytest
    python3 scripts/run.py docs

Needs only Python 3.11 or later.
"""

import hashlib
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
SPHINX = ["sphinx", "--fail-on-warning", "--fresh-env", "--quiet"]
# For each command, the extra that it needs, and the arguments of `python -m`.
COMMANDS = {
    "romgen": ("", ["romgen"]),
    "pytest": ("[test]", ["pytest", "-n", "auto", "--dist", "loadgroup"]),
    "docs": ("[docs]", [*SPHINX, str(ROOT / "docs"), str(ROOT / "build" / "docs")]),
}


def main() -> int:
    """Install what the command needs, once for each version of pyproject.toml."""
    if len(sys.argv) < 2 or sys.argv[1] not in COMMANDS:
        sys.exit(__doc__)
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit(f"romgen needs Python 3.11 or later, and this is {sys.version.split()[0]}.")
    command = sys.argv[1]
    extra, module_arguments = COMMANDS[command]
    home = ROOT / ".venv"
    python = home / ("Scripts/python.exe" if sys.platform == "win32" else "bin/python")
    requirements = (ROOT / "pyproject.toml").read_bytes()
    digest = hashlib.sha256(requirements + bytes(ROOT)).hexdigest()[:12]
    stamp = home / f".romgen-{command}-{digest}"
    if not stamp.exists():
        print(f"Setting up {home} ...", file=sys.stderr, flush=True)
        venv.create(home, with_pip=True, symlinks=sys.platform != "win32")
        install = [str(python), "-m", "pip", "install", "-q", "-e", f"{ROOT}{extra}"]
        if status := subprocess.call(install):
            return status
        stamp.touch()
    return subprocess.call([python, "-m", *module_arguments, *sys.argv[2:]])


if __name__ == "__main__":
    sys.exit(main())
