"""The model file: a zip of a JSON description and NumPy arrays, with no pickle. docs/model-file.md specifies it."""

import dataclasses
import json
import zipfile
import zlib
from typing import Any

import jax
import numpy as np

from jaxfrk.basis.grid import Grid
from jaxfrk.basis.splines import Splines
from jaxfrk.errors import JaxfrkError
from jaxfrk.files import FilePath, replacing
from jaxfrk.inference.estimate import Estimate
from jaxfrk.models.data import Data
from jaxfrk.models.model import Model
from jaxfrk.models.noise import Noise
from jaxfrk.models.posterior import Posterior
from jaxfrk.priors.blocks import Blocks
from jaxfrk.priors.independent import Independent
from jaxfrk.priors.lattice import Lattice
from jaxfrk.tables.encoding import Encoding
from jaxfrk.tables.formula import Memory, parse

FORMAT_VERSION = 1
_DESCRIPTION = "model.json"
# The names and fields of these classes are part of the format. Changing one needs a migration.
_RECORDS: dict[str, Any] = {
    record.__name__: record
    for record in (Blocks, Data, Encoding, Estimate, Independent, Lattice, Memory, Model, Noise, Posterior, Splines)
}
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    OSError,
    LookupError,
    ValueError,
    TypeError,
    AttributeError,
    RuntimeError,
)


def write(path: FilePath, parts: dict[str, Any]) -> None:
    """Save the parts of a fit."""
    arrays: dict[str, np.ndarray] = {}
    description = {"format": "jaxfrk", "version": FORMAT_VERSION}
    description |= {name: _encode(part, arrays) for name, part in parts.items()}
    with replacing(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_DESCRIPTION), json.dumps(description))
        for name, array in arrays.items():
            with archive.open(name, "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def read(path: FilePath) -> dict[str, Any]:
    """Load and check the parts of a fit."""
    try:
        with zipfile.ZipFile(path) as archive:
            description = json.loads(archive.read(_DESCRIPTION))
            if description["format"] != "jaxfrk":
                raise ValueError("it has another format")
            if description["version"] > FORMAT_VERSION:
                raise JaxfrkError(
                    f"{path} has model format version {description['version']}, and this release reads up to"
                    f" {FORMAT_VERSION}. Upgrade jaxfrk."
                )
            parts = {
                name: _decode(description[name], archive) for name in ("encoding", "data", "estimate", "method", "seed")
            }
        _check(parts["encoding"], parts["data"], parts["estimate"])
    except JaxfrkError:
        raise
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise JaxfrkError(f"Cannot open the model file {path}: {error.strerror}.") from None
    except _DAMAGE as error:
        raise JaxfrkError(
            f"{path} is damaged, or is not a jaxfrk model file ({error}). Copy it again, or repeat the fit."
        ) from error
    return parts


def _encode(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    """Return plain JSON, in which anything but a scalar or a list is an object with one key: its kind."""
    match value:
        case np.generic():
            return value.item()
        case None | str() | int() | float():
            return value
        case np.ndarray() | jax.Array():
            name = f"arrays/{len(arrays)}.npy"
            arrays[name] = np.asarray(value)
            return {"array": name}
        case Grid():
            return {"Grid": _encode([*value[:-1], None if value.kept is None else value.labels()], arrays)}
        case list():
            return [_encode(item, arrays) for item in value]
        case tuple():
            return {"tuple": _encode(list(value), arrays)}
        case dict():
            return {"dict": _encode([list(item) for item in value.items()], arrays)}
    kind = type(value).__name__
    if _RECORDS.get(kind) is not type(value):
        raise JaxfrkError(f"A model file cannot hold a {kind}. Keep this fit with pickle or joblib.")
    return {kind: {field.name: _encode(getattr(value, field.name), arrays) for field in dataclasses.fields(value)}}


def _decode(value: Any, archive: zipfile.ZipFile) -> Any:
    if isinstance(value, list):
        return [_decode(item, archive) for item in value]
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    if kind == "array":
        with archive.open(content) as member:
            array = np.lib.format.read_array(member, allow_pickle=False)
            if member.read(1):  # reading to the end is also what verifies the checksum
                raise ValueError(f"{content} is longer than its header says")
        return array
    if kind in _RECORDS:
        record: Any = object.__new__(_RECORDS[kind])
        for field in dataclasses.fields(record):
            object.__setattr__(record, field.name, _decode(content[field.name], archive))
        return record
    items = _decode(content, archive)
    if kind == "Grid":
        stride, start, shape, kept = items
        return Grid(stride, start, shape, None if kept is None else kept.astype("<i4").tobytes())
    return {"tuple": tuple, "dict": dict}[kind](items)


def _check(encoding: Encoding, data: Data, estimate: Estimate) -> None:
    """Verify that the arrays belong together, since the kernels do not check their indices."""
    parse(encoding.formula)
    data.__check_init__()
    model, posterior = estimate.model, estimate.posterior
    r, p, sites = model.basis.size, len(encoding.trend.names), len(data.coords)
    shapes: list[tuple[Any, tuple[int, ...]]] = [
        (posterior.gain, (r, p)),
        (posterior.mean, (r,)),
        (posterior.beta, (p,)),
        (posterior.beta_covariance, (p, p)),
        (encoding.whitening, (p, p)),
        (data.coords, (sites, len(encoding.coords))),
        (data.covariates, (len(data.response), p)),
    ]
    if (
        any(np.shape(array) != shape for array, shape in shapes)
        or posterior.covariance.shape != model.planner.pattern.rows.shape
    ):
        raise ValueError("its arrays do not match its description")
    if data.site is not None and not 0 <= data.site.min() <= data.site.max() < sites:
        raise ValueError("its rows refer to sites that it lacks")
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((model, posterior, data))):
        raise ValueError("it holds values that are not finite")
