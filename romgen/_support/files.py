"""Checks on a path that a user gives, made before anything is written there."""

import os
import re
from pathlib import Path

from surrogates._internal import ArgumentError

# How romgen's own source files and pages are recognised, by suffix. Every release's must match.
_SIGNATURES = {
    ".py": rb'"""A reduced-order model, written by romgen\.',
    ".c": rb"/\* A reduced-order model, written by romgen\.",
    ".h": rb"/\* A reduced-order model in C99, written by romgen\.",
    ".html": rb'<!DOCTYPE html><html lang="en">.*<footer>Made by romgen\.',
}


def check_replaceable(path: Path, overwrite: bool = False) -> None:
    """Refuse a folder, and unless `overwrite`, a source file or page that romgen did not write."""
    if os.path.isdir(path):
        raise ArgumentError(f"Cannot write {path}: it is a folder. Move it, or write elsewhere.")
    signature = _SIGNATURES.get(path.suffix.lower())
    if overwrite or signature is None or not os.path.isfile(path):
        return
    try:
        contents = path.read_bytes()
        replaceable = not contents or bool(re.match(signature, contents, re.DOTALL))
    except OSError:
        replaceable = False
    if not replaceable:
        raise ArgumentError(
            f"{path} exists, and romgen did not write it. Write elsewhere, or replace it with "
            "--overwrite (overwrite=True in Python)."
        )
