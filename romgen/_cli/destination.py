"""Where a command writes: the checks made before the work, and a build's hold on its folder."""

import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from romgen._support import check_replaceable
from surrogates import RomgenError
from surrogates._internal import user_path

_STAGES = ".stages"
_LOCK = "lock"


def file_in(target: Path, default_name: str) -> Path:
    """The file that -o names: `target` itself, or `default_name` in it if it is a folder."""
    target = user_path(target)
    is_folder = os.path.isdir(target) or not target.suffix
    return target / default_name if is_folder else target


def model_files(source: str) -> set[str]:
    """The real paths that a MODEL argument may mean: it is either a file or file.py:name."""
    names = [source, source.rpartition(":")[0]]
    return {os.path.realpath(user_path(name)) for name in names if name}


def _missing_folders(folder: Path) -> list[Path]:
    """The folder and those of its parents that do not exist yet, innermost first."""
    folder = folder.absolute()
    return [path for path in (folder, *folder.parents) if not os.path.lexists(path)]


def check_destination(path: Path, overwrite: bool = False, source: str = "") -> None:
    """Refuse a file that cannot or must not be written. `source` is the MODEL argument."""
    missing = _missing_folders(path.parent)
    existing = missing[-1].parent if missing else path.parent
    if not os.path.isdir(existing) or not os.access(existing, os.W_OK):
        raise RomgenError(f"Cannot write {path}: {existing} is not a writable folder. Change -o.")
    if os.path.realpath(path) in model_files(source):
        raise RomgenError(f"The result would replace the model's own file, {path}. Change -o.")
    check_replaceable(path, overwrite)


@contextmanager
def sole_build_in(folder: Path) -> Iterator[Path]:
    """Keep other builds out of `folder`, and yield the folder for this one's stages.

    The operating system holds the lock, so it ends with the process, however that ends. The
    stages are deleted if the block succeeds, and otherwise stay for the next build to resume from.
    """
    import filelock

    stages = folder / _STAGES
    created = _missing_folders(folder)
    lock = filelock.FileLock(stages / _LOCK, timeout=0)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise RomgenError(
            f"Another build is writing in {folder}. Wait for it to end, or change -o."
        ) from None
    except OSError as error:
        raise RomgenError(f"Cannot write in {stages}: {error.strerror}. Change -o.") from error
    try:
        yield stages
        for path in stages.iterdir():
            if path.name != _LOCK:
                with suppress(OSError):
                    path.unlink()
    finally:
        with suppress(OSError):  # deleted while it is held, so that it is never another build's
            (stages / _LOCK).unlink()
        lock.release()
        for path in (stages, *created):
            with suppress(OSError):  # only an empty folder goes
                path.rmdir()


@contextmanager
def drafting(paths: Sequence[Path], stages: Path, overwrite: bool) -> Iterator[Path]:
    """Yield a folder to write files of these names in. If all are written, move them into place."""
    drafts = stages / "drafts"
    shutil.rmtree(drafts, ignore_errors=True)  # a killed build may have left some
    try:
        yield drafts
        for path in paths:  # a file may have appeared during the build
            check_replaceable(path, overwrite)
        for path in paths:
            try:
                os.replace(drafts / path.name, path)
            except OSError as error:
                raise RomgenError(
                    f"Cannot replace {path}: {error.strerror}. Close any program that has it "
                    "open, and build again."
                ) from error
    finally:
        shutil.rmtree(drafts, ignore_errors=True)
