"""From tables and a formula to a fitted model."""

import dataclasses
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax

from jaxfrk.basis.abstract import AbstractBasis
from jaxfrk.basis.custom import Custom
from jaxfrk.errors import JaxfrkError, warn
from jaxfrk.geometry.manifolds import Euclidean
from jaxfrk.inference.em import EM
from jaxfrk.inference.estimate import default_method
from jaxfrk.inference.loop import AbstractMethod
from jaxfrk.inference.mle import MLE
from jaxfrk.priors.abstract import AbstractPrior
from jaxfrk.tables.baus import BAUs
from jaxfrk.tables.columns import Tables, by_name, check_choice
from jaxfrk.tables.datasets import Error, describe_datasets
from jaxfrk.tables.defaults import default_model
from jaxfrk.tables.fitted import Fit
from jaxfrk.tables.frame import Coords, Frame, Manifold
from jaxfrk.tables.nugget import divide_nugget
from jaxfrk.tables.optimising import optimise
from jaxfrk.tables.places import looks_global
from jaxfrk.tables.training import learn

_METHODS = {"auto": None, "mle": MLE(), "em": EM()}


def fit(
    formula: str,
    data: Tables,
    coords: Coords = None,
    *,
    std: Error | Sequence[Error] | Mapping[Any, Error] = None,
    aggregate: str | Sequence[str] | Mapping[Any, str] = "mean",
    resolution: float = 1.0,
    family: str = "gaussian",
    link: str | None = None,
    method: str | AbstractMethod = "auto",
    manifold: Manifold = None,
    baus: BAUs | None = None,
    basis: AbstractBasis | str | None = None,
    prior: AbstractPrior | str | None = None,
    seed: int = 0,
    progress: Callable[[str], None] | None = None,
) -> Fit:
    """Fit a spatial model to measurements at points or over polygons.

    Args:
        formula: The response and the trend, such as `"np.log(zinc) ~ np.sqrt(dist)"`. Its left side is
            the scale of the predictions.
        data: A DataFrame, a GeoDataFrame or a dict of columns; or a list or dict of frames, each a data set
            with its own error. Incomplete rows are left out, with a warning.
        coords: The one, two or three columns that locate each row. A GeoDataFrame needs none.
        std: The measurement error, as a standard deviation on the scale of the left side: a column, a number,
            `"variogram"`, or None to estimate it by likelihood. A list or dict gives one per data set.
        aggregate: Whether a polygon's value is the `"mean"` of the process over it or the `"sum"`, its integral.
        resolution: Divides the spacing of an automatic basis: 2 is finer and slower, 0.5 coarser.
        family: `"gaussian"`.
        link: `"identity"`.
        method: `"auto"`, `"mle"` for gradient steps, `"em"`, or an `MLE` or `EM` object.
        manifold: `"line"`, `"plane"`, `"sphere"` for longitude and latitude in degrees, or an object. The
            default is the sphere for a GeoDataFrame in degrees, and otherwise follows the number of coordinates.
        baus: The cells on which the process is defined. A table of cells is read as `BAUs(table)`.
        basis: A name, such as `"bisquare"`, or an object, in place of the default basis.
        prior: A name, such as `"car"`, or an object with starting values, in place of the default prior.
        seed: The default seed of `Fit.simulate`. The fit itself is deterministic.
        progress: Called with a line of text as the work advances; `print` will do.

    Raises:
        JaxfrkError: The input cannot be used, or the model would not fit in memory.
    """
    _check_options(resolution, family, link, method, seed)
    report, tables = progress or (lambda _: None), by_name(data)
    datasets = describe_datasets(tables, std, aggregate)
    implied = basis.manifold if isinstance(basis, AbstractBasis) and not isinstance(basis, Custom) else None
    if not (baus is None or isinstance(baus, BAUs)):
        baus = BAUs(baus, coords, manifold=manifold)
    owners = {f"data set {name!r}": table for name, table in tables.items()}
    frame = Frame.choose(owners, coords, manifold, None if baus is None else baus._frame, implied)

    with jax.enable_x64(True):
        encoding, sample = learn(formula, tables, datasets, frame, baus)
        geographic = frame.reference is not None and frame.reference.geographic
        if isinstance(frame.manifold, Euclidean) and looks_global(sample.anchors, frame.coords, geographic):
            warn(
                "The coordinates look like longitudes and latitudes around the globe. In the plane they are distorted,"
                " and torn at the date line. Pass manifold='sphere' (--manifold sphere)."
            )
        model, arrays = default_model(sample, frame.manifold, resolution, basis, prior)
        report(f"Fitting {model.basis.size:,} basis functions to {len(arrays.response):,} rows")
        chosen = method if isinstance(method, AbstractMethod) else _METHODS[method] or default_method(model)
        result = divide_nugget(optimise(model, arrays, chosen, report), arrays, frame.manifold)

    estimated = [dataset.name for dataset in datasets if dataset.error == "estimated"]
    names = {f"error variance {source}": f"error variance: {name}" for source, name in enumerate(estimated)}
    result = dataclasses.replace(result, names=tuple(names.get(name, name) for name in result.names))
    return Fit(encoding, arrays, result, type(chosen).__name__, int(seed))


def _check_options(resolution: float, family: str, link: str | None, method: object, seed: int) -> None:
    if not (isinstance(resolution, numbers.Real) and math.isfinite(resolution) and resolution > 0):
        raise JaxfrkError(f"`resolution` must be a positive number, such as 0.5 or 2; got {resolution!r}.")
    if not isinstance(seed, numbers.Integral):
        raise JaxfrkError(f"`seed` must be an integer; got {seed!r}.")
    check_choice("family", family, ["gaussian"])
    check_choice("link", link or "identity", ["identity"])
    if not isinstance(method, AbstractMethod):
        check_choice("method", method, _METHODS)
