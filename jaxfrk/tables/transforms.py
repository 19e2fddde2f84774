"""The functions that a formula may call. Each treats every row alike, given what it learnt in training."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from formulaic.materializers.types import FactorValues
from formulaic.transforms import TRANSFORMS

from jaxfrk.errors import warn

NUMPY = (
    "abs arccos arcsin arctan arctan2 cbrt ceil clip cos deg2rad exp expm1 floor hypot log log10 log1p log2"
    " maximum minimum power radians sign sin sqrt square tan tanh where"
).split()
ELEMENTWISE: dict[str, Callable[..., Any]] = {
    prefix + name: getattr(np, name) for name in NUMPY for prefix in ("", "np.")
}
CONTRASTS = {
    f"contr.{name}": getattr(TRANSFORMS["contr"], name) for name in ("diff", "helmert", "poly", "sum", "treatment")
}
CONSTANTS = {"np.pi": np.pi, "np.e": np.e} | CONTRASTS
# These take a column, and then constants.
PLAIN = {name: TRANSFORMS[name] for name in ("C", "I")}
STATEFUL = {name: TRANSFORMS[name] for name in ("bs", "cc", "center", "cr", "poly", "scale", "standardize")}

_STEP = 1e-5  # of a spline's range, for its slope at the ends


def learning(name: str, label: str, state: dict[str, Any], values: Any, *arguments: Any, **options: Any) -> Any:
    """Apply a transform that keeps what it learns in `state`. Warnings call it by its `label`."""
    function = STATEFUL[name]
    if name not in ("bs", "cc", "cr"):
        return function(values, *arguments, **options, _state=state)
    options = dict(inspect.signature(function).bind(values, *arguments, **options).arguments)
    x, extends = np.asarray(options.pop("x"), float), "extrapolation" not in options and name != "cc"

    def at(x: np.ndarray) -> Any:
        return function(x, **({"extrapolation": "clip"} if extends else {}) | options, _state=state)

    columns = at(x)
    if extends:
        _extend(columns, at, x, state["lower_bound"], state["upper_bound"], label)
    if name == "bs" or state["constraints"] is not None:
        return columns
    return FactorValues(columns, spans_intercept=True, drop_field=1)  # its columns sum to one


def _extend(
    columns: dict[int, np.ndarray], at: Callable[[np.ndarray], Any], x: np.ndarray, low: float, high: float, label: str
) -> None:
    """Continue clipped columns along their tangents."""
    below, above, step = np.minimum(x - low, 0), np.maximum(x - high, 0), _STEP * (high - low)
    if not (beyond := np.count_nonzero((below < 0) | (above > 0))):
        return
    warn(
        f"{label} covers {low:g} to {high:g}, and {beyond:,} of {len(x):,} values lie beyond. There it continues as a"
        " straight line."
    )
    for field, near in at(np.r_[low + step * np.arange(3), high - step * np.arange(3)]).items():
        inwards = near.reshape(2, 3) @ [-3, 4, -1] / (2 * step)
        columns[field] = columns[field] + below * inwards[0] - above * inwards[1]
