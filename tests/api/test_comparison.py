import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import jaxfrk
from jaxfrk import JaxfrkError
from tests.problems import survey
from tests.surveys import hauls

XY, TABLE, FORMULA = ("x", "y"), survey(), "z ~ depth + soil"
NO_FIELD = {"basis": "none", "neighbours": 0}
DESIGN = np.column_stack([np.ones(120), TABLE.depth, TABLE.soil == "loam", TABLE.soil == "sand"])


@pytest.fixture(scope="module")
def flat():
    return jaxfrk.fit(FORMULA, TABLE, XY, **NO_FIELD)


def test_the_model_with_no_field_is_least_squares(flat, tmp_path):
    beta, (squares,), *_ = np.linalg.lstsq(DESIGN, TABLE.z)
    se = np.sqrt(squares / 120 * np.diag(np.linalg.inv(DESIGN.T @ DESIGN)))
    assert_allclose(flat.coefficients, np.column_stack([beta, se]), rtol=1e-3)
    assert flat.aic == pytest.approx(120 * (np.log(2 * np.pi * squares / 120) + 1) + 2 * 5, abs=1e-3)
    flat.save(tmp_path / "model")
    assert_allclose(jaxfrk.load(tmp_path / "model").predict(TABLE)["mean"], DESIGN @ beta)
    assert "no field" in flat.summary()
    with pytest.raises(JaxfrkError, match="no field does not work with `warp`"):
        jaxfrk.fit(FORMULA, TABLE, XY, warp="auto", **NO_FIELD)


def test_fits_are_ranked_by_their_leave_one_out_densities(fitted, flat):
    found = jaxfrk.compare({"flat": flat, "field": fitted})
    densities = [stats.norm.logpdf(TABLE.z, *fit.residuals()[["mean", "sd"]].to_numpy().T) for fit in (fitted, flat)]
    differences = densities[1] - densities[0]
    assert list(found.index) == ["field", "flat"]
    assert_allclose(found.log_score, np.sum(densities, axis=1))
    assert_allclose(found.loc["flat", ["difference", "se"]], [differences.sum(), stats.sem(differences) * 120])
    assert_allclose(found.AIC, [fitted.aic, flat.aic])
    assert f"CRPS {found.CRPS['field']:.2f}" in fitted.summary()


def test_a_transform_and_the_order_of_the_rows_are_allowed_for(flat):
    scaled = jaxfrk.fit("z * 1000 ~ depth + soil", TABLE[::-1], XY, **NO_FIELD)
    logs = jaxfrk.fit("log(z) ~ depth + soil", TABLE, XY, **NO_FIELD)
    found, left_out = jaxfrk.compare({"plain": flat, "scaled": scaled, "logs": logs}), logs.residuals()
    assert_allclose(found.loc["scaled", ["log_score", "CRPS", "AIC"]], found.loc["plain", ["log_score", "CRPS", "AIC"]])
    expected = stats.lognorm.logpdf(TABLE.z, left_out.sd, scale=np.exp(left_out["mean"])).sum()
    assert_allclose(found.loc["logs", ["log_score", "AIC"]], [expected, logs.aic + 2 * np.log(TABLE.z).sum()])


@pytest.mark.parametrize("table", [TABLE[1:], survey(seed=1)])
def test_fits_of_different_rows_are_refused(flat, table):
    with pytest.raises(JaxfrkError, match="'other' and 'flat' have different rows"):
        jaxfrk.compare({"flat": flat, "other": jaxfrk.fit(FORMULA, table, XY, **NO_FIELD)})


def test_contrasts_use_the_covariance_of_the_coefficients(flat):
    weights = np.array([0, 0, -1, 1])
    variance = flat.parameters.estimate.item() * weights @ np.linalg.inv(DESIGN.T @ DESIGN) @ weights
    estimate = weights @ flat.coefficients.estimate
    found = flat.contrast({"soil[T.sand]": 1, "soil[T.loam]": -1}, level=0.9)
    wald = stats.norm(estimate, variance**0.5)
    assert list(found.index) == ["soil[T.sand] - soil[T.loam]"]
    assert_allclose(found.iloc[0], [estimate, wald.std(), *wald.interval(0.9), 2 * wald.cdf(0)], rtol=1e-6)
    assert_allclose(flat.contrast()[["estimate", "se"]], flat.coefficients)
    assert list(flat.contrast({"a": {"depth": 2}, "b": {"depth": 1}}).index) == ["a", "b"]
    with pytest.raises(JaxfrkError, match=r"no coefficient 'soil\[sand\]'. Did you mean 'soil\[T.sand\]'"):
        flat.contrast({"soil[sand]": 1})


