"""The empirical variogram of a trend's residuals, and models fitted to it."""

import dataclasses
import math
import numbers
from collections.abc import Sequence
from typing import Any, TypeAlias

import jax
import numpy as np
import pandas as pd

from jaxfrk.basis.shapes import SHAPES
from jaxfrk.encoding.checks.degenerate import residuals
from jaxfrk.encoding.columns import Table, as_table, check_choice, listing
from jaxfrk.encoding.datasets import describe_datasets
from jaxfrk.encoding.evaluation import evaluate
from jaxfrk.encoding.frame import Coords, Frame, Manifold
from jaxfrk.encoding.learning import learn
from jaxfrk.encoding.training import Reading
from jaxfrk.errors import JaxfrkError
from jaxfrk.geometry.semivariance import Cone, intercept, semivariance
from jaxfrk.io.missing import Sign
from jaxfrk.io.systems import east_first
from jaxfrk.process import reading_tables
from jaxfrk.results.fit import Fit

Direction: TypeAlias = float | str | Sequence[float] | None

TOLERANCE = 22.5  # degrees, so that four directions share all the pairs on a map
_CORRELATIONS = {name: SHAPES[name].profile for name in ("exponential", "gaussian", "matern32", "wendland")} | {
    "spherical": lambda u: (u < 1) * (1 - 1.5 * u + 0.5 * u**3)
}


@dataclasses.dataclass(frozen=True, eq=False)
class Variogram:
    """What `jaxfrk.variogram` returns.

    Attributes:
        table: The mean `distance`, the `semivariance` and the number of `pairs` in each lag.
        error_variance: The intercept of a line through the shortest lags, which `std="variogram"` uses.
    """

    table: pd.DataFrame
    error_variance: float

    def fit(self, model: str = "exponential") -> pd.Series:
        """Fit nugget + partial_sill × (1 − shape(distance / range)), by Cressie's (1985) weighted least squares.

        The shape is `"exponential"`, `"gaussian"`, `"matern32"`, `"wendland"` or `"spherical"`.
        """
        from scipy.optimize import least_squares  # slow to import

        check_choice("model", model, _CORRELATIONS)
        if len(self.table) < 3:
            raise JaxfrkError("A variogram model needs three lags. Raise `lags` or `cutoff`.")
        distance, found, pairs = self.table.to_numpy(float).T
        units = np.array([found.max(), found.max(), distance.max()])

        def misfit(scaled: np.ndarray) -> np.ndarray:
            nugget, sill, scale = scaled * units
            return np.sqrt(pairs) * (
                found / np.asarray(nugget + sill * (1 - _CORRELATIONS[model](distance / scale))) - 1
            )

        with jax.enable_x64(True):
            fits = [least_squares(misfit, [0.2, 0.8, start], bounds=(1e-9, 1e3)) for start in (0.1, 0.4, 1.5)]
        return pd.Series(min(fits, key=lambda fit: fit.cost).x * units, ["nugget", "partial_sill", "range"], name=model)

    def curve(self, distance: np.ndarray, model: str = "exponential") -> np.ndarray:
        """Return the semivariance of a fitted model."""
        nugget, sill, scale = self.fit(model)
        return np.asarray(nugget + sill * (1 - _CORRELATIONS[model](distance / scale)))


