"""Naming files, and writing one completely or not at all."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

from jaxfrk.errors import JaxfrkError

FilePath = str | os.PathLike[str]
_WITH_PARTS = ".gpkg", ".xlsx", ".xlsm", ".xls", ".nc", ".nc4", ".cdf"


def split_part(path: FilePath) -> tuple[Path, str | None]:
    """Return the file, and the name of any layer, sheet or variable that follows it after a #."""
    file, _, part = os.fspath(path).rpartition("#")
    named = file and not Path(path).exists() and (Path(file).is_file() or file.lower().endswith(_WITH_PARTS))
    return (Path(file), part) if named else (Path(path), None)


def check_writable(path: FilePath) -> None:
    """Fail now, and not after long work, if the file cannot be created."""
    target = Path(path)
    if _is_stream(target):
        return
    if target.is_dir():
        raise JaxfrkError(f"Cannot write {target}: it is a folder. Give a file name.")
    if not target.parent.is_dir():
        raise JaxfrkError(f"Cannot write {target}: the folder {target.parent} does not exist. Create it first.")
    if not os.access(target.parent, os.W_OK):
        raise JaxfrkError(f"Cannot write {target}: its folder is read-only. Choose another.")
    if target.exists() and not os.access(target, os.W_OK):
        raise JaxfrkError(f"Cannot write {target}: it is read-only. Choose another name, or remove that file.")


def check_output(out: Path, *inputs: Path | None) -> None:
    """Raise if an output cannot be created, or would overwrite an input. Two named layers of a file are different."""
    file, part = split_part(out)
    check_writable(file)
    for source, source_part in map(split_part, filter(None, inputs)):
        same = file.samefile(source) if file.is_file() and source.exists() else file.resolve() == source.resolve()
        if same and not (part and source_part and part.casefold() != source_part.casefold()):
            raise JaxfrkError(f"The output would overwrite the input {out}. Choose another name.")


@contextlib.contextmanager
def replacing(path: FilePath) -> Iterator[Path]:
    """Yield a temporary path, which takes the place of `path` if the block succeeds.

    It has the same name, since archives and layers are named after it, but lies in a private folder. It inherits the
    permissions of any file that it replaces.
    """
    try:
        if _is_stream(Path(path)):
            yield Path(path)  # a terminal or a pipe must be written to, never replaced
            return
        check_writable(path)
        target = Path(path).resolve()
        with tempfile.TemporaryDirectory(prefix=".jaxfrk-", dir=target.parent, ignore_cleanup_errors=True) as folder:
            yield (temporary := Path(folder, Path(path).name))
            with temporary.open("r+b") as written:
                os.fsync(written.fileno())  # a network drive may report a full disk only now
            if target.exists():
                _copy_access(target, temporary)
            temporary.replace(target)
    except OSError as error:
        raise JaxfrkError(f"Cannot write {path}: {str(error.strerror or error).rstrip('.')}.") from error


def _copy_access(old: Path, new: Path) -> None:
    """Give a new file the owner, the group and the permissions of an old one, as far as the system allows."""
    status = old.stat()
    for owners in ((-1, status.st_gid), (status.st_uid, -1)) if hasattr(os, "chown") else ():
        with contextlib.suppress(OSError):
            os.chown(new, *owners)
    with contextlib.suppress(OSError):  # some drives have no permissions
        shutil.copystat(old, new)  # with any access control list
        os.utime(new)
        if new.stat().st_gid != status.st_gid:  # what one group could do is not for another
            new.chmod(status.st_mode & ~0o070)


def _is_stream(path: Path) -> bool:
    return path.is_char_device() or path.is_fifo()
