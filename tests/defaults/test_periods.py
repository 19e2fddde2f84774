"""A field for each period."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxfrk
from jaxfrk import JaxfrkError, core
from jaxfrk.defaults.posing import pose
from jaxfrk.defaults.problem import Choices
from jaxfrk.encoding.training import Reading, encode
from jaxfrk.linalg.static import replaced
from jaxfrk.priors.serial import KINDS
from tests import oracle
from tests.surveys import HAULS, NEW, XY, fit, hauls


def changing(table):
    return table.field + 0.7 * np.sin(4 * table.y + 0.6 * table.year)


TABLE = HAULS.assign(z=changing(HAULS) + HAULS.z - HAULS.field - HAULS.effects)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_years_with_and_without_data_match_the_dense_oracle(kind):
    fitted = fit("z ~ 1", TABLE, time="year", dynamics=kind, std=0.3)
    assert np.std(fitted.predict(NEW)["mean"] - changing(NEW)) < 0.2
    new = NEW[:21].assign(year=np.resize(np.arange(2000, 2007), 21))
    (first, *others), (serial, *priors), times = (
        fitted.model.basis.parts,
        fitted.model.prior.priors,
        tuple(range(-1, 6)),
    )
    basis = replaced(fitted.model.basis, parts=(replaced(first, basis=replaced(first.basis, times=times)), *others))
    model = replaced(fitted.model, basis=basis, prior=core.Blocks((replaced(serial, times=times), *priors)))
    mean, covariance = oracle.kriging(model, fitted.data, np.c_[new.x, new.y, new.year - 2001], np.ones((21, 1)))
    assert_allclose(fitted.predict(new)[["mean", "sd"]].T, [mean, covariance.diagonal() ** 0.5], rtol=1e-7)
    sums = 1.0 * (new.year.to_numpy() == np.arange(2000, 2007)[:, None])
    assert_allclose(fitted.total(new, 1, "year").sd ** 2, np.diagonal(sums @ covariance @ sums.T), rtol=1e-7)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The chains cannot be trusted")
def test_the_sampler_fills_a_missing_year_as_the_approximation_does():
    table = TABLE.assign(z=np.random.default_rng(0).poisson(np.exp(1 + changing(TABLE))))
    options = {"family": "poisson", "time": "year", "dynamics": "ar1"}
    cells, fits = NEW[["x", "y"]], (fit("z ~ 1", table, method=x, **options) for x in ("auto", core.NUTS(2, 100, 200)))
    quick, sampled = (each.total(cells, 1, "year", times=[2002, 2003]) for each in fits)
    assert_allclose(sampled["mean"], quick["mean"], rtol=0.08)
    assert_allclose(sampled.sd[2002], quick.sd[2002], rtol=0.2)
    assert 1 < sampled.sd[2003] / quick.sd[2003] < 2  # the sampler does not take the year's variance as known
    assert quick.sd[2003] > 2 * quick.sd[2002]


def test_a_period_is_as_fine_as_its_own_rows_alone():
    table = hauls(1200)
    alone = pose(encode({0: table[table.year == 2001]}, Reading("z ~ 1", XY)), Choices(neighbours=0)).model.basis
    together = pose(encode({0: table}, Reading("z ~ 1", XY, time="year")), Choices(dynamics="ar1")).model.basis
    each, lasting = together.parts[0].basis.space, together.parts[1].basis
    assert lasting.spacing[0] <= each.spacing[0] < 1.2 * alone.spacing[0]


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (TABLE, {}, "without `time` does not work with `dynamics`"),
        (TABLE.assign(day=pd.date_range("2020", periods=400)), {"time": "day"}, "most times have fewer than 3 places"),
    ],
)
def test_a_mistake_is_named(table, options, message):
    with pytest.raises(JaxfrkError, match=re.escape(message)):
        jaxfrk.fit("z ~ 1", table, XY, dynamics="ar1", **options)
