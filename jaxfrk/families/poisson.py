"""Counts."""

from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array
from scipy import special

from jaxfrk.families.abstract import Family, distributions
from jaxfrk.families.links import POSITIVE_LINKS, Link, as_link


class Poisson(Family):
    """Counts whose mean and variance are the exposure times the rate."""

    link: Link = eqx.field(static=True, converter=as_link, kw_only=True, default="log")
    links: ClassVar[tuple[str, ...]] = POSITIVE_LINKS
    counts: ClassVar[bool] = True
    positive: ClassVar[bool] = True
    dispersed: ClassVar[bool] = False

    def distribution(self, mean: Array, size: Array) -> Any:
        return distributions().Poisson(mean * size, validate_args=False)

    def cdf(self, value: np.ndarray, mean: np.ndarray, size: np.ndarray) -> np.ndarray:
        return special.gammaincc(value + 1, mean * size)
