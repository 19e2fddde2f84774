"""From tables and a formula to a fitted model."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from jaxfrk.basis.abstract import AbstractBasis
from jaxfrk.families.abstract import Family
from jaxfrk.files import FilePath
from jaxfrk.inference.adaptive import Adaptive
from jaxfrk.inference.checkpoints import checkpointing
from jaxfrk.inference.loop import AbstractMethod
from jaxfrk.inference.nuts import NUTS
from jaxfrk.io.totals import without_totals
from jaxfrk.priors.abstract import AbstractPrior
from jaxfrk.tables.baus import BAUs
from jaxfrk.tables.columns import Tables, as_frame, by_name
from jaxfrk.tables.datasets import Error
from jaxfrk.tables.devices import Devices, is_wide, on_devices
from jaxfrk.tables.frame import Coords, Manifold
from jaxfrk.tables.groups import fit_groups
from jaxfrk.tables.request import Request, refuse
from jaxfrk.tables.streams import Chunks, as_stream, fit_stream
from jaxfrk.tables.surfaces import Varying
from jaxfrk.tables.warps import Warp


def fit(
    formula: str | Sequence[str] | Mapping[str, str],
    data: Tables | Chunks,
    coords: Coords = None,
    *,
    std: Error | Sequence[Error] | Mapping[Any, Error] = None,
    weights: str | Sequence[str | None] | Mapping[Any, str] | None = None,
    aggregate: str | Sequence[str] | Mapping[Any, str] | None = None,
    resolution: float = 1.0,
    family: str | Family | Mapping[str, str | Family] = "gaussian",
    link: str | Mapping[str, str] | None = None,
    trials: str | Mapping[str, str] | None = None,
    exposure: str | Mapping[str, str] | None = None,
    time: str | None = None,
    dynamics: str = "auto",
    conditional: Mapping[str, str | Sequence[str]] | None = None,
    method: str | AbstractMethod | NUTS | Adaptive = "auto",
    manifold: Manifold = None,
    baus: BAUs | None = None,
    basis: AbstractBasis | str | None = None,
    prior: AbstractPrior | str | None = None,
    warp: Warp = None,
    varying: Varying = None,
    barrier: Any = None,
    by: str | None = None,
    stream: bool | None = None,
    dtype: Any = "float64",
    devices: Devices = None,
    checkpoint: FilePath | None = None,
    seed: int = 0,
    progress: Callable[[str], None] | None = None,
) -> Any:
    """Fit a spatial model to measurements at points or over polygons, and return a `Fit` or, with `by`, many.

    Args:
        formula: The response and the trend, such as `"np.log(zinc) ~ np.sqrt(dist)"`. Its left side is
            the scale of the predictions. A list or dict of formulas fits several variables together. `data`, `std`,
            `aggregate` and the options of the family may then be dicts by variable.
        data: A DataFrame, a GeoDataFrame or a dict of columns; or a list or dict of frames, each a data set
            with its own error. Also the path of a file that `read_table` opens, or a function that returns an
            iterator of frames, to stream. Incomplete rows are left out, with a warning.
        coords: The one, two or three columns that locate each row. A GeoDataFrame or a grid needs none.
        std: The measurement error, as a standard deviation on the scale of the left side: a column, a number,
            `"variogram"`, or None to estimate it by likelihood. A list or dict gives one per data set.
        weights: In place of `std`, a column of the measurements' precisions, known up to one factor that is estimated.
        aggregate: Whether a polygon's value is the `"mean"` of the process over it or the `"sum"`, its integral.
            The default is the mean, but for counts with no `exposure`.
        resolution: Divides the spacing of an automatic basis: 2 is finer and slower, 0.5 coarser.
        family: `"gaussian"`, `"bernoulli"`, `"binomial"`, `"poisson"`, `"negative_binomial"`, `"gamma"`,
            `"inverse_gaussian"`, `"box_cox"`, or an object.
        link: `"identity"`, `"log"`, `"sqrt"`, `"inverse"`, `"logit"`, `"probit"` or `"cloglog"`, in place of the
            family's own.
        trials: The column of a binomial response's numbers of trials, in the data, the BAUs or both.
        exposure: Likewise a column that multiplies the mean, such as a population.
        time: A column of numbers or dates, or of pandas periods or intervals.
        dynamics: `"descriptive"` for a tensor basis in space and time, or a Kalman filter's propagator: `"scalar"`,
            `"diagonal"`, `"full"` or `"advection"`. `"auto"` filters many regular periods of Gaussian point data.
        conditional: For each variable, those that it depends on. Without it, several variables have the joint form.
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
        by: A column. Each of its groups gets a model of its own.
        stream: Whether to read the data in chunks. By default a file of over two million rows is, if the model allows.
        dtype: `"float64"`, or `"float32"`, in which the fit then predicts too.
        devices: What shares the work: `"cpu"`, `"gpu"` or `"tpu"` for all of a kind, `"gpu:1"` for one, `"all"`, a
            number, a list of JAX's devices, or `"cluster"` for those of several processes that make the same call.
        checkpoint: A folder for the fit's progress. The same call continues from there.
        seed: That of the sampler and the warp, and the default one of `Fit.simulate`.
        progress: Called with a line of text as the work advances; `print` will do.

    Raises:
        JaxfrkError: The input cannot be used, or the model would not fit in memory.
    """
    with on_devices(devices), checkpointing(checkpoint):
        request = Request(
            formula=formula,
            coords=coords,
            response={
                "family": family,
                "link": link,
                "trials": trials,
                "exposure": exposure,
                "std": std,
                "weights": weights,
                "aggregate": aggregate,
            },
            changing={"warp": warp, "varying": varying, "barrier": barrier},
            resolution=resolution,
            time=time,
            dynamics=dynamics,
            conditional=conditional,
            method=method,
            manifold=manifold,
            baus=baus if baus is None or isinstance(baus, BAUs) else BAUs(baus, coords, manifold=manifold),
            basis=basis,
            prior=prior,
            seed=seed,
            wide=is_wide(dtype),
        )
        report = progress or (lambda _: None)
        refuse("A stream does not work", bool(stream) or callable(data), {"`by`": by is not None})
        if by is None and (chunks := as_stream(data, stream, request)) is not None:
            return fit_stream(request, chunks, report)
        if isinstance(data, str | os.PathLike):
            tables = by_name(as_frame(data, [by] if by else []))
        else:
            tables = {name: without_totals(table) for name, table in by_name(data).items()}
        return request.fit(tables, report) if by is None else fit_groups(request, tables, by, report)
