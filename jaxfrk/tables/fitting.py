"""From a table and a formula to a fitted model."""

import math
import numbers
from collections.abc import Callable, Collection, Sequence

import jax

from jaxfrk.basis.abstract import AbstractBasis
from jaxfrk.errors import JaxfrkError, warn
from jaxfrk.inference.em import EM
from jaxfrk.inference.estimate import estimate_in_stages
from jaxfrk.inference.loop import AbstractMethod, Status
from jaxfrk.inference.mle import MLE
from jaxfrk.priors.abstract import AbstractPrior
from jaxfrk.tables.columns import Table, listing
from jaxfrk.tables.defaults import default_model
from jaxfrk.tables.encoding import learn_encoding
from jaxfrk.tables.fitted import Fit
from jaxfrk.tables.nugget import divide_nugget

_METHODS = {"auto": MLE(), "mle": MLE(), "em": EM()}
_MANIFOLDS = {"line": 1, "plane": 2}


def fit(
    formula: str,
    data: Table,
    coords: str | Sequence[str],
    *,
    std: str | None = None,
    resolution: float = 1.0,
    family: str = "gaussian",
    link: str | None = None,
    method: str | AbstractMethod = "auto",
    manifold: str | None = None,
    basis: AbstractBasis | None = None,
    prior: AbstractPrior | None = None,
    seed: int = 0,
    progress: Callable[[str], None] | None = None,
) -> Fit:
    """Fit a spatial model to measurements at points.

    Args:
        formula: The response and the trend, such as `"np.log(zinc) ~ np.sqrt(dist)"`. Its left side is
            the scale of the predictions.
        data: A DataFrame, or a dict of columns. Incomplete rows are left out, with a warning.
        coords: The one, two or three columns that locate each row.
        std: A column of known measurement errors, as standard deviations on the scale of the left side.
        resolution: Divides the width of the default basis's cells: 2 is finer and slower, 0.5 coarser.
        family: `"gaussian"`.
        link: `"identity"`.
        method: `"auto"` or `"mle"` for gradient steps, `"em"`, or an `MLE` or `EM` object.
        manifold: `"line"` or `"plane"`. The default follows the number of coordinates.
        basis: Replaces the default basis.
        prior: Replaces the default prior on the coefficients of `basis`, and gives its starting values.
        seed: The default seed of `Fit.simulate`. The fit itself is deterministic.
        progress: Called with a line of text as the work advances; `print` will do.

    Raises:
        JaxfrkError: The input cannot be used, or the model would not fit in memory.
    """
    coords = (coords,) if isinstance(coords, str) else tuple(coords)
    _check_options(coords, resolution, family, link, manifold, seed)
    if not isinstance(method, AbstractMethod):
        _check_choice("method", method, _METHODS)
        method = _METHODS[method]
    report = progress or (lambda _: None)

    encoding, arrays = learn_encoding(formula, data, coords, std)
    model = default_model(arrays, resolution, basis, prior)
    report(f"Fitting {model.basis.size:,} basis functions to {len(arrays.response):,} rows")
    from threadpoolctl import threadpool_limits  # not at the top: importing it sets an environment variable

    # XLA already spreads the work over the cores, and idle BLAS threads spin against it.
    with jax.enable_x64(True), threadpool_limits(1, "blas"):
        result = estimate_in_stages(
            model, arrays, method, lambda steps, value: report(f"Step {steps}: log-likelihood {value:,.2f}")
        )
        result = divide_nugget(jax.device_get(result), arrays)

    if result.status == Status.NOT_FINITE:
        raise JaxfrkError(
            "The likelihood is not finite at the starting values. Look for extreme values in the response and in"
            " `std`, or check the parameters of `prior`."
        )
    if result.status != Status.CONVERGED:
        cause = "it reached its limit" if result.status == Status.MAX_STEPS else "no further step improved it"
        warn(
            f"The fit did not converge: after {result.steps} steps {cause}. It holds the best parameters found."
            " Try another `resolution` or `method`."
        )
    return Fit(encoding, arrays, result, type(method).__name__, int(seed))


def _check_options(
    coords: tuple[str, ...], resolution: float, family: str, link: str | None, manifold: str | None, seed: int
) -> None:
    if not 1 <= len(coords) <= 3 or len({name for name in coords if isinstance(name, str)}) < len(coords):
        raise JaxfrkError(f"`coords` needs one, two or three different column names; got {list(coords)}.")
    if not (isinstance(resolution, numbers.Real) and math.isfinite(resolution) and resolution > 0):
        raise JaxfrkError(f"`resolution` must be a positive number, such as 0.5 or 2; got {resolution!r}.")
    if not isinstance(seed, numbers.Integral):
        raise JaxfrkError(f"`seed` must be an integer; got {seed!r}.")
    _check_choice("family", family, ["gaussian"])
    _check_choice("link", link or "identity", ["identity"])
    if manifold is not None:
        _check_choice("manifold", manifold, _MANIFOLDS)
        if _MANIFOLDS[manifold] != len(coords):
            raise JaxfrkError(
                f"The {manifold} has {_MANIFOLDS[manifold]} coordinates, but `coords` names {len(coords)}."
            )


def _check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not (isinstance(value, str) and value in choices):
        raise JaxfrkError(f"The {name} {value!r} is not supported. Choose from {listing(choices)}.")
