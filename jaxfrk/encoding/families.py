"""Families by name, and the checks on their measurements."""

from collections.abc import Callable

import jax
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxfrk.encoding.columns import check_choice, rows
from jaxfrk.errors import JaxfrkError, explaining
from jaxfrk.families.abstract import Family
from jaxfrk.families.beta import Beta
from jaxfrk.families.binomial import Binomial
from jaxfrk.families.box_cox import BoxCox
from jaxfrk.families.gamma import Gamma
from jaxfrk.families.hurdle import Hurdle
from jaxfrk.families.inverse_gaussian import InverseGaussian
from jaxfrk.families.links import POSITIVE_LINKS, PROBABILITY_LINKS, Link
from jaxfrk.families.lognormal import LogNormal
from jaxfrk.families.negative_binomial import NegativeBinomial
from jaxfrk.families.normal import Normal
from jaxfrk.families.poisson import Poisson
from jaxfrk.families.student_t import StudentT
from jaxfrk.families.tweedie import Tweedie
from jaxfrk.families.zero_inflated import ZeroInflatedNegativeBinomial, ZeroInflatedPoisson
from jaxfrk.linalg.static import replaced

FAMILIES: dict[str, Callable[..., Family]] = {
    "gaussian": Normal,
    "bernoulli": Binomial,
    "binomial": Binomial,
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
    "gamma": Gamma,
    "inverse_gaussian": InverseGaussian,
    "lognormal": LogNormal,
    "box_cox": BoxCox,
    "tweedie": Tweedie,
    "hurdle_gamma": lambda: Hurdle(Gamma(None), link=Link("log")),
    "hurdle_lognormal": lambda: Hurdle(LogNormal(None), link=Link("log")),
    "zero_inflated_poisson": ZeroInflatedPoisson,
    "zero_inflated_negative_binomial": ZeroInflatedNegativeBinomial,
    "student_t": StudentT,
    "beta": Beta,
}


def choose_family(family: str | Family, link: str | None, trials: str | None, exposure: str | None) -> Family | None:
    """Return the family, or None for Gaussian data with the identity link."""
    if not isinstance(family, Family):
        check_choice("family", family, FAMILIES)
    chosen = family if isinstance(family, Family) else FAMILIES[family]()
    if link is not None:
        check_choice("link", link, chosen.links or [*POSITIVE_LINKS, *PROBABILITY_LINKS])
        chosen = replaced(chosen, link=Link(link))
    plain, binomial = family == "gaussian" and chosen.link.name == "identity", isinstance(chosen, Binomial)
    if family == "binomial" and trials is None:
        raise JaxfrkError("The binomial family needs `trials`, the name of a column. For 0 and 1, use 'bernoulli'.")
    if trials is not None and (exposure is not None or family == "bernoulli" or (chosen.links and not binomial)):
        raise JaxfrkError("`trials` belongs to family='binomial'. For counts without an upper limit, use `exposure`.")
    if exposure is not None and (plain or binomial or isinstance(chosen, Beta)):
        raise JaxfrkError("`exposure` multiplies the mean of a count or an amount. Choose a family such as 'poisson'.")
    if not isinstance(trials or exposure or "", str):
        raise JaxfrkError("`trials` and `exposure` take the name of a column.")
    with explaining("The family's parameters must be numbers."):
        return None if plain else jax.tree.map(lambda leaf: np.asarray(leaf, float), chosen)


def check_sizes(column: pd.Series, family: Family) -> NDArray[np.floating]:
    """Return a typed column of trials or exposures."""
    size = column.to_numpy(float)
    _refuse(size <= 0, column.index, f"Column {column.name!r} is not positive", "Correct or remove those rows.")
    if isinstance(family, Binomial):
        _refuse(size % 1 != 0, column.index, f"Column {column.name!r} is fractional", "Trials are whole numbers.")
    return size


def check_response(family: Family, response: np.ndarray, size: np.ndarray, name: str, index: pd.Index) -> None:
    """Raise unless the family can have given these values."""
    subject = f"The response {name!r}"
    if family.counts:
        _refuse(response < 0, index, f"{subject} is negative", "Correct those counts, or leave them empty.")
        _refuse(response % 1 != 0, index, f"{subject} is fractional", "Give counts, and not rates or proportions.")
    elif isinstance(family, Beta):
        remedy = "Give proportions. For exact zeros or ones, put in a limit near them and mark it as `censored`."
        _refuse((response <= 0) | (response >= 1), index, f"{subject} is not strictly between 0 and 1", remedy)
    elif family.exact_zeros:
        _refuse(response < 0, index, f"{subject} is negative", "Correct those amounts, or leave them empty.")
    elif family.positive:
        zeros = "For amounts with exact zeros, use family='tweedie', or a hurdle: 'hurdle_gamma' or 'hurdle_lognormal'."
        remedy = zeros if response.min() == 0 else "Remove those rows, or choose another family."
        _refuse(response <= 0, index, f"{subject} is not positive", remedy)
    if isinstance(family, Binomial):
        limit = "1" if np.all(size == 1) else "the number of trials"
        _refuse(response > size, index, f"{subject} is above {limit}", "Correct it, or check `family` and `trials`.")


def check_events(family: Family, response: np.ndarray, size: np.ndarray, name: str) -> None:
    """Raise unless they leave something to map."""
    subject = f"The response {name!r}"
    if isinstance(family, Binomial) and np.all(response == size):
        raise JaxfrkError(f"{subject} is a success in every trial, so there is nothing to map.")
    if not response.any():
        raise JaxfrkError(f"{subject} is zero in every row, so there is nothing to map.")
    if family.link.name != "identity" and not family.positive and family.links and response.mean() <= 0:
        raise JaxfrkError(f"{subject} has a negative mean, which the {family.link.name} link cannot give.")


def _refuse(wrong: NDArray[np.bool_], index: pd.Index, cause: str, remedy: str) -> None:
    if wrong.any():
        raise JaxfrkError(f"{cause} in {rows(index[wrong])}. {remedy}")
