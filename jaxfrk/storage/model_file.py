"""The model file: a zip of a JSON description and NumPy arrays, with no pickle. docs/model-file.md specifies it."""

import hashlib
import json
import zipfile
from typing import Any

import jax
import numpy as np

from jaxfrk.encoding.encoder import Encoding
from jaxfrk.errors import JaxfrkError
from jaxfrk.files import FilePath, replacing
from jaxfrk.fitting.outcome import Groups, Outcome
from jaxfrk.inference.loop import Estimate
from jaxfrk.memory import free_host_bytes
from jaxfrk.models.abstract import Expected
from jaxfrk.models.data import Data
from jaxfrk.storage.records import from_json, to_json
from jaxfrk.storage.schema import VERSION, fields_behind

_DESCRIPTION = "model.json"
_PARTS = "encoding", "data", "estimate", "chains", "method", "seed"
_OPTIONAL = "variables", "notes", "amount"
_MOST_BYTES = 16 * 10**9


def write(path: FilePath, fit: Outcome | Groups) -> None:
    """Save a fit."""
    if isinstance(fit, Groups):
        groups = {name: each if isinstance(each, str) else _parts(each) for name, each in fit.outcomes.items()}
    parts = {"by": fit.by, "groups": groups} if isinstance(fit, Groups) else _parts(fit)
    arrays: dict[str, np.ndarray] = {}
    description = {"format": "jaxfrk", "version": VERSION}
    description |= {name: to_json(part, arrays) for name, part in parts.items()}
    with replacing(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_DESCRIPTION), text := json.dumps(description).encode())
        archive.comment = _seal(text)
        for name, array in arrays.items():
            with archive.open(name, "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def read(path: FilePath) -> Outcome | Groups:
    """Load and check a fit."""
    try:
        with zipfile.ZipFile(path) as archive:
            _check_size(archive, path)
            if archive.comment != _seal(text := archive.read(_DESCRIPTION)):
                raise ValueError("its description was changed after it was saved")
            description = json.loads(text)
            if description["format"] != "jaxfrk":
                raise ValueError("it has another format")
            if description["version"] > VERSION:
                raise JaxfrkError(
                    f"{path} has model format version {description['version']}, and this release reads up to"
                    f" {VERSION}. Upgrade jaxfrk."
                )
            names = ["by", "groups"] if "by" in description else [*_PARTS, *{*_OPTIONAL} & set(description)]
            parts = {name: from_json(description[name], archive, description["version"]) for name in names}
        if "by" not in parts:
            return _outcome(parts)
        return Groups(
            parts["by"], {name: x if isinstance(x, str) else _outcome(x) for name, x in parts["groups"].items()}
        )
    except JaxfrkError:
        raise
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise JaxfrkError(f"Cannot open the model file {path}: {error.strerror}.") from None
    except Exception as error:  # damage can surface as an error of any kind
        raise JaxfrkError(
            f"{path} is damaged, or is not a jaxfrk model file ({error}). Copy it again, or repeat the fit."
        ) from error


def _parts(outcome: Outcome) -> dict[str, Any]:
    fields = fields_behind([*_PARTS, *_OPTIONAL], Outcome)
    found = {key: getattr(outcome, field) for key, field in fields.items() if key in _PARTS or getattr(outcome, field)}
    return found if outcome.amount is None else found | {"amount": _parts(outcome.amount)}


def _outcome(parts: dict[str, Any]) -> Outcome:
    amount = _outcome(parts["amount"]) if "amount" in parts else None
    fields: Any = *(parts[key] for key in _PARTS), parts.get("variables", {}), parts.get("notes", {}), amount
    outcome = Outcome(*fields)
    for encoding in (outcome.encoding, *outcome.variables.values()):
        with np.errstate(invalid="raise", over="raise", divide="raise"):
            _check(encoding, outcome.data, outcome.estimate)
    return outcome


def _seal(description: bytes) -> bytes:
    return hashlib.sha256(description).hexdigest().encode()


def _check_size(archive: zipfile.ZipFile, path: FilePath) -> None:
    """Refuse what would not fit, from the sizes in the directory. The zip reader holds each member to its own."""
    size = sum(member.file_size for member in archive.infolist())
    most = min(_MOST_BYTES, free_host_bytes())
    if size > most or archive.getinfo(_DESCRIPTION).file_size > _MOST_BYTES // 32:
        raise JaxfrkError(
            f"{path} unpacks to {size / 1e9:,.1f} GB. The limit here is {most / 1e9:,.1f} GB, of which"
            f" {_MOST_BYTES / 32e9:.1f} for its description. Lower `resolution`, or save fewer groups in a file."
        )


def _check(encoding: Encoding, data: Data, estimate: Estimate) -> None:
    """Verify that the arrays belong together, since the kernels do not check their indices."""
    data.__check_init__()
    model, posterior = estimate.model, estimate.posterior
    r, p, sites, frame = model.basis.size, len(model.beta), len(data.coords), encoding.support.frame
    shapes: Expected = [
        (posterior.beta, (p,)),
        (posterior.beta_covariance, (p, p)),
        (encoding.whitening, (len(encoding.trend.names), p)),
        (data.coords, (sites, len(frame.coords) + encoding.axes.beside_place)),
        (data.covariates, (len(data.response), p)),
    ]
    if np.shape(posterior.mean) != (r,):  # before anything of that size is built
        raise ValueError("its arrays do not match its description")
    if any(np.shape(array) != shape for array, shape in shapes + model.shapes(data, posterior)):
        raise ValueError("its arrays do not match its description")
    if data.site is not None and not np.all((data.site >= 0) & (data.site < sites)):
        raise ValueError("its rows refer to sites that it lacks")
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((model, posterior, data))):
        raise ValueError("it holds values that are not finite")
