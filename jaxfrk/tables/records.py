"""The objects that a model file can hold, as JSON and arrays."""

import dataclasses
import zipfile
from typing import Any

import jax
import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from jaxfrk import warping
from jaxfrk.basis.concatenated import Concatenated
from jaxfrk.basis.eof import EOF
from jaxfrk.basis.fourier import Fourier
from jaxfrk.basis.grid import Grid
from jaxfrk.basis.indicators import Indicators, Outposts
from jaxfrk.basis.moran import Moran
from jaxfrk.basis.predictive import PredictiveProcess
from jaxfrk.basis.radial import Radial
from jaxfrk.basis.splines import Splines
from jaxfrk.basis.stacked import Stacked
from jaxfrk.basis.tensor import Tensor
from jaxfrk.basis.tents import Tents
from jaxfrk.basis.warped import Warped
from jaxfrk.basis.wavelets import Wavelets
from jaxfrk.basis.wrappers import Normalised, Projected
from jaxfrk.dynamics.advection import Advection
from jaxfrk.dynamics.diagonal import Diagonal
from jaxfrk.dynamics.full import Full
from jaxfrk.dynamics.scalar import Scalar
from jaxfrk.errors import JaxfrkError
from jaxfrk.families.binomial import Binomial
from jaxfrk.families.box_cox import BoxCox
from jaxfrk.families.gamma import Gamma
from jaxfrk.families.inverse_gaussian import InverseGaussian
from jaxfrk.families.links import Link
from jaxfrk.families.mixed import Mixed
from jaxfrk.families.negative_binomial import NegativeBinomial
from jaxfrk.families.normal import Normal
from jaxfrk.families.poisson import Poisson
from jaxfrk.geometry.balls import Balls
from jaxfrk.geometry.cells import Outlines, Rectangles
from jaxfrk.geometry.continuum import Continuum
from jaxfrk.geometry.hexagons import GlobalHexagons
from jaxfrk.geometry.manifolds import Euclidean, Sphere, Stereographic
from jaxfrk.geometry.mesh import Mesh
from jaxfrk.geometry.partition import Partition
from jaxfrk.inference.estimate import Estimate
from jaxfrk.inference.nuts import Chains
from jaxfrk.linalg.static import Constant
from jaxfrk.models.bumps import Bumps
from jaxfrk.models.data import Data, Working
from jaxfrk.models.dynamic import Dynamic, Series
from jaxfrk.models.ensemble import Ensemble
from jaxfrk.models.footprints import Footprints
from jaxfrk.models.kalman import Filtered, Information
from jaxfrk.models.model import Model
from jaxfrk.models.noise import Noise
from jaxfrk.models.posterior import Areal, Posterior
from jaxfrk.models.summed import Summed
from jaxfrk.models.sums import Sums
from jaxfrk.priors.autoregressive import CAR, SAR
from jaxfrk.priors.blocks import Blocks
from jaxfrk.priors.conditional import Conditional
from jaxfrk.priors.coregional import Coregional
from jaxfrk.priors.exponential import BlockExponential
from jaxfrk.priors.independent import Independent
from jaxfrk.priors.lattice import Lattice
from jaxfrk.priors.matern import Matern
from jaxfrk.priors.surface import Surface
from jaxfrk.priors.temporal import Temporal
from jaxfrk.priors.unstructured import Unstructured
from jaxfrk.priors.varying_range import VaryingRange
from jaxfrk.priors.varying_variance import VaryingVariance
from jaxfrk.tables.baus import BAUs
from jaxfrk.tables.clock import Clock
from jaxfrk.tables.columns import labels
from jaxfrk.tables.datasets import Dataset
from jaxfrk.tables.encoding import Encoding, Variable
from jaxfrk.tables.formula import Memory
from jaxfrk.tables.frame import Frame
from jaxfrk.tables.places import Reference
from jaxfrk.tables.support import Support

