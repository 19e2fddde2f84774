"""`fit`, `predict`, `simulate` and `summary` as a user calls them."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jaxfrk
from jaxfrk import JaxfrkWarning
from jaxfrk.basis.splines import Splines
from jaxfrk.inference.mle import MLE
from jaxfrk.priors.independent import Independent
from jaxfrk.results.predictive import blocks
from tests import oracle
from tests.problems import survey

FORMULA, XY = "z ~ depth + soil", ("x", "y")
NEW = survey(40, seed=1)


def plain_design(table):
    return np.column_stack([np.ones(len(table)), table.depth, table.soil == "loam", table.soil == "sand"])


def test_a_fit_is_the_oracle_at_its_parameters(on_lattice):
    table = survey()
    plain = jaxfrk.core.Data(table[["x", "y"]].to_numpy(), table.z.to_numpy(), plain_design(table))
    beta, beta_covariance = oracle.gls(on_lattice.model, plain)
    mean, covariance = oracle.kriging(on_lattice.model, plain, NEW[["x", "y"]].to_numpy(), plain_design(NEW))
    sd = np.sqrt(covariance.diagonal())

    assert on_lattice.converged
    assert list(on_lattice.coefficients.index) == ["Intercept", "depth", "soil[T.loam]", "soil[T.sand]"]
    assert_allclose(on_lattice.coefficients, np.column_stack([beta, np.sqrt(beta_covariance.diagonal())]), rtol=1e-8)
    assert_allclose(on_lattice.log_likelihood, oracle.log_likelihood(on_lattice.model, on_lattice.data), rtol=1e-10)
    assert_allclose(on_lattice.aic, 2 * (4 + 4 + 1) - 2 * on_lattice.log_likelihood)
    expected = pd.DataFrame({"mean": mean, "sd": sd, "lower": mean - 1.959964 * sd, "upper": mean + 1.959964 * sd})
    assert_frame_equal(on_lattice.predict(NEW), expected, rtol=1e-7)


def test_the_fit_feeds_the_pure_core_in_either_precision(fitted):
    assert_allclose(jaxfrk.log_likelihood(fitted.model, fitted.data), fitted.log_likelihood, rtol=1e-10)
    with jax.enable_x64(False):
        value, gradient = jax.jit(jax.value_and_grad(jaxfrk.log_likelihood))(fitted.model, fitted.data)
        assert_frame_equal(jaxfrk.fit(FORMULA, survey(), XY).predict(NEW), fitted.predict(NEW), rtol=1e-10)
    assert_allclose(value, fitted.log_likelihood, atol=0.02)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))


def test_targets_and_level(fitted):
    process, observation = fitted.predict(NEW), fitted.predict(NEW, target="observation", level=0.5)
    assert_frame_equal(fitted.predict(NEW, target="latent"), process)
    assert_allclose(observation.sd**2 - process.sd**2, np.exp(fitted.model.noise.log_error))
    assert_allclose(observation.upper - observation["mean"], 0.67448975 * observation.sd)


def test_the_division_of_the_nugget_keeps_its_sum_and_the_map_continuous(fitted):
    noise, table = fitted.model.noise, survey()
    assert_allclose(noise.fine_scale + noise.error, fitted.parameters.estimate["error + fine-scale variance"])
    assert_frame_equal(fitted.predict(table), fitted.predict(table.assign(x=table.x + 1e-10)), rtol=1e-7)


def test_a_prediction_does_not_depend_on_its_company(fitted, monkeypatch):
    expected = fitted.predict(NEW)
    shuffled = NEW.sample(frac=1, random_state=0)[NEW.columns[::-1]]
    one_level = NEW[NEW.soil == "sand"]
    assert_frame_equal(fitted.predict(shuffled), expected.loc[shuffled.index])
    assert_frame_equal(fitted.predict(one_level), expected.loc[one_level.index])
    assert_frame_equal(fitted.predict(NEW.to_dict("list")), expected)
    assert fitted.predict(NEW[:0]).shape == (0, 4)
    monkeypatch.setattr(blocks, "_MOST_POINTS", 512)
    assert_frame_equal(fitted.predict(pd.concat([NEW] * 30)), pd.concat([expected] * 30))


def test_the_order_of_the_training_rows_does_not_matter(fitted):
    assert_frame_equal(jaxfrk.fit(FORMULA, survey()[::-1], XY).predict(NEW), fitted.predict(NEW), rtol=1e-8)


def test_transforms_are_remembered_from_the_fit():
    table, new = (t.rename(columns={"depth": "water depth"}) for t in (survey(), NEW[:3]))
    transformed = jaxfrk.fit("np.log(z) ~ center(`water depth`) + poly(abs(x), 2)", table, XY)
    by_hand = jaxfrk.fit("w ~ `water depth` + x + I(x**2)", table.assign(w=np.log(table.z)), XY)
    assert_frame_equal(transformed.predict(new), by_hand.predict(new), rtol=1e-7)


@pytest.mark.parametrize(("scale", "offset"), [(1e-8, 0), (1e8, 0), (1, 1e8)])
def test_units_do_not_matter(scale, offset):
    def convert(table):
        return table.assign(x=5e5 + 1e3 * table.x, y=6e6 + 1e3 * table.y, z=offset + scale * table.z)

    formula = "z ~ depth + x + y"
    plain, converted = jaxfrk.fit(formula, survey(), XY), jaxfrk.fit(formula, convert(survey()), XY)
    expected, found = plain.predict(NEW), converted.predict(convert(NEW))
    assert_allclose((found["mean"] - offset) / scale, expected["mean"], atol=1e-6)
    assert_allclose(found.sd / scale, expected.sd, rtol=1e-6)
    assert_allclose(converted.log_likelihood + 120 * np.log(scale), plain.log_likelihood, atol=1e-5)


def test_em_gives_the_same_fit(on_lattice):
    by_em = jaxfrk.fit(FORMULA, survey(), XY, method="em")
    assert_allclose(by_em.log_likelihood, on_lattice.log_likelihood, atol=0.2)
    assert np.abs(by_em.predict(NEW) - on_lattice.predict(NEW)).to_numpy().max() < 0.01


def test_known_errors():
    table = survey().assign(error=np.r_[0.0, np.linspace(0.05, 0.3, 119)])
    fitted = jaxfrk.fit(FORMULA, table, XY, std="error")
    process = fitted.predict(NEW).sd
    assert_allclose(fitted.predict(NEW.assign(error=0.7), "observation").sd ** 2 - process**2, 0.49)
    assert_allclose(fitted.predict(NEW, "observation").sd ** 2 - process**2, np.mean(table.error**2))
    assert_allclose(fitted.predict(table[:1])[["mean", "sd"]], [[table.z[0], 0]], atol=1e-5)  # measured exactly
    assert "known, from column 'error'" in fitted.summary()


def test_repeated_sites_separate_the_error_from_fine_scale_variation():
    rng = np.random.default_rng(2)
    sites = survey().assign(truth=lambda table: table.truth + rng.normal(0, 0.5, 120))
    table = pd.concat([sites] * 4).assign(z=lambda table: table.truth + rng.normal(0, 0.2, 480))
    fitted = jaxfrk.fit(FORMULA, table, XY)
    for name, truth in [("error variance", 0.04), ("fine-scale variance", 0.25)]:
        assert abs(fitted.parameters.estimate[name] - truth) < 3 * fitted.parameters.se[name] < truth
    at_sites = fitted.predict(sites)
    assert_allclose(at_sites.sd, 0.1, rtol=0.15)
    assert np.mean((at_sites.lower < sites.truth) & (sites.truth < at_sites.upper)) > 0.9
    assert "360 repeated measurements" in fitted.summary()


def test_exact_duplicates_change_nothing(fitted):
    with pytest.warns(JaxfrkWarning, match="360 rows of 480 only repeat"):
        doubled = jaxfrk.fit(FORMULA, pd.concat([survey()] * 4), XY)
    assert_allclose(doubled.predict(NEW, "observation"), fitted.predict(NEW, "observation"), atol=1e-6)


@pytest.mark.parametrize("target", ["mean", "observation"])
def test_draws_match_the_predictions_and_follow_the_seed(fitted, target):
    new = NEW.set_axis(range(100, 140))
    draws, expected = fitted.simulate(new, 4000, target), fitted.predict(new, target)
    assert np.abs((draws.mean(axis=1) - expected["mean"]) / expected.sd).max() < 0.07
    assert_allclose(draws.std(axis=1), expected.sd, rtol=0.05)
    assert_frame_equal(fitted.simulate(new, 4000, target, seed=0), draws)
    assert not np.allclose(fitted.simulate(new, 4000, target, seed=1), draws)


def test_far_away_the_prediction_is_uncertain_and_warns(fitted):
    with pytest.warns(JaxfrkWarning, match="reach 40 points outside"):
        far = fitted.predict(NEW.assign(x=100.0))
    assert_allclose(far["mean"], plain_design(NEW) @ fitted.coefficients.estimate)
    assert far.sd.min() > 2 * fitted.predict(NEW).sd.median()


def test_summary_and_progress():
    lines = []
    text = jaxfrk.fit(FORMULA, survey(), XY, progress=lines.append).summary()
    assert "120 rows" in lines[0]
    assert "log-likelihood" in lines[-1]
    assert repr(text) == str(text)
    for part in [FORMULA, "MLE, converged", "AIC", "soil[T.sand]", "Nugget", "only the sum"]:
        assert part in text


def test_an_unconverged_fit_says_so():
    with pytest.warns(JaxfrkWarning, match="did not converge: after 2 steps"):
        fitted = jaxfrk.fit(FORMULA, survey(), XY, method=MLE(max_steps=2))
    assert not fitted.converged
    assert "NOT CONVERGED" in fitted.summary()


def test_own_basis_and_prior_without_a_trend():
    basis = Splines.covering([0, 0], [1, 1], 0.25, padding=0)
    fitted = jaxfrk.fit("z ~ 0", survey(), XY, basis=basis, prior=Independent([basis.size]))
    assert list(fitted.parameters.index) == ["error + fine-scale variance", "resolution 1: variance"]
    assert_allclose(fitted.log_likelihood, oracle.log_likelihood(fitted.model, fitted.data), rtol=1e-10)
    assert "36 functions" in fitted.summary()
    assert abs(fitted.predict(NEW)["mean"].mean() - NEW.z.mean()) < 0.5


def test_a_fit_can_be_pickled(fitted):
    assert_frame_equal(pickle.loads(pickle.dumps(fitted)).predict(NEW), fitted.predict(NEW))


@pytest.mark.parametrize(
    "options",
    [
        {"basis": "gaussian", "resolution": 0.3},
        {"basis": "fourier", "resolution": 0.3},
        {"basis": "predictive_process"},
        {"basis": "tents", "prior": "car", "resolution": 0.4},
        {"prior": "block_exponential", "resolution": 0.4},
        {"basis": jaxfrk.auto_basis("bisquare", survey(), XY, resolutions=2, regular=False, prune=0.5, normalise=True)},
    ],
    ids=["gaussian", "fourier", "predictive process", "tents and car", "block exponential", "following the data"],
)
@pytest.mark.slow
def test_bases_and_priors_by_name_map_the_field_and_are_saved(options, tmp_path):
    fitted = jaxfrk.fit(FORMULA, survey(), XY, **options)
    assert np.std(fitted.predict(NEW)["mean"] - NEW.truth) < 0.16  # the field's own is 0.5
    fitted.save(tmp_path / "model")
    assert_frame_equal(jaxfrk.load(tmp_path / "model").predict(NEW), fitted.predict(NEW), check_exact=True)


@pytest.mark.slow
def test_a_distance_of_ones_own():
    stretched = jaxfrk.core.Metric(lambda a, b: abs(a[0] - b[0]) + abs(a[1] - b[1]) / 2)
    fitted = jaxfrk.fit(FORMULA, survey(), XY, manifold=stretched, resolution=0.4)
    assert np.std(fitted.predict(NEW)["mean"] - NEW.truth) < 0.2  # the field's own is 0.5
    with pytest.raises(jaxfrk.JaxfrkError, match="cannot hold a Metric"):
        fitted.save("never written")