@reading_tables()
def variogram(
    formula: str,
    data: Table,
    coords: Coords = None,
    *,
    manifold: Manifold = None,
    lags: int = 15,
    cutoff: float | None = None,
    robust: bool = True,
    direction: Direction = None,
    tolerance: float = TOLERANCE,
) -> Variogram:
    """Compute the semivariogram of the residuals of a least-squares trend. A polygon counts as its centroid.

    Args:
        formula: The response and the trend, as in `fit`.
        data: The measurements, as in `fit`, but one table.
        coords: The columns that locate each row, as in `fit`.
        manifold: The line, the plane or the sphere, as in `fit`.
        lags: The number of equal bins.
        cutoff: The longest distance; by default a third of the data's diameter, or of its length in the `direction`.
            On the sphere it is in km.
        robust: Use the estimator of Cressie and Hawkins (1980), which resists outliers, or else the classical one.
        direction: Use only the pairs that lie this way from each other. It is an angle on the map, in degrees
            anticlockwise from east; the name of a coordinate, such as `"z"` for down the hole; or a vector.
        tolerance: How many degrees a pair may lie off that direction.
    """
    if not (isinstance(lags, numbers.Integral) and lags > 0):
        raise JaxfrkError(f"`lags` must be a positive integer; got {lags!r}.")
    if not (cutoff is None or (isinstance(cutoff, numbers.Real) and 0 < float(cutoff) < math.inf)):
        raise JaxfrkError(f"`cutoff` must be a positive distance; got {cutoff!r}.")
    reading = Reading(formula, coords)
    tables = {"the data": reading.without_codes(as_table(data, used=reading.columns), Sign.DIGITS)}
    frame = Frame.choose(tables, coords, manifold)
    with jax.enable_x64(True):
        sample = learn(evaluate(formula, tables, describe_datasets(tables, None, "mean"), frame, None))[1]
    values = residuals(sample.less_offset(sample.response), sample.covariates)
    return _binned(sample.anchors, values, frame.manifold, lags, cutoff, robust, _cone(direction, tolerance, frame))


def of_fit(fit: Fit, direction: Direction = None) -> Variogram:
    """Compute the variogram of the rows that a fit holds, with the defaults of `variogram`."""
    data, frame = jax.device_get(fit._stored.data), fit._stored.frame
    if (
        fit._stored.estimate.model.family is not None
        or data.footprints is not None
        or data.coords.shape[1] > len(frame.coords)
    ):
        raise JaxfrkError("This takes Gaussian points of one variable and time. Use `jaxfrk.variogram` on a table.")
    values = residuals(data.less_offset, data.covariates)
    return _binned(data.places, values, frame.manifold, 15, None, True, _cone(direction, TOLERANCE, frame))


def _cone(direction: Direction, tolerance: float, frame: Frame) -> Cone | None:
    """Read the options `direction` and `tolerance`."""
    if direction is None:
        return None
    if not (isinstance(tolerance, numbers.Real) and 0 < tolerance <= 90):
        raise JaxfrkError(f"`tolerance` must be an angle above 0 and at most 90 degrees; got {tolerance!r}.")
    along, vector = dict(zip(frame.coords, np.eye(len(frame.coords)), strict=True)), np.asarray(direction)
    if isinstance(direction, str) and direction in along:
        vector = along[direction]
    elif isinstance(direction, numbers.Real) and len(along) > 1 and math.isfinite(direction):
        east, north = (along[name] for name in east_first(frame.coords)[:2])
        vector = math.cos(math.radians(direction)) * east + math.sin(math.radians(direction)) * north
    if vector.dtype.kind not in "iuf" or vector.shape != (len(along),) or not 0 < np.linalg.norm(vector) < math.inf:
        raise JaxfrkError(
            f"`direction` takes an angle on a map in degrees, one of {listing(along, 20)}, or a vector with a number"
            f" for each of those; got {direction!r}."
        )
    return Cone(vector / np.linalg.norm(vector), math.radians(tolerance))


def _binned(
    points: np.ndarray, values: np.ndarray, space: Any, lags: int, cutoff: float | None, robust: bool, cone: Cone | None
) -> Variogram:
    with jax.enable_x64(True):
        if cutoff is None and cone is not None and not space.spherical:
            cutoff = np.ptp(points @ cone.axis) / 3
        if not cutoff:
            far = points[space.distance(points[np.lexsort(points.T)[:1]], points).argmax()]
            cutoff = space.distance(far[None], points).max() / 3
        binned = semivariance(points, values, space, cutoff, int(lags), robust, cone)
        if not len(binned.pairs):
            remedy = "Raise `cutoff`." if cone is None else "Raise `cutoff` or `tolerance`, or change the `direction`."
            raise JaxfrkError(f"No two sites are within {cutoff:g} of each other. {remedy}")
        return Variogram(pd.DataFrame(binned._asdict()), intercept(points, values, space))
