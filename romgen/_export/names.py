"""Users' names, made safe for the places where they cannot stay as they are."""

import keyword
import re
import sys
import unicodedata

# A file of one of these names would hide a package that the exported file, or its user, imports.
_PACKAGES = {"casadi", "control", "llvmlite", "matplotlib", "numba", "numpy", "scipy"}
_PACKAGES |= {"romgen", "surrogates", "test", "sitecustomize", "usercustomize"}
_DEVICES = re.compile("con|prn|aux|nul|com[0-9]|lpt[0-9]")  # no file on Windows has such a name
_LONGEST = 100


def ascii_words(text: str) -> str:
    """The letters and digits of `text`, without accents, joined by underscores."""
    letters = (c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    return "_".join(re.findall("[A-Za-z0-9]+", "".join(letters)))[:_LONGEST].rstrip("_")


def hides_module(stem: str) -> bool:
    """Whether stem.py would be imported in place of a module that it needs."""
    return stem in _PACKAGES or stem in sys.stdlib_module_names


def module_name(text: str) -> str:
    """A stem for a Python file that `import` finds, and that hides no other module."""
    name = ascii_words(text) or "model"
    if name[0].isdigit():
        return f"model_{name}"
    taken = keyword.iskeyword(name) or hides_module(name) or hides_module(name.lower())
    return f"{name}_model" if taken or _DEVICES.fullmatch(name.lower()) else name
