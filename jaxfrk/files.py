"""Naming files, and writing one completely or not at all."""

import contextlib
import os
import secrets
from collections.abc import Iterator
from pathlib import Path

from jaxfrk.errors import JaxfrkError

FilePath = str | os.PathLike[str]


def split_part(path: FilePath) -> tuple[Path, str | None]:
    """Return the file, and any name after a # that is not part of its own."""
    file, _, part = os.fspath(path).rpartition("#")
    return (Path(file), part) if not Path(path).exists() and file and Path(file).is_file() else (Path(path), None)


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


def check_output(out: Path, *inputs: Path | None) -> None:
    """Do the same, and refuse to overwrite an input."""
    check_writable(out)
    if any(source and out.resolve() == split_part(source)[0].resolve() for source in inputs):
        raise JaxfrkError(f"The output would overwrite the input {out}. Choose another name.")


@contextlib.contextmanager
def replacing(path: FilePath) -> Iterator[Path]:
    """Yield a temporary path with the same ending, which takes the place of `path` if the block succeeds."""
    if _is_stream(Path(path)):
        yield Path(path)  # a terminal or a pipe must be written to, never replaced
        return
    check_writable(path)
    target = Path(path).resolve()
    temporary = target.with_name(f".{secrets.token_hex(4)}.{target.name}")
    try:
        yield temporary
        temporary.replace(target)
    except OSError as error:
        raise JaxfrkError(f"Cannot write {path}: {error.strerror or error}.") from error
    finally:
        temporary.unlink(missing_ok=True)


def _is_stream(path: Path) -> bool:
    return path.is_char_device() or path.is_fifo()