def test_random_effects_are_those_of_a_mixed_model_and_may_be_left_out():
    table = TABLE.assign(boat=np.arange(120) % 8).eval("z = z + 0.3 * boat")
    fit = jaxfrk.fit("z ~ depth + (1 | boat)", table, XY, **NO_FIELD)
    (error, variance), boats = fit.parameters.estimate, np.eye(8)[table.boat]
    columns = np.column_stack([DESIGN[:, :2], boats])
    covariance = np.linalg.inv(columns.T @ columns / error + np.diag([0, 0, *[1 / variance] * 8]))
    expected = np.column_stack([covariance @ columns.T @ table.z / error, np.sqrt(np.diag(covariance))])[2:]
    assert_allclose(fit.random_effects.loc["boat"], expected, rtol=1e-6)
    new, at = table[:3].drop(columns="boat"), DESIGN[:3, :2]
    average = np.column_stack([at @ fit.coefficients.estimate, np.sqrt(np.diag(at @ covariance[:2, :2] @ at.T))])
    assert_allclose(fit.predict(new)[["mean", "sd"]], average, rtol=1e-6)
    assert_allclose(fit.predict(new, "observation"), fit.predict(new.assign(boat="new"), "observation"))
    assert_allclose(fit.predict_grid(2, constants={"depth": at[0, 1]})["mean"], average[0, 0])
    with pytest.raises(JaxfrkError, match=r"'deep'.*reads 'depth', 'boat'"):
        fit.predict_grid(2, constants={"deep": 1})


@pytest.mark.slow
def test_presences_with_no_field_are_a_logistic_regression():
    table = TABLE.assign(seen=np.random.default_rng(0).random(120) < special.expit(TABLE.depth - 2.5))
    fits = {terms: jaxfrk.fit(f"seen ~ {terms}", table, XY, family="bernoulli", **NO_FIELD) for terms in ("1", "depth")}
    signed = DESIGN[:, :2] * (2 * table.seen.to_numpy()[:, None] - 1)
    best = optimize.minimize(lambda beta: -special.log_expit(signed @ beta).sum(), [0, 0])
    assert_allclose(fits["depth"].coefficients.estimate, best.x, atol=0.1)
    assert fits["depth"].aic == pytest.approx(2 * best.fun + 4, abs=0.05)
    found, chance = jaxfrk.compare(fits).loc["depth"], fits["depth"].residuals()["mean"]
    assert found.log_score == pytest.approx(stats.bernoulli.logpmf(table.seen, chance).sum(), abs=0.01)
    assert pytest.approx(np.mean((table.seen - chance) ** 2)) == found.CRPS


@pytest.mark.slow
def test_a_hurdle_compares_with_tweedie_and_not_with_a_density():
    table, families = hauls(200), ["tweedie", "hurdle_gamma", "gaussian"]
    fits = {name: jaxfrk.fit("catch ~ 1", table, XY, family=name, **NO_FIELD) for name in families}
    with pytest.raises(JaxfrkError, match="probabilities"):
        jaxfrk.compare(fits)
    found = jaxfrk.compare({name: fits[name] for name in families[:2]})
    assert_allclose(found.log_score, -found.AIC / 2, atol=2)
    in_sample = pd.Series({name: fits[name].score(table).CRPS for name in found.index})
    assert_allclose(found.CRPS, in_sample, rtol=0.04)
    amounts = fits["hurdle_gamma"].contrast({("amount", "Intercept"): 1})
    assert amounts.estimate.item() == pytest.approx(np.log(table.catch[table.catch > 0].mean()), abs=0.03)
