"""From tables and a formula to a fitted model."""

import dataclasses
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any, cast

import jax
import numpy as np
import pandas as pd

from jaxfrk.basis.abstract import AbstractBasis
from jaxfrk.basis.custom import Custom
from jaxfrk.errors import JaxfrkError
from jaxfrk.families.abstract import Family
from jaxfrk.inference.adaptive import Adaptive
from jaxfrk.inference.em import EM
from jaxfrk.inference.loop import AbstractMethod
from jaxfrk.inference.mle import MLE
from jaxfrk.inference.nuts import NUTS
from jaxfrk.priors.abstract import AbstractPrior
from jaxfrk.tables.adaptive import global_model
from jaxfrk.tables.baus import BAUs
from jaxfrk.tables.clock import Clock
from jaxfrk.tables.columns import Tables, by_name, check_choice
from jaxfrk.tables.datasets import Error
from jaxfrk.tables.defaults import default_model
from jaxfrk.tables.fitted import Fit
from jaxfrk.tables.frame import Coords, Frame, Manifold
from jaxfrk.tables.joint_fit import JointFit
from jaxfrk.tables.optimising import infer
from jaxfrk.tables.responses import read_response, read_variables
from jaxfrk.tables.spacetime import space_time_model
from jaxfrk.tables.summary import label_parameters
from jaxfrk.tables.surfaces import Surfaces, Varying
from jaxfrk.tables.variables import joint_model, name_formulas, parents_of
from jaxfrk.tables.warps import Warp

_METHODS = {"auto": None, "mle": MLE(), "laplace": None, "em": EM(), "nuts": NUTS(), "adaptive": Adaptive()}


def fit(
    formula: str | Sequence[str] | Mapping[str, str],
    data: Tables,
    coords: Coords = None,
    *,
    std: Error | Sequence[Error] | Mapping[Any, Error] = None,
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
    seed: int = 0,
    progress: Callable[[str], None] | None = None,
) -> Fit:
    """Fit a spatial model to measurements at points or over polygons.

    Args:
        formula: The response and the trend, such as `"np.log(zinc) ~ np.sqrt(dist)"`. Its left side is
            the scale of the predictions. A list or dict of formulas fits several variables together. `data`, `std`,
            `aggregate` and the options of the family may then be dicts by variable.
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
        seed: That of the sampler and the warp, and the default one of `Fit.simulate`.
        progress: Called with a line of text as the work advances; `print` will do.

    Raises:
        JaxfrkError: The input cannot be used, or the model would not fit in memory.
    """
    _check_options(resolution, method, seed, warp)
    report, chosen = progress or (lambda _: None), _METHODS[method] if isinstance(method, str) else method
    tables, several = by_name(data), isinstance(formula, Mapping | list | tuple)
    changing = {"warp": warp, "varying": varying, "barrier": barrier}
    given = {f"`{name}`": value is not None for name, value in changing.items()}
    given["method='adaptive'"] = isinstance(chosen, Adaptive)
    _refuse("Several formulas do not work", several, given | {"`time`": time is not None})
    _refuse("`time` does not work", time is not None, given)
    _refuse("A warp needs gradient steps, and does not work", warp is not None, {"method='em'": isinstance(chosen, EM)})
    _refuse("One formula does not work", not several, {"`conditional`": conditional is not None})
    _refuse("Without `time`, a fit does not work", time is None, {"`dynamics`": dynamics != "auto"})

    implied = basis.manifold if isinstance(basis, AbstractBasis) and not isinstance(basis, Custom) else None
    if not (baus is None or isinstance(baus, BAUs)):
        baus = BAUs(baus, coords, manifold=manifold)
    owners = {f"data set {name!r}": table for name, table in tables.items()}
    frame = Frame.choose(owners, coords, manifold, None if baus is None else baus._frame, implied)
    frame = dataclasses.replace(frame, clock=_clock(time, tables, baus))
    options = {
        "family": family,
        "link": link,
        "trials": trials,
        "exposure": exposure,
        "std": std,
        "aggregate": aggregate,
    }

    with jax.enable_x64(True):
        if not isinstance(formula, Mapping | list | tuple):
            responses, names = [read_response(cast(str, formula), tables, frame, baus, **options)], []
        else:
            formulas = name_formulas(formula)
            responses, names = read_variables(formulas, tables, frame, baus, options), list(formulas)
        (encoding, sample, kind), surfaces = responses[0], Surfaces.of(varying, barrier, tables.values(), frame, baus)
        _refuse(
            f"The family {type(kind).__name__} does not work", kind is not None, {"method='em'": isinstance(chosen, EM)}
        )
        encodings = [encoding]
        model: Any
        if several:
            parents = None if conditional is None else parents_of(conditional, names)
            model, arrays, encodings = joint_model(responses, frame.manifold, resolution, basis, prior, parents)
        elif frame.clock is not None:
            obstacles = {
                "method='nuts'": isinstance(chosen, NUTS),
                "fine-scale weights": bool(np.any(sample.fine_scale_weight != 1)),
            }
            model, arrays = space_time_model(
                sample, frame.manifold, frame.clock, resolution, basis, prior, kind, dynamics, obstacles
            )
        elif isinstance(chosen, Adaptive):
            model, arrays = global_model(sample, frame.manifold, resolution, basis, kind, changing | {"prior": prior})
        else:
            model, arrays = default_model(sample, frame.manifold, resolution, basis, prior, kind, warp, surfaces)
        mixing = np.concatenate([each.whitening for each in encodings])
        result, chains, label = infer(model, arrays, chosen, frame.manifold, mixing, warp is not None, seed, report)

    result = dataclasses.replace(result, names=label_parameters(result.names, encodings, names, model))
    if chains is not None and isinstance(chosen, NUTS):
        chains = dataclasses.replace(chains, names=result.names[: len(chains.names)])
    parts = encodings[0], arrays, result, chains, label, int(seed)
    return JointFit(*parts, dict(zip(names, encodings, strict=True))) if several else Fit(*parts)


def _check_options(resolution: float, method: object, seed: int, warp: Warp) -> None:
    if isinstance(warp, str):
        check_choice("warp", warp, ["auto"])
    if not (isinstance(resolution, numbers.Real) and math.isfinite(resolution) and resolution > 0):
        raise JaxfrkError(f"`resolution` must be a positive number, such as 0.5 or 2; got {resolution!r}.")
    if not isinstance(seed, numbers.Integral):
        raise JaxfrkError(f"`seed` must be an integer; got {seed!r}.")
    if not isinstance(method, AbstractMethod | NUTS | Adaptive):
        check_choice("method", method, _METHODS)


def _refuse(subject: str, applies: bool, options: Mapping[str, Any]) -> None:
    for option in filter(options.__getitem__, options if applies else ()):
        raise JaxfrkError(f"{subject} with {option}. Leave that out.")


def _clock(time: str | None, tables: Mapping[Any, pd.DataFrame], baus: BAUs | None) -> Clock | None:
    if baus is None or (own := baus._frame.clock) is None:
        return None if time is None else Clock.of(time, tables.values())
    if time != own.column:
        raise JaxfrkError(f"The BAUs have periods. Pass time={own.column!r}.")
    return own
