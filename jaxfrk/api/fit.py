"""Fitting a model to tables, and opening a saved one."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, overload

from jaxfrk.api.warps import posed
from jaxfrk.basis.abstract import AbstractBasis
from jaxfrk.defaults.posing import choose_form, pose
from jaxfrk.defaults.problem import Choices, Method, Problem, choose_method, is_wide
from jaxfrk.defaults.warps import Warp
from jaxfrk.encoding.baus import BAUs
from jaxfrk.encoding.blocks import Block, with_footprints
from jaxfrk.encoding.columns import Tables, read_datasets
from jaxfrk.encoding.datasets import Error
from jaxfrk.encoding.drivers import Varying
from jaxfrk.encoding.frame import Coords, Manifold
from jaxfrk.encoding.groups import TrainingGroups
from jaxfrk.encoding.streams import Chunks, as_chunks, encode_stream
from jaxfrk.encoding.training import Measurement, Reading, encode
from jaxfrk.families.abstract import Family
from jaxfrk.features import Feature, present
from jaxfrk.files import FilePath
from jaxfrk.fitting.devices import Devices, on_devices
from jaxfrk.fitting.groups import solve_groups
from jaxfrk.fitting.outcome import Groups
from jaxfrk.fitting.solving import solve
from jaxfrk.fitting.streams import STREAM_SCOPE, solve_stream
from jaxfrk.inference.checkpoints import checkpointing
from jaxfrk.io.cluster import joined_parts
from jaxfrk.io.missing import Missing, read_missing
from jaxfrk.kernels.abstract import Kernel
from jaxfrk.priors.abstract import AbstractPrior
from jaxfrk.process import computing, reading_tables
from jaxfrk.results.fit import Fit
from jaxfrk.results.grouped import GroupedFit
from jaxfrk.results.inspection import inspected, inspected_groups
from jaxfrk.results.joint import fit_of
from jaxfrk.storage.model_file import read


@overload
def fit(formula: Any, data: Any, coords: Coords = None, *, by: None = None, **options: Any) -> Fit: ...
@overload
def fit(formula: Any, data: Any, coords: Coords = None, *, by: str, **options: Any) -> GroupedFit: ...
def fit(  # type: ignore[misc]
    formula: str | Sequence[str] | Mapping[str, str],
    data: Tables | Chunks,
    coords: Coords = None,
    *,
    std: Error | Sequence[Error] | Mapping[Any, Error] = None,
    weights: str | Sequence[str | None] | Mapping[Any, str] | None = None,
    aggregate: str | Sequence[str] | Mapping[Any, str] | None = None,
    block: Block | Mapping[Any, Block] = None,
    resolution: float = 1.0,
    family: str | Family | Mapping[str, str | Family] = "gaussian",
    link: str | Mapping[str, str] | None = None,
    trials: str | Mapping[str, str] | None = None,
    exposure: str | Mapping[str, str] | None = None,
    censored: str | Mapping[str, str] | None = None,
    missing: Missing = "auto",
    time: str | None = None,
    dynamics: str = "auto",
    conditional: Mapping[str, str | Sequence[str]] | None = None,
    method: str | Method = "auto",
    manifold: Manifold = None,
    baus: BAUs | None = None,
    basis: AbstractBasis | str | None = None,
    prior: AbstractPrior | str | None = None,
    kernel: Kernel | str | None = None,
    neighbours: int | str = "auto",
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
) -> Fit | GroupedFit:
    """Fit a spatial model to measurements at points or over polygons, and return a `Fit` or, with `by`, many.

    Args:
        formula: The response and the trend, such as `"np.log(zinc) ~ np.sqrt(dist)"`. Its left side is
            the scale of the predictions. `s(x)`, `s(x, z)` and `s(x, by=g)` are smooths; `(1 | g)`, `(x | g)` and
            `(1 | a / b)` are random effects; `field(x)` is a coefficient that varies over the map; and `offset(x)` is
            a known part of the latent value. With several data sets, `dataset` is a factor that names them. A list or
            dict of formulas fits several variables together. `data`, `std`, `aggregate` and the options of the family
            may then be dicts by variable.
        data: The measurements: a pandas, Polars or Arrow table, a GeoDataFrame, an xarray cube, a dict of columns, or
            the path of a file that `read_table` opens. A list or dict of those is several data sets, each with its own
            error. A function that returns an iterator of DataFrames is read in chunks. Incomplete rows are left out,
            with a warning.
        coords: The columns that locate each row: up to 20 for points, and three with a basis. A GeoDataFrame or a
            grid needs none.
        std: The measurement error, as a standard deviation on the scale of the left side: a column, a number,
            `"variogram"`, or None to estimate it by likelihood. A list or dict gives one per data set.
        weights: In place of `std`, a column of the measurements' precisions, known up to one factor that is estimated.
        aggregate: Whether a polygon's value is the `"mean"` of the process over it or the `"sum"`, its integral.
            The default is the mean, but for counts with no `exposure`.
        block: Makes each row a measurement over a box around its point, such as a coarse pixel. It is one width, one
            for each coordinate, or `"cell"` for the cells of the grid that the rows lie on. A dict gives it for some
            of several data sets.
        resolution: Divides the spacing of an automatic basis: 2 is finer and slower, 0.5 coarser.
        family: `"gaussian"`, `"bernoulli"`, `"binomial"`, `"poisson"`, `"negative_binomial"`, `"gamma"`,
            `"inverse_gaussian"`, `"lognormal"`, `"box_cox"`, `"tweedie"`, `"hurdle_gamma"`, `"hurdle_lognormal"`,
            `"zero_inflated_poisson"`, `"zero_inflated_negative_binomial"`, `"student_t"`, `"beta"`, or an object.
        link: `"identity"`, `"log"`, `"sqrt"`, `"inverse"`, `"logit"`, `"probit"` or `"cloglog"`, in place of the
            family's own. `"soft"` is the log link, but grows more slowly above the average. It suits patchy counts.
        trials: The column of a binomial response's numbers of trials, in the data, the BAUs or both.
        exposure: A column that multiplies the mean, such as a population, in the data, the BAUs or both.
        censored: A column that is empty or false for an exact value, true or `"left"` where the value is at most the
            response, and `"right"` where it is at least that. Cells such as `<0.5` need none.
        missing: The numbers that stand for a missing value, here and in new data, or `"none"`. `"auto"` finds them,
            with a warning: a round or repeated value far from all the others in its column, such as −9999.
        time: A column of numbers or dates, or of pandas periods or intervals.
        dynamics: `"descriptive"` for a tensor basis in space and time, or a Kalman filter's propagator: `"scalar"`,
            `"diagonal"`, `"full"` or `"advection"`. `"auto"` gives points neighbours.
            `"independent"`, `"ar1"` and `"random_walk"` give each period a field beside the lasting one, in any family.
        conditional: For each variable, those that it depends on. Without it, several variables have the joint form.
        method: `"auto"` and `"mle"` take gradient steps on the likelihood. With a family that is approximate: `"ep"`
            asks for expectation propagation, the default at points, and `"laplace"` for Laplace's method on a basis.
            Others are `"em"`, `"nuts"`, `"adaptive"` for a basis that the data select, and an `MLE`, `EM`, `NUTS` or
            `Adaptive` object.
        manifold: `"line"`, `"plane"`, `"sphere"` for longitude and latitude in degrees and any depth, or an object.
            The default is the sphere for a GeoDataFrame in degrees, and otherwise follows the number of coordinates.
        baus: The cells on which the process is defined. A table of cells is read as `BAUs(table)`.
        basis: A name, such as `"bisquare"`, `"mra"` or `"none"`, or an object, in place of the default basis.
            `basis="none"` with `neighbours=0` is the model with no field.
        prior: A name, such as `"car"`, or an object with starting values, in place of the default prior.
        kernel: The covariance of the field: `"matern12"`, `"matern32"`, `"matern52"`, or an object from
            `jaxfrk.kernels` with starting values in the units of the coordinates. The default sums Matérn fields.
        neighbours: How many earlier sites each site is conditioned on; 0 asks for a basis instead. `"auto"` uses
            neighbours for points, unless another option concerns a basis, and chooses how many.
        warp: Layers from `jaxfrk.warping`, to learn a deformation in which the field is stationary. `"auto"` tries
            some, and keeps them if they predict held-out rows better than the fit without a warp.
        varying: `"variance"`, `"range"` or a list of both, to let them vary smoothly over the map; or a dict from
            either to the columns that drive it.
        barrier: Land that correlation does not cross: a shapely geometry, or a GeoDataFrame.
        by: A column. Each of its groups gets a model of its own.
        stream: Whether to read the data in chunks. By default a file of over two million rows is, if the model allows.
        dtype: `"float64"`, or `"float32"`, in which the fit then predicts too.
        devices: What shares the work: `"cpu"`, `"gpu"` or `"tpu"` for all of a kind, `"gpu:1"` for one, `"all"`, a
            number, a list of JAX's devices, or `"cluster"` for those of several processes that make the same call.
            Each of them may pass all the rows, or its own part of them.
        checkpoint: A folder for the fit's progress. The same call continues from there.
        seed: The seed of the sampler and the warp, and the default one of `Fit.simulate`.
        progress: Called with a line of text as the work advances; `print` will do.

    Raises:
        JaxfrkError: The input cannot be used, or the model would not fit in memory.
    """
    ascent, approximation = choose_method(method)
    solving = ascent, is_wide(dtype), seed, neighbours, kernel, approximation
    choices = Choices(basis, prior, resolution, dynamics, conditional, warp, *solving)
    baus = baus if baus is None or isinstance(baus, BAUs) else BAUs(baus, coords, manifold=manifold)
    measurement = Measurement(family, link, trials, exposure, std, weights, aggregate, censored)
    codes = read_missing(missing)
    reading = Reading(formula, coords, manifold, measurement, time, baus, varying, barrier, choices.manifold, codes)
    asked = (
        reading.features
        | choices.features
        | present({Feature.GROUPS: by is not None, Feature.FOOTPRINTS: block is not None})
    )
    choose_form(choices, asked)  # so that options that do not combine fail before the data is read
    report = progress or (lambda _: None)

    with on_devices(devices), checkpointing(checkpoint), computing():
        if (chunks := as_chunks(data, stream, STREAM_SCOPE.allows(asked), codes)) is not None:
            STREAM_SCOPE.check(asked)
            source = encode_stream(chunks, reading, report)
            problem = pose(source.training, dataclasses.replace(choices, neighbours=0))
            return fit_of(inspected(solve_stream(problem, source, report)))
        grouping = [by] if isinstance(by, str) else []
        tables = joined_parts(read_datasets(data, [*reading.groups, *grouping], codes, [*reading.columns, *grouping]))
        tables = tables if block is None else with_footprints(tables, block, coords, manifold)
        if by is None:
            return fit_of(inspected(solve(posed(encode(tables, reading), choices, tables, reading, report), report)))

        split = TrainingGroups(tables, by, reading)

        def posed_group(name: str) -> Problem:
            own = split.tables(name) if isinstance(warp, str) else {}  # only `warp="auto"` goes back to the rows
            return posed(split.training(name), choices, own, reading, lambda _: None)

        problems = {name: functools.partial(posed_group, name) for name in split.names}
        return GroupedFit(inspected_groups(solve_groups(by, problems, choices.wide, report)))


@reading_tables()
def load(path: FilePath) -> Fit | GroupedFit:
    """Open a file written by `save` or `jaxfrk fit`, as what `jaxfrk.fit` returned. Nothing in it is run as code."""
    stored = read(path)
    return GroupedFit(stored) if isinstance(stored, Groups) else fit_of(stored)
