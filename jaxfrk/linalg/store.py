"""A bounded folder of compiled programs, which no failure of the disk or of an entry can make wrong."""

import contextlib
import functools
import hashlib
import io
import os
import pickle
import platform
import re
import secrets
import sys
import types
from pathlib import Path
from typing import Any

import jax

from jaxfrk.linalg.platforms import current_device
from jaxfrk.linalg.static import Static

MOST_BYTES = 2**29
_OFF = "", "0", "off"
_TRUSTED = "jaxfrk builtins collections copyreg equinox jax jaxlib numpy".split()
_SEAL = 32  # bytes
_LIBRARIES = re.compile(r"(jax|equinox|numpy|numpyro|scipy|libtpu).*-info$")


def folder() -> Path | None:
    """Return the folder, or None if it is turned off, cannot be made, or is open to other users."""
    if (root := os.environ.get("JAXFRK_CACHE")) is None:
        home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
        root = os.environ.get("JAX_COMPILATION_CACHE_DIR") or os.path.join(home, "jaxfrk")
    if root.lower() in _OFF or "://" in root or (root := os.path.expanduser(root)).startswith("~"):
        return None
    path = Path(root, "jaxfrk-programs")
    try:
        path.mkdir(0o700, parents=True, exist_ok=True)
        return path if _private(path.lstat()) else None
    except OSError:
        return None


def name_of(what: tuple[Any, ...], arrays: tuple[Any, ...]) -> str | None:
    """Name a program, if it can have one. Another source, library or processor gives another."""
    device, describer = current_device(), _Describer(file := io.BytesIO())
    settings = {name: value for name, value in jax.config.values.items() if "cache" not in name and "log" not in name}
    machine = (
        jax.__version__,
        device.id,
        device.device_kind,
        device.client.platform_version,
        os.environ.get("XLA_FLAGS"),
    )
    describer.fast = True  # so that it does not matter which values are the same object
    try:
        describer.dump((what, [(x.shape, str(x.dtype), x.weak_type) for x in arrays], machine, repr(settings)))
    except Exception:
        return None
    return hashlib.sha256(_origin() + file.getvalue()).hexdigest()


def read(name: str) -> bytes | None:
    """Return an entry, unless it is missing, damaged or another's."""
    if (place := folder()) is None:
        return None
    try:
        with (place / name).open("rb") as file:
            private, seal, content = _private(os.fstat(file.fileno())), file.read(_SEAL), file.read()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(place / name)
    return content if private and seal == _seal(name, content) else None


def write(name: str, content: bytes) -> None:
    """Keep an entry if there is room, and drop those that have gone unused for longest."""
    if (place := folder()) is None or len(content) > MOST_BYTES // 4:
        return
    temporary = place / f"{name}.{secrets.token_hex(4)}"
    with contextlib.suppress(OSError):
        try:
            with open(temporary, "xb", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
                file.write(_seal(name, content) + content)
            temporary.replace(place / name)
        finally:
            temporary.unlink(missing_ok=True)
        total = 0
        for entry in sorted(os.scandir(place), key=lambda entry: -entry.stat().st_mtime_ns):
            if (total := total + entry.stat().st_size) > MOST_BYTES:
                os.unlink(entry)


class _Describer(pickle.Pickler):
    """Writes equal values alike, and refuses a user's own classes and functions, whose code may have changed."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, Static):
            return tuple, ((type(value), value._content),)
        if isinstance(value, type | types.FunctionType):
            if value.__module__.partition(".")[0] not in _TRUSTED or "<" in value.__qualname__:
                raise pickle.PicklingError
            if value.__module__.startswith("jaxfrk."):
                return str, (f"{value.__module__}.{value.__qualname__}",)
        return NotImplemented


def _private(status: os.stat_result) -> bool:
    """An entry is machine code, so only its user may be able to write it. Windows keeps a profile so."""
    return not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o077)


def _seal(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


@functools.cache
def _origin() -> bytes:
    processor = platform.node()
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as file:
        processor = str(re.findall(r"^(?:model name|flags|Features|CPU part).*", file.read(8192), re.MULTILINE)[:3])
    found = hashlib.sha256(f"{sys.version} {platform.machine()} {processor}".encode())
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        found.update(path.read_bytes())
    # The folder of each installed package has its version in its name, and to ask for the metadata is slow.
    for root in sorted(set(sys.path)):
        with contextlib.suppress(OSError):
            found.update("".join(sorted(filter(_LIBRARIES.match, os.listdir(root)))).encode())
    return found.digest()
