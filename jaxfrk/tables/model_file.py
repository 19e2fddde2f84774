"""The model file: a zip of a JSON description and NumPy arrays, with no pickle. docs/model-file.md specifies it."""

import hashlib
import json
import tokenize
import zipfile
import zlib
from typing import Any

import jax
import numpy as np
import psutil

from jaxfrk.errors import JaxfrkError
from jaxfrk.files import FilePath, replacing
from jaxfrk.inference.estimate import Estimate
from jaxfrk.models.data import Data
from jaxfrk.models.dynamic import Series
from jaxfrk.models.summed import Summed
from jaxfrk.tables.encoding import Encoding
from jaxfrk.tables.formula import parse
from jaxfrk.tables.records import decode, encode

FORMAT_VERSION = 2
_DESCRIPTION = "model.json"
_PARTS = "encoding", "data", "estimate", "chains", "method", "seed"
_MOST_BYTES = 16 * 10**9
_DAMAGE = (
    ArithmeticError,
    AssertionError,
    MemoryError,
    tokenize.TokenError,
    SyntaxError,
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
    description |= {name: encode(part, arrays) for name, part in parts.items()}
    with replacing(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_DESCRIPTION), text := json.dumps(description).encode())
        archive.comment = _seal(text)
        for name, array in arrays.items():
            with archive.open(name, "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def read(path: FilePath) -> dict[str, Any]:
    """Load and check the parts of a fit."""
    try:
        with zipfile.ZipFile(path) as archive:
            _check_size(archive, path)
            if archive.comment != _seal(text := archive.read(_DESCRIPTION)):
                raise ValueError("its description was changed after it was saved")
            description = json.loads(text)
            if description["format"] != "jaxfrk":
                raise ValueError("it has another format")
            if description["version"] > FORMAT_VERSION:
                raise JaxfrkError(
                    f"{path} has model format version {description['version']}, and this release reads up to"
                    f" {FORMAT_VERSION}. Upgrade jaxfrk."
                )
            names = ["by", "groups"] if "by" in description else [*_PARTS, *{"variables"} & set(description)]
            parts = {name: decode(description[name], archive, description["version"]) for name in names}
        for fit in [x for x in parts["groups"].values() if not isinstance(x, str)] if "by" in parts else [parts]:
            if not {*_PARTS} <= set(fit) <= {*_PARTS, "variables"}:
                raise ValueError("it lacks a part")
            for encoding in (fit["encoding"], *fit.get("variables", {}).values()):
                with np.errstate(invalid="raise", over="raise", divide="raise"):
                    _check(encoding, fit["data"], fit["estimate"])
    except JaxfrkError:
        raise
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise JaxfrkError(f"Cannot open the model file {path}: {error.strerror}.") from None
    except _DAMAGE as error:
        raise JaxfrkError(
            f"{path} is damaged, or is not a jaxfrk model file ({error}). Copy it again, or repeat the fit."
        ) from error
    return parts


def _seal(description: bytes) -> bytes:
    return hashlib.sha256(description).hexdigest().encode()


def _check_size(archive: zipfile.ZipFile, path: FilePath) -> None:
    """Refuse what would not fit, from the sizes in the directory. The zip reader holds each member to its own."""
    size = sum(member.file_size for member in archive.infolist())
    most = min(_MOST_BYTES, psutil.virtual_memory().available)
    if size > most or archive.getinfo(_DESCRIPTION).file_size > _MOST_BYTES // 32:
        raise JaxfrkError(
            f"{path} unpacks to {size / 1e9:,.1f} GB. The limit here is {most / 1e9:,.1f} GB, of which"
            f" {_MOST_BYTES / 32e9:.1f} for its description. Lower `resolution`, or save fewer groups in a file."
        )


def _check(encoding: Encoding, data: Data, estimate: Estimate) -> None:
    """Verify that the arrays belong together, since the kernels do not check their indices."""
    parse(encoding.formula)
    data.__check_init__()
    model, posterior = estimate.model, estimate.posterior
    r, p, sites, frame = model.basis.size, len(model.beta), len(data.coords), encoding.support.frame
    shapes: list[tuple[Any, tuple[int, ...]]] = [
        (posterior.beta, (p,)),
        (posterior.beta_covariance, (p, p)),
        (encoding.whitening, (len(encoding.trend.names), p)),
        (data.coords, (sites, len(frame.coords) + bool(frame.clock or encoding.variable))),
        (data.covariates, (len(data.response), p)),
    ]
    if np.shape(posterior.mean) != (r,):  # before anything of that size is built
        raise ValueError("its arrays do not match its description")
    if isinstance(data, Series):
        c = model.lasting.basis.size + p + 1
        shapes += zip(jax.tree.leaves(posterior.state), [(r, r), (r, c), (c, c), (), (p,)], strict=True)
        shapes.append((data.schedule[data.schedule >= 0], (sites,)))
    else:
        shapes += [(posterior.gain, (r, p)), (posterior.covariance, model.planner().pattern.rows.shape)]
    if isinstance(data, Summed):
        shapes += [(data.sums.gram, posterior.covariance.shape), (data.sums.cross, (r, p + 1))]
    if any(np.shape(array) != shape for array, shape in shapes):
        raise ValueError("its arrays do not match its description")
    if data.site is not None and not np.all((data.site >= 0) & (data.site < sites)):
        raise ValueError("its rows refer to sites that it lacks")
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((model, posterior, data))):
        raise ValueError("it holds values that are not finite")
