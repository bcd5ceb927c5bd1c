"""An FMU's zip archive, checked and unpacked."""

import io
import shutil
import stat
import zipfile
import zlib
from pathlib import Path, PurePosixPath, PureWindowsPath

from surrogates import RomgenError

DESCRIPTION = "modelDescription.xml"
MAX_BYTES = 500_000_000  # the archive is held in memory, and sent to each worker
MAX_UNPACKED_BYTES = 2_000_000_000  # each process unpacks its own copy
MAX_DESCRIPTION_BYTES = 100_000_000  # its XML tree takes many times this in memory
MAX_FILES = 100_000  # empty files pass the limits on size, but still take time and inodes
_NEEDED = (DESCRIPTION, "binaries", "resources")  # sources and documentation stay packed
# FMI allows no other method, and zipfile does not bound the memory that the others take.
_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
# What zipfile raises for damage. RuntimeError covers encryption and unknown features.
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError)


def unpack(data: bytes, name: str, folder: Path) -> list[PurePosixPath]:
    """Write what a simulation needs into `folder`, and return the paths of all the files."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = _checked_members(archive, name)
            for path, member in members.items():
                if path.parts[0] in _NEEDED:
                    _extract(archive, member, folder / path)
    except RomgenError:
        raise
    except _DAMAGE as error:
        raise RomgenError(
            f"{name} is not a zip archive, or it is damaged ({error}). Export or copy it again."
        ) from None
    except OSError as error:
        raise RomgenError(
            f"Cannot unpack {name} in {folder.parent}: {error.strerror or error}. Make room there, "
            "or set TMPDIR to another folder."
        ) from None
    return list(members)


def _checked_members(archive: zipfile.ZipFile, name: str) -> dict[PurePosixPath, zipfile.ZipInfo]:
    """The files by their paths, if they are of bounded size and all stay inside the archive."""
    entries = archive.infolist()
    if len(entries) > MAX_FILES or sum(entry.file_size for entry in entries) > MAX_UNPACKED_BYTES:
        raise RomgenError(
            f"{name} unpacks to more than the limit of {MAX_UNPACKED_BYTES / 1e9:g} GB or "
            f"{MAX_FILES:,} files. Export it with fewer resources."
        )
    members = {}
    for entry in entries:
        written = PureWindowsPath(entry.filename)  # some exporters separate with backslashes
        if written.anchor or any(_leaves_folder(part) for part in written.parts):
            raise RomgenError(
                f"{name} holds the path {entry.filename!r}, which leads out of the archive. "
                "Do not use this file; export the FMU again."
            )
        if entry.compress_type not in _METHODS:
            raise RomgenError(f"{name} uses a compression that FMI forbids. Zip it with deflate.")
        if written.parts and not entry.filename.endswith(("/", "\\")):
            members[PurePosixPath(*written.parts)] = entry
    if folders := members.keys() & {parent for path in members for parent in path.parents}:
        raise zipfile.BadZipFile(f"{min(folders)} is both a file and a folder")
    description = members.get(PurePosixPath(DESCRIPTION))
    if description is None:
        raise RomgenError(
            f"{name} has no {DESCRIPTION} at its top level, so it is not an FMU. Export it again, "
            "or zip the contents of its folder rather than the folder."
        )
    if description.file_size > MAX_DESCRIPTION_BYTES:
        raise RomgenError(
            f"The model description of {name} is larger than the limit of "
            f"{MAX_DESCRIPTION_BYTES / 1e6:g} MB. Export it without its internal variables."
        )
    return members


def _leaves_folder(part: str) -> bool:
    """Whether it names a parent or a drive. Windows drops the spaces at the end of a name."""
    return part.rstrip() == ".." or bool(PureWindowsPath(part).drive)


def _extract(archive: zipfile.ZipFile, member: zipfile.ZipInfo, path: Path) -> None:
    """Write a plain file, even for a symbolic link, which could point anywhere."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with archive.open(member) as source, path.open("wb") as target:
        shutil.copyfileobj(source, target)
    unix_mode = member.external_attr >> 16
    if unix_mode & stat.S_IXUSR:
        path.chmod(stat.S_IRWXU)
