"""The global part of an adaptive basis, which is fitted first and starts the chains."""

from typing import Any

from jaxfrk.basis.abstract import AbstractBasis
from jaxfrk.errors import JaxfrkError
from jaxfrk.families.abstract import Family
from jaxfrk.geometry.manifolds import AbstractManifold, Euclidean
from jaxfrk.models.data import Data
from jaxfrk.models.model import Model
from jaxfrk.tables.defaults import default_model
from jaxfrk.tables.radials import radials_across
from jaxfrk.tables.sample import Sample
from jaxfrk.tables.surfaces import Surfaces
from jaxfrk.tables.survey import Survey

_ACROSS = {1: (16, 8, 4), 2: (8, 4, 2), 3: (4, 3, 2)}  # by the number of axes
_MOST_FUNCTIONS = 1000  # whose precision every sweep factorises


def global_model(
    sample: Sample,
    manifold: AbstractManifold,
    resolution: float,
    basis: AbstractBasis | str | None,
    family: Family | None,
    others: dict[str, Any],
) -> tuple[Model, Data]:
    """Return three resolutions of bisquares, or a given basis, with independent coefficients. Refuse `others`."""
    refused = {f"`{name}`": value is not None for name, value in others.items()} | {
        "the name of a basis": isinstance(basis, str),
        "a manifold that is not flat": not isinstance(manifold, Euclidean),
        "polygons": not sample.at_point.all(),
        "several data sets": len(sample.source) > 1,
        "`std`": family is None and sample.source.min() < 0,
    }
    for option in filter(refused.__getitem__, refused):
        raise JaxfrkError(f"method='adaptive' does not work with {option}. Leave one of them out.")
    if not isinstance(basis, AbstractBasis):
        d = sample.coords.shape[1]
        spans = [max(round(min(resolution, _MOST_FUNCTIONS ** (1 / d)) * across), 2) for across in _ACROSS[d]]
        basis = radials_across("bisquare", Survey.of(sample.coords, sample.anchors, None, manifold), spans)
        resolution = 1
    if basis.size > _MOST_FUNCTIONS:
        raise JaxfrkError(
            f"method='adaptive' takes {_MOST_FUNCTIONS:,} global functions, not {basis.size:,}. Lower `resolution`."
        )
    return default_model(sample, manifold, resolution, basis, "independent", family, None, Surfaces({}, {}, None))
