"""Warnings that only a fitted model can give: of outliers, of a bias, and of a threshold out of scale."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from jaxfrk.defaults.constant import CONSTANT
from jaxfrk.encoding.columns import rows
from jaxfrk.encoding.encoder import Encoding
from jaxfrk.encoding.formulas.formula import parse
from jaxfrk.encoding.groups import by_group
from jaxfrk.errors import JaxfrkError, warn
from jaxfrk.families.abstract import Family
from jaxfrk.fitting.local import scaled_variances
from jaxfrk.fitting.outcome import Groups, Outcome
from jaxfrk.fitting.outliers import is_gross
from jaxfrk.io.missing import far_values
from jaxfrk.linalg.static import replaced
from jaxfrk.results.predictive.distributions import Gaussian, Transformed
from jaxfrk.results.residuals import can_leave_out, left_out_rows, variable_numbers

_CERTAIN, _MATTERS = 4.0, 0.25  # for a bias: in standard errors, and in standard deviations of a residual
_FEWEST_ROWS = 5
_FAR = 3.0  # times the range of the data, for a threshold
_OVERSHOOT = 0.15  # of the data's total. An excess must also be twice that total's own standard error.
_LARGEST_LOG = 200.0


def inspected(outcome: Outcome) -> Outcome:
    """Warn of gross outliers and of a data set that sits above the others. Outliers are noted for the summary too."""
    if outcome.method == CONSTANT:
        return outcome
    if len(outcome.encoding.datasets) > 1 and can_leave_out(outcome) and outcome.amount is None:
        _check_bias(outcome)
    _check_overshoot(outcome)
    if not (found := "; ".join(_named_outliers(outcome))):
        return outcome
    family = outcome.estimate.model.family
    if family is None or not (family.counts or family.exact_zeros):  # a flock or one great haul is no surprise
        warn(
            f"{found}, far from what the other rows say. Such a value distorts the map and widens its intervals."
            f" Correct or remove it{', or fit with the family student_t' if family is None else ''}."
        )
    return replaced(outcome, notes=outcome.notes | {"Outliers": found})


def inspected_groups(groups: Groups) -> Groups:
    """Inspect the fit of each group, and name the group in any warning."""
    outcomes = {}
    with by_group() as about:
        for name, outcome in groups.outcomes.items():
            with about(name):
                outcomes[name] = outcome if isinstance(outcome, str) else inspected(outcome)
    return groups._replace(outcomes=outcomes)


def check_thresholds(thresholds: Sequence[float], outcome: Outcome, target: str, intervals: np.ndarray) -> None:
    """Warn of a threshold that seems to be on another scale than the predictions, whose `intervals` are given."""
    encoding, known = outcome.encoding, intervals.ravel()
    (left, _), name, family = parse(encoding.formula), encoding.response.names[0], outcome.estimate.model.family
    own = variable_numbers(outcome) == encoding.variable.number if encoding.variable else slice(None)
    response = np.asarray(outcome.data.response)[own]
    if family is not None and target == "latent":
        name, working = f"{name} on the {family.link.name} scale", outcome.estimate.posterior.working
        known = np.r_[known, np.quantile(np.asarray(working.response)[own], [0.05, 0.95])]
    else:
        sizes = 1 if outcome.data.size is None or target == "observation" else np.asarray(outcome.data.size)[own]
        known = np.r_[known, response / sizes]
    low, high = known.min(), known.max()
    for threshold in (each for each in thresholds if not low <= each <= high):
        converted = _converted(threshold, encoding) if left.columns != [encoding.response.names[0]] else np.nan
        if low <= converted <= high or abs(threshold - np.clip(threshold, low, high)) > _FAR * (high - low) > 0:
            hint = (
                f"For {left.columns[0]} = {threshold:g}, pass {converted:.6g}. Or pass scale='data'."
                if np.isfinite(converted)
                else "Check its units."
            )
            warn(
                f"The threshold {threshold:g} is compared with {name}, which runs from {low:.4g} to {high:.4g}. {hint}"
            )


def _converted(value: float, encoding: Encoding) -> float:
    """Return the formula's left side at a value of its one column, or NaN."""
    names = parse(encoding.formula)[0].columns
    try:
        return float(encoding.observed(pd.DataFrame({names[0]: [value]}))[0]) if len(names) == 1 else np.nan
    except JaxfrkError:
        return np.nan


