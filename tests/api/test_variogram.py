import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist

import jaxfrk
from jaxfrk.basis.splines import Splines
from tests import oracle

XY = "x", "y"


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    sites = rng.random((1500, 2))
    z = np.linalg.cholesky(oracle.matern(sites, sites, 0.5, 0.06) + 0.25 * np.eye(1500)) @ rng.normal(size=1500)
    return pd.DataFrame({"x": sites[:, 0], "y": sites[:, 1], "z": z})


@pytest.mark.parametrize("robust", [False, True])
def test_the_lags_follow_the_definition(table, robust):
    few = table[:200]
    pairs = pd.DataFrame({"distance": pdist(few[["x", "y"]]), "difference": pdist(few[["z"]])}).query("distance < 0.5")
    lags = pairs.groupby(pairs.distance // 0.1)
    count, power = lags.size(), 0.5 if robust else 2
    square = lags.difference.agg(lambda values: np.mean(values**power)) ** (2 / power)
    expected = lags.distance.mean(), square / (0.457 + 0.494 / count if robust else 1) / 2, count
    assert_allclose(jaxfrk.variogram("z ~ 1", few, XY, lags=5, cutoff=0.5, robust=robust).table.T, expected)


def test_a_model_and_the_error_are_recovered_despite_outliers(table):
    found = jaxfrk.variogram("z ~ 1", table, XY, cutoff=0.2)
    assert_allclose(found.fit("exponential"), [0.25, 1, 0.06], rtol=0.35)
    assert_allclose(found.error_variance, 0.25, rtol=0.35)
    spoilt = table.assign(z=table.z.mask(table.index < 5, 20))
    robust, classical = (jaxfrk.variogram("z ~ 1", spoilt, XY, cutoff=0.2, robust=r).table for r in (True, False))
    assert np.median(robust.semivariance / found.table.semivariance) < 1.2
    assert np.median(classical.semivariance / found.table.semivariance) > 1.8


@pytest.mark.slow
def test_a_fit_takes_its_error_from_the_variogram(table):
    fitted = jaxfrk.fit("z ~ 1", table, XY, std="variogram", basis=Splines.covering([0, 0], [1, 1], 0.25))
    added = fitted.predict(table[:3], "observation").sd ** 2 - fitted.predict(table[:3]).sd ** 2
    assert_allclose(added, jaxfrk.variogram("z ~ 1", table, XY).error_variance)


@pytest.mark.parametrize(("coords", "direction"), [(XY, 90), (XY, "y"), (XY, (0, -2)), (XY[::-1], 90)])
def test_a_direction_keeps_the_pairs_within_its_tolerance(table, coords, direction):
    some = table[:300]
    found = jaxfrk.variogram("z ~ 1", some, coords, direction=direction, tolerance=10, lags=1, cutoff=0.2, robust=False)
    across, distance = pdist(some[["x"]]), pdist(some[list(XY)])
    kept = (distance <= 0.2) & (across <= distance * np.sin(np.radians(10)))
    assert_allclose(found.table.iloc[0, 1:], [np.mean(pdist(some[["z"]])[kept] ** 2) / 2, kept.sum()])