# The names and fields of these classes are part of the format. Changing one needs a migration.
_RECORDS: dict[str, Any] = {
    record.__name__: record
    for group in (
        (Concatenated, EOF, Fourier, Moran, PredictiveProcess, Radial, Splines, Tents, Wavelets, Normalised, Projected),
        (Balls, Outlines, Rectangles, Continuum, GlobalHexagons, Euclidean, Sphere, Stereographic, Mesh),
        (Estimate, Constant, Data, Summed, Sums, Footprints, Model, Noise, Areal, Posterior),
        (CAR, SAR, Blocks, BlockExponential, Independent, Lattice, Matern, Unstructured),
        (Binomial, BoxCox, Gamma, InverseGaussian, Link, NegativeBinomial, Normal, Poisson, Working, Chains, Ensemble),
        (Warped, Surface, VaryingRange, VaryingVariance, Bumps, Partition),
        (Tensor, Indicators, Outposts, Stacked, Temporal, Coregional, Conditional, Mixed, Clock, Variable),
        (Dynamic, Series, Filtered, Information, Scalar, Diagonal, Full, Advection),
        (BAUs, Dataset, Encoding, Memory, Frame, Reference, Support),
    )
    for record in group
} | {
    f"{layer.__name__}Warp": layer
    for layer in (warping.Affine, warping.Axial, warping.Composition, warping.Mobius, warping.Radial)
}
_KINDS = {record: kind for kind, record in _RECORDS.items()}
_ADDED: dict[str, dict[str, Any]] = {
    "Chains": {"energy": None, "kept": None},
    "Dataset": {"unit_weight": None},
}  # in version 2
_FEW = 16  # numbers, which stand in the description, since a member of the archive takes far longer to open
_NUMBERS = {np.dtype(code).name: np.dtype(code) for code in "?bhiqBHIQfd"}


def encode(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    """Return plain JSON, in which anything but a scalar or a list is an object with one key: its kind."""
    match value:
        case np.generic():
            return value.item()
        case None | str() | int() | float():
            return value
        case np.ndarray() | jax.Array() if 0 < value.size <= _FEW and np.isfinite(small := np.asarray(value)).all():
            return {"numbers": [small.dtype.name, small.tolist()]}
        case np.ndarray() | jax.Array():
            name = f"arrays/{len(arrays)}.npy"
            arrays[name] = np.asarray(value)
            return {"array": name}
        case Grid():
            return {"Grid": encode([*value[:-1], None if value.kept is None else value.labels()], arrays)}
        case pd.DataFrame():
            columns = {name: _plain(column) for name, column in value.items()}
            return {
                "DataFrame": encode([columns, _plain(value.index.to_flat_index()), str(value.index.name or "")], arrays)
            }
        case list():
            return [encode(item, arrays) for item in value]
        case tuple():
            return {"tuple": encode(list(value), arrays)}
        case dict():
            return {"dict": encode([list(item) for item in value.items()], arrays)}
    if (kind := _KINDS.get(type(value))) is None:
        raise JaxfrkError(f"A model file cannot hold a {type(value).__name__}. Keep this fit with pickle, which can.")
    return {
        kind: {
            field.name.lstrip("_"): encode(getattr(value, field.name), arrays) for field in dataclasses.fields(value)
        }
    }


def decode(value: Any, archive: zipfile.ZipFile, version: int) -> Any:
    """Undo `encode`, without running any constructor."""
    if isinstance(value, list):
        return [decode(item, archive, version) for item in value]
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    if kind == "array":
        with archive.open(content) as member:
            array = np.lib.format.read_array(member, allow_pickle=False)
            if member.read(1):  # reading to the end is also what verifies the checksum
                raise ValueError(f"{content} is longer than its header says")
        return array
    if kind == "numbers":
        return np.array(content[1], _NUMBERS[content[0]])
    if kind in _RECORDS:
        record: Any = object.__new__(_RECORDS[kind])
        content = _ADDED.get(kind, {}) | content if version == 1 else content
        for field in dataclasses.fields(record):
            object.__setattr__(record, field.name, decode(content[field.name.lstrip("_")], archive, version))
        return record
    items = decode(content, archive, version)
    if kind == "Grid":
        stride, start, shape, kept = items
        return Grid(stride, start, shape, None if kept is None else kept.astype("<i4").tobytes())
    if kind == "DataFrame":
        return pd.DataFrame(items[0], pd.Index(items[1], name=items[2] or None))
    return {"tuple": tuple, "dict": dict}[kind](items)


def _plain(values: pd.Series | pd.Index) -> np.ndarray | list[str | None]:
    """Return numbers as an array, and anything else as text."""
    if not is_numeric_dtype(values):
        return labels(pd.Series(list(values), dtype=object)).tolist()
    return values.to_numpy() if isinstance(values.dtype, np.dtype) else values.to_numpy(float, na_value=np.nan)