def _named_outliers(outcome: Outcome) -> Iterator[str]:
    """Describe each variable's outliers by the first value, and by the labels of their rows."""
    own = outcome.amount or outcome
    marked, response = _outliers(own), np.asarray(own.data.response)
    if not marked.any():
        return
    # The amounts of a hurdle are its rows above zero.
    numbers = np.flatnonzero(np.asarray(outcome.data.response) > 0.5) if outcome.amount else np.arange(len(marked))
    variable = variable_numbers(outcome)
    for k, encoding in enumerate(outcome.encodings):
        if (chosen := marked & (variable[numbers] == k)).any():
            places = encoding.places(int(np.sum(variable == k)))
            named = places.index[places.isin(np.cumsum(variable == k)[numbers[chosen]] - 1).to_numpy()]
            yield f"{encoding.response.names[0]} is {response[chosen][0]:.6g} in {rows(named)}"


def _outliers(outcome: Outcome) -> np.ndarray:
    """Mark the measurements that lie far from all the others or, if Gaussian, far from what their neighbours say."""
    data, model, left_out = outcome.data, outcome.estimate.model, outcome.estimate.left_out
    response, variable = np.asarray(data.response, float), variable_numbers(outcome)
    marked = np.zeros(len(response), bool)
    if model.family is not None and model.family.outliers:
        return marked
    comparable = (np.arange(len(response)) < data.points) & (True if data.censored is None else data.censored == 0)
    for own in filter(np.any, (comparable & (variable == k) for k in range(len(outcome.encodings)))):
        marked[own] = far_values((response / (1 if data.size is None else data.size))[own])
    if left_out is None or model.family is not None:
        return marked
    errors, spread = response - left_out.mean, np.ptp(np.quantile(response, [0.05, 0.95]))
    standardised = errors / np.sqrt(left_out.variance + left_out.error)
    suspects = np.flatnonzero(is_gross(standardised) & (np.abs(errors) > spread))  # a smaller error harms no map
    if len(suspects) and model.local is not None:  # in a rough part of the map, errors may be as large
        with outcome.precision():
            standardised[suspects] = errors[suspects] / np.sqrt(scaled_variances(model, data, left_out, suspects))
    marked[suspects] |= is_gross(standardised)[suspects]
    return marked


def _check_overshoot(outcome: Outcome) -> None:
    """Warn if, under the log link, the leave-one-out means add up to clearly more than the data."""
    family, left_out, data = outcome.estimate.model.family, outcome.estimate.left_out, outcome.data
    if family is None or left_out is None or family.link.name != "log" or data.censored is not None:
        return
    known = np.isfinite(left_out.mean)
    response = np.asarray(data.response, float)[known]
    size = np.ones(len(response)) if data.size is None else np.asarray(data.size, float)[known]
    unit = 1.0  # the mean at a latent value of zero
    if type(family).expectation is not Family.expectation:
        with outcome.precision():
            unit = float(Transformed(Gaussian(np.zeros(1), np.zeros(1)), family, np.ones(1)).moments()[0][0])
    logs = np.minimum(left_out.mean + left_out.variance / 2, _LARGEST_LOG)[known]
    excess, total = unit * size @ np.exp(logs) - response.sum(), response.sum()
    if excess > max(_OVERSHOOT * total, 2 * np.linalg.norm(response - size * total / size.sum())):
        warn(
            f"Predicted from the other rows, the means add up to {1 + excess / total:.3g} times the data. Under the log"
            " link a patchy field overshoots wherever the data is thin. Pass link='soft' (--link soft)."
        )


def _check_bias(outcome: Outcome) -> None:
    """Warn if the leave-one-out residuals of one data set are clearly above or below those of the others."""
    places = outcome.encoding.places(len(outcome.data.response))
    places = places[places >= 0]
    residuals, owners = (
        left_out_rows(outcome).residual.to_numpy()[places],
        np.array([x[0] for x in places.index], object),
    )
    found = []
    for dataset in outcome.encoding.datasets:
        own, others = (
            residuals[np.isfinite(residuals) & part] for part in (owners == dataset.name, owners != dataset.name)
        )
        if min(len(own), len(others)) >= _FEWEST_ROWS:
            shift = own.mean() - others.mean()
            error = np.sqrt(own.var(ddof=1) / len(own) + others.var(ddof=1) / len(others))
            found += [(abs(own.mean()), shift, dataset.name)] * bool(abs(shift) > max(_CERTAIN * error, _MATTERS))
    if found:
        _, shift, name = max(found, key=lambda each: each[0])
        others_named = " and ".join(repr(each.name) for each in outcome.encoding.datasets if each.name != name)
        warn(
            f"Data set {name!r} sits {'above' if shift > 0 else 'below'} {others_named} at the same places, as with a"
            " biased instrument. The fit takes that for error. To estimate it, add the term `dataset` to the formula."
        )
