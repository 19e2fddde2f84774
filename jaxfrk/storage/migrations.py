"""Rewriting the records of older model files whose keys have changed their meaning, and not just their number."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxfrk.basis.effects.additive import Additive
from jaxfrk.encoding.formulas.formula import as_once_fitted
from jaxfrk.models.axes import Axes

Keys = dict[str, Any]


def _smooth_at_knots(old: Keys) -> Keys:
    """Turn the `mixing` of |x − knot|³, 1 and x into the same functions' values and curvatures at the knots."""
    knots, mixing = np.asarray(old["knots"], float), np.asarray(old["mixing"], float)
    distances, dtype = np.abs(knots[:, None] - knots[None]), old["mixing"].dtype
    values, curvatures = np.column_stack([distances**3, knots**0, knots]) @ mixing, 6 * distances @ mixing[:-2]
    return {
        "ends": old["ends"],
        "knots": old["knots"],
        "values": values.astype(dtype),
        "curvatures": curvatures.astype(dtype),
    }


def _formula_as_fitted(old: Keys) -> Keys:
    return old | {"formula": as_once_fitted(old["formula"])}


def _scales_as_a_kernel(old: Keys) -> Keys:
    """Its `axes` was the number of coordinates that it read. A model now leaves out the inputs of effects itself."""
    return old | {"axes": None}


def _vecchia_with_axes(old: Keys) -> Keys:
    scales, terms = old["scales"], old["basis"].parts if isinstance(old["basis"], Additive) else ()
    effects = len(terms[1:])  # each of which has one input
    axes = Axes(scales.manifold, scales.timed, effects=effects)
    return {name: value for name, value in old.items() if name != "scales"} | {"kernel": scales, "axes": axes}


# For a version and a kind of record, what turns the keys of the version before into its own.
MIGRATIONS: dict[tuple[int, str], Callable[[Keys], Keys]] = {
    (4, "Smooth"): _smooth_at_knots,
    (4, "Scales"): _scales_as_a_kernel,
    (4, "Vecchia"): _vecchia_with_axes,
    (4, "Encoding"): _formula_as_fitted,
}
