"""From tables and a formula to a fitted model."""

import dataclasses
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import pandas as pd

from jaxfrk.basis.abstract import AbstractBasis
from jaxfrk.basis.custom import Custom
from jaxfrk.errors import JaxfrkError, warn
from jaxfrk.families.abstract import Family
from jaxfrk.families.binomial import Binomial
from jaxfrk.geometry.manifolds import Euclidean
from jaxfrk.inference.adaptive import Adaptive
from jaxfrk.inference.em import EM
from jaxfrk.inference.estimate import default_method
from jaxfrk.inference.loop import AbstractMethod
from jaxfrk.inference.mle import MLE
from jaxfrk.inference.nuts import NUTS
from jaxfrk.priors.abstract import AbstractPrior
from jaxfrk.tables.adaptive import global_model
from jaxfrk.tables.baus import BAUs
from jaxfrk.tables.columns import Tables, by_name, check_choice
from jaxfrk.tables.datasets import Dataset, Error, describe_datasets
from jaxfrk.tables.defaults import default_model
from jaxfrk.tables.families import choose_family
from jaxfrk.tables.fitted import Fit
from jaxfrk.tables.frame import Coords, Frame, Manifold
from jaxfrk.tables.nugget import divide_bumps, divide_draws, divide_nugget
from jaxfrk.tables.optimising import optimise, run_chains
from jaxfrk.tables.places import looks_global
from jaxfrk.tables.surfaces import Surfaces, Varying
from jaxfrk.tables.training import learn
from jaxfrk.tables.warps import Warp

_METHODS = {"auto": None, "mle": MLE(), "laplace": None, "em": EM(), "nuts": NUTS(), "adaptive": Adaptive()}


