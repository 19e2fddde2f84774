import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose
from scipy import stats

import jaxfrk
from jaxfrk import JaxfrkError
from jaxfrk.encoding.formulas.formula import parse
from jaxfrk.encoding.formulas.inverse import inverse_of
from tests.problems import survey

XY, TABLE, NEW = ("x", "y"), survey().eval("zinc = exp(z)"), survey(12, seed=1).eval("zinc = exp(z)")
SHARES = pd.DataFrame({"p": [0.1, 0.35, 0.8], "q": [1.0, 2.0, 3.0]})


@pytest.fixture(scope="module")
def of_logs():
    return jaxfrk.fit("np.log(zinc) ~ depth + soil", TABLE, XY)


def undoing(left):
    values, memory = parse(f"{left} ~ 1")[0].learn(SHARES)
    return inverse_of(f"{left} ~ 1", memory, {"p": [0.1, 0.8]}), values[:, 0]


@pytest.mark.parametrize(
    "left",
    [
        *"p log(p) np.log10(p+1) log1p(p) log2(2*p) sqrt(p) cbrt(p) p**2 p**3 power(p,0.3) -log10(p) 5-p/2".split(),
        *"(p**0.5-1)/0.5 log(p/(1-p)) arcsin(sqrt(p)) scale(log(p)) center(p) I(p*np.pi) log(p/(100-p))".split(),
    ],
)
def test_a_left_side_is_undone(left):
    inverse, values = undoing(left)
    assert_allclose(inverse(values), SHARES.p)
    assert inverse.is_decreasing == (values[0] > values[1])


@pytest.mark.parametrize("left", ["abs(p)", "1/p", "p**-1", "I(p/q)", "sin(p)", "(p-0.5)**2", "exp(p)", "I(p*p)"])
def test_one_that_cannot_be_is_refused(left):
    with pytest.raises(JaxfrkError, match=r"cannot be undone, since.*family"):
        undoing(left)


@pytest.mark.parametrize("target", ["mean", "observation"])
def test_points_are_log_normal(of_logs, target):
    logs, found = of_logs.predict(NEW, target), of_logs.predict(NEW, target, scale="data", exceed=600)
    exact = stats.lognorm(logs.sd, scale=np.exp(logs["mean"]))
    assert_allclose(found.T, [exact.mean(), exact.std(), exact.ppf(0.025), exact.isf(0.025), exact.sf(600)], 1e-7, 1e-9)
    assert_allclose(of_logs.simulate(NEW, 2, target, scale="data"), np.exp(of_logs.simulate(NEW, 2, target)))


def test_a_total_undoes_each_cell_before_it_adds_them(of_logs):
    found, each = of_logs.total(NEW, 2, scale="data"), of_logs.predict(NEW, scale="data")
    draws = 2 * np.exp(of_logs.simulate(NEW, 4000)).sum()
    assert_allclose(found["mean"], 2 * each["mean"].sum())
    assert_allclose(found[["sd", "lower", "upper"]].iloc[0], [draws.std(), *draws.quantile([0.025, 0.975])], rtol=0.06)


def test_scores_are_of_the_column(of_logs):
    errors = NEW.zinc - of_logs.predict(NEW, "observation", scale="data")["mean"]
    assert pytest.approx(errors.abs().mean()) == of_logs.score(NEW, scale="data").MAE


@pytest.mark.slow
def test_a_region_is_the_mean_of_its_undone_points(of_logs):
    region = {"geometry": [shapely.box(0.1, 0.1, 0.7, 0.7)], "depth": [2.0], "soil": ["clay"]}
    points = pd.DataFrame(np.mgrid[0.115:0.7:0.03, 0.115:0.7:0.03].reshape(2, -1).T, columns=XY)
    expected = of_logs.predict(points.assign(depth=2.0, soil="clay"), scale="data")["mean"].mean()
    assert of_logs.predict(region, scale="data")["mean"].item() == pytest.approx(expected, rel=0.01)
    assert of_logs.simulate(region, 500, scale="data").mean(axis=None) == pytest.approx(expected, rel=0.02)
    assert np.exp(of_logs.predict(region)["mean"].item()) < 0.96 * expected


@pytest.mark.slow
def test_censored_logs_and_several_variables_are_undone_too():
    table = TABLE.assign(low=TABLE.zinc < 300, zinc=TABLE.zinc.clip(300))
    fit = jaxfrk.fit("log(zinc) ~ 1", table, XY, censored="low")
    logs = fit.predict(NEW, "observation")
    assert_allclose(fit.predict(NEW, "observation", scale="data")["mean"], np.exp(logs["mean"] + logs.sd**2 / 2))
    joint = jaxfrk.fit(["log(zinc) ~ 1", "depth ~ 1"], TABLE, XY)
    undone, plain = (joint.simulate(NEW, 3, scale=scale) for scale in ("data", "model"))
    assert_allclose(undone, np.hstack([np.exp(plain["zinc"]), plain["depth"]]))
    blocks = joint.simulate(NEW[:2], 400, scale="data", block=0.1).T.groupby(level=0, sort=False).mean().T
    assert_allclose(blocks, joint.predict(NEW[:2], scale="data", block=0.1).xs("mean", axis=1, level=1), rtol=0.08)