def fit(
    formula: str,
    data: Tables,
    coords: Coords = None,
    *,
    std: Error | Sequence[Error] | Mapping[Any, Error] = None,
    aggregate: str | Sequence[str] | Mapping[Any, str] | None = None,
    resolution: float = 1.0,
    family: str | Family = "gaussian",
    link: str | None = None,
    trials: str | None = None,
    exposure: str | None = None,
    method: str | AbstractMethod | NUTS | Adaptive = "auto",
    manifold: Manifold = None,
    baus: BAUs | None = None,
    basis: AbstractBasis | str | None = None,
    prior: AbstractPrior | str | None = None,
    warp: Warp = None,
    varying: Varying = None,
    barrier: Any = None,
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
            The default is the mean, but for counts with no `exposure`.
        resolution: Divides the spacing of an automatic basis: 2 is finer and slower, 0.5 coarser.
        family: `"gaussian"`, `"bernoulli"`, `"binomial"`, `"poisson"`, `"negative_binomial"`, `"gamma"`,
            `"inverse_gaussian"`, `"box_cox"`, or an object.
        link: `"identity"`, `"log"`, `"sqrt"`, `"inverse"`, `"logit"`, `"probit"` or `"cloglog"`, in place of the
            family's own.
        trials: The column of a binomial response's numbers of trials, in the data, the BAUs or both.
        exposure: Likewise a column that multiplies the mean, such as a population.
        method: `"auto"`, `"mle"` and `"laplace"` take gradient steps on the likelihood, which for data that is not
            Gaussian is approximate. Others are `"em"`, `"nuts"`, `"adaptive"` for a basis that the data select, and
            an `MLE`, `EM`, `NUTS` or `Adaptive` object.
        manifold: `"line"`, `"plane"`, `"sphere"` for longitude and latitude in degrees, or an object. The
            default is the sphere for a GeoDataFrame in degrees, and otherwise follows the number of coordinates.
        baus: The cells on which the process is defined. A table of cells is read as `BAUs(table)`.
        basis: A name, such as `"bisquare"`, or an object, in place of the default basis.
        prior: A name, such as `"car"`, or an object with starting values, in place of the default prior.
        warp: `"auto"`, or layers from `jaxfrk.warping`, to learn a deformation in which the field is stationary.
        varying: `"variance"`, `"range"` or a list of both, to let them vary smoothly over the map; or a dict from
            either to the columns that drive it.
        barrier: Land that correlation does not cross: a shapely geometry, or a GeoDataFrame.
        seed: That of the sampler and the warp, and the default one of `Fit.simulate`.
        progress: Called with a line of text as the work advances; `print` will do.

    Raises:
        JaxfrkError: The input cannot be used, or the model would not fit in memory.
    """
    _check_options(resolution, method, seed, warp)
    report, tables, size = progress or (lambda _: None), by_name(data), trials or exposure
    kind, chosen = (
        choose_family(family, link, trials, exposure),
        _METHODS[method] if isinstance(method, str) else method,
    )
    counts = kind is not None and kind.counts and size is None and not isinstance(kind, Binomial)
    datasets = describe_datasets(tables, std, aggregate, counts)
    implied = basis.manifold if isinstance(basis, AbstractBasis) and not isinstance(basis, Custom) else None
    if not (baus is None or isinstance(baus, BAUs)):
        baus = BAUs(baus, coords, manifold=manifold)
    if kind is not None:
        _check_latent(datasets, kind, chosen, baus)
    if size is not None:
        datasets, baus = _with_sizes(datasets, tables, baus, size)
    owners = {f"data set {name!r}": table for name, table in tables.items()}
    frame = Frame.choose(owners, coords, manifold, None if baus is None else baus._frame, implied)
    surfaces = Surfaces.of(varying, barrier, tables.values(), frame, baus)
    if isinstance(chosen, EM) and warp is not None:
        raise JaxfrkError("A warp is learnt by gradient steps. Leave `method` out.")

    with jax.enable_x64(True):
        encoding, sample = learn(formula, tables, datasets, frame, baus, kind)
        geographic = frame.reference is not None and frame.reference.geographic
        if isinstance(frame.manifold, Euclidean) and looks_global(sample.anchors, frame.coords, geographic):
            warn(
                "The coordinates look like longitudes and latitudes around the globe. In the plane they are distorted,"
                " and torn at the date line. Pass manifold='sphere' (--manifold sphere)."
            )
        if isinstance(chosen, Adaptive):
            others = {"prior": prior, "warp": warp, "varying": varying, "barrier": barrier}
            model, arrays = global_model(sample, frame.manifold, resolution, basis, kind, others)
        else:
            model, arrays = default_model(sample, frame.manifold, resolution, basis, prior, kind, warp, surfaces)
        report(f"Fitting {model.basis.size:,} basis functions to {len(arrays.response):,} rows")
        ascent = chosen if isinstance(chosen, AbstractMethod) else default_method(model)
        best, chains = optimise(model, arrays, ascent, None if warp is None else seed, report), None
        result = divide_nugget(best, arrays, frame.manifold)
        if isinstance(chosen, NUTS | Adaptive):
            chains = run_chains(model, arrays, best, chosen, encoding.whitening, seed, report)
            chains = (
                divide_draws(chains, result.model.noise)
                if isinstance(chosen, NUTS)
                else divide_bumps(chains, arrays, frame.manifold)
            )

    estimated = [dataset.name for dataset in datasets if dataset.error == "estimated"]
    names = {f"error variance {source}": f"error variance: {name}" for source, name in enumerate(estimated)}
    result = dataclasses.replace(result, names=tuple(names.get(name, name) for name in result.names))
    if chains is not None and isinstance(chosen, NUTS):
        chains = dataclasses.replace(chains, names=result.names[: len(chains.names)])
    label = type(chosen).__name__ if chains else type(ascent).__name__ if kind is None else "Laplace"
    return Fit(dataclasses.replace(encoding, per_unit=size is not None), arrays, result, chains, label, int(seed))


def _check_options(resolution: float, method: object, seed: int, warp: Warp) -> None:
    if isinstance(warp, str):
        check_choice("warp", warp, ["auto"])
    if not (isinstance(resolution, numbers.Real) and math.isfinite(resolution) and resolution > 0):
        raise JaxfrkError(f"`resolution` must be a positive number, such as 0.5 or 2; got {resolution!r}.")
    if not isinstance(seed, numbers.Integral):
        raise JaxfrkError(f"`seed` must be an integer; got {seed!r}.")
    if not isinstance(method, AbstractMethod | NUTS | Adaptive):
        check_choice("method", method, _METHODS)


def _check_latent(datasets: Sequence[Dataset], family: Family, method: object, baus: BAUs | None) -> None:
    """Refuse the options that only Gaussian data with the identity link has."""
    refused = {
        "`std`": any(each.error != "estimated" for each in datasets),
        "method='em'": isinstance(method, EM),
        "BAUs with average=True": baus is not None and baus._average,
        "aggregate='sum'": isinstance(family, Binomial) and any(each.aggregate == "sum" for each in datasets),
    }
    for option in filter(refused.__getitem__, refused):
        raise JaxfrkError(f"The family {type(family).__name__} does not work with {option}. Leave that out.")


def _with_sizes(
    datasets: Sequence[Dataset], tables: Mapping[Any, pd.DataFrame], baus: BAUs | None, size: str
) -> tuple[list[Dataset], BAUs | None]:
    """Say where the trials or exposures are. Those of BAUs weigh the cells, and add up for rows that have none."""
    in_cells = baus is not None and size in baus._columns
    datasets = [
        dataclasses.replace(each, size=size)
        if size in table.columns or not in_cells
        else dataclasses.replace(each, aggregate="sum")
        for each, table in zip(datasets, tables.values(), strict=True)
    ]
    return datasets, baus._weighted(size) if baus is not None and in_cells else baus
