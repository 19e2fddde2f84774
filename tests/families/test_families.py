"""Data that are not Gaussian, as a user gives them."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import special, stats
from typer.testing import CliRunner

import jaxfrk
from benchmarks.families import FAMILIES, trials
from benchmarks.polygons import districts
from jaxfrk import BAUs, JaxfrkError, core
from jaxfrk.cli.app import app
from jaxfrk.defaults import spatial
from jaxfrk.families.links import Link
from jaxfrk.linalg.static import replaced
from jaxfrk.results.predictive.distributions import Compound, Gaussian, Transformed
from tests import laplace_oracle

XY, BASIS = ("x", "y"), core.Splines.covering([0, 0], [1, 1], 0.2, padding=0)


def sites(n=300, seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {"x": rng.random(n), "y": rng.random(n), "w": rng.normal(size=n), "size": rng.integers(1, 9, n)}
    )
    table["latent"] = np.sin(5 * table.x) * np.cos(4 * table.y) + 0.3 * table.w
    return table.assign(z=rng.poisson(table["size"] * np.exp(table.latent)))


TABLE, NEW = sites(), sites(seed=1)


def fit(table, family, **options):
    return jaxfrk.fit("z ~ w", table, XY, family=family, basis=BASIS, **options)


@pytest.fixture(scope="module")
def counts():
    return fit(TABLE, "poisson", exposure="size")


def test_counts_give_a_rate_and_the_core_agrees(counts):
    rate, latent = counts.predict(NEW.drop(columns="size")), counts.predict(NEW, "latent")
    assert np.std(latent["mean"] - NEW.latent) < 0.25
    assert_allclose(counts.coefficients.estimate["w"], 0.3, atol=2.5 * counts.coefficients.se["w"])
    assert_allclose(rate["mean"], np.exp(latent["mean"] + latent.sd**2 / 2))
    assert_allclose(rate[["lower", "upper"]], np.exp(latent[["lower", "upper"]]))
    assert_allclose(counts.log_likelihood, laplace_oracle.Dense(counts.model, counts.data).laplace(), atol=1e-3)
    assert_allclose(counts.predict(TABLE, "observation")["mean"].sum(), TABLE.z.sum(), rtol=3e-3)
    assert "Poisson, log link" in counts.summary()


@pytest.mark.parametrize("target", ["mean", "observation"])
@pytest.mark.slow
def test_quantiles_and_exceedances_match_draws(counts, target):
    found = counts.predict(NEW[:20], target, quantiles=0.3, exceed=[1.5])
    draws = counts.simulate(NEW[:20], 6000, target)
    assert_allclose(found["mean"], draws.mean(axis=1), rtol=0.05)
    assert_allclose(found.sd, draws.std(axis=1), rtol=0.06)
    assert_allclose(found["above_1.5"], (draws > 1.5).mean(axis=1), atol=0.025)
    assert draws.le(found["quantile_0.3"], axis=0).mean(axis=1).min() > 0.275
    assert draws.lt(found["quantile_0.3"], axis=0).mean(axis=1).max() < 0.325


def test_a_polygon_does_not_change_the_points_beside_it(counts):
    points = pd.DataFrame({"geometry": shapely.points(NEW.x[:3], NEW.y[:3]), "w": 0.0})
    square = pd.DataFrame({"geometry": [shapely.box(0.2, 0.2, 0.4, 0.4)], "w": 0.0}, [9])
    assert_frame_equal(counts.predict(pd.concat([square, points]))[1:], counts.predict(points))


def test_the_command_line_takes_a_family(counts, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(spatial, "named_basis", lambda *_: BASIS)  # the one that is compiled already
    TABLE.to_csv("t.csv", index=False)
    for command in (
        "fit t.csv --formula z~w --coords x --coords y --family poisson --exposure size --method laplace",
        "predict model.jaxfrk t.csv --quantile 0.1 --exceed 2 --out p.csv",
    ):
        assert CliRunner().invoke(app, command.split(), catch_exceptions=False).exit_code == 0
    assert_frame_equal(pd.read_csv("p.csv").iloc[:, 2:], counts.predict(TABLE, quantiles=0.1, exceed=2), rtol=1e-6)


def test_a_fit_with_a_family_is_saved_whole(counts, tmp_path):
    counts.save(tmp_path / "model")
    loaded = jaxfrk.load(tmp_path / "model")
    assert_frame_equal(loaded.predict(NEW, "observation"), counts.predict(NEW, "observation"), check_exact=True)
    assert loaded.summary() == counts.summary()


def test_counts_in_the_millions(counts):
    large = TABLE.assign(z=np.random.default_rng(0).poisson(3e6 * TABLE["size"] * np.exp(TABLE.latent)))
    predicted = fit(large, "poisson", exposure="size").predict(NEW, "observation")
    truth = 3e6 * NEW["size"] * np.exp(NEW.latent)
    assert_allclose(predicted["mean"], truth, rtol=0.2)
    assert truth.between(predicted.lower, predicted.upper).mean() > 0.85


@pytest.mark.slow
def test_true_and_false_with_perfect_separation():
    fitted = fit(TABLE.assign(z=TABLE.w > 0), "bernoulli")
    predicted = fitted.predict(NEW)
    assert np.isfinite(fitted.coefficients).all(axis=None)
    assert predicted.stack().between(0, 1).all()
    assert np.mean((predicted["mean"] > 0.5) == (NEW.w > 0)) > 0.97


@pytest.mark.slow
def test_box_cox_finds_its_power_and_is_unbiased():
    def skewed(table, seed):
        return (1 + 0.25 * (table.latent + np.random.default_rng(seed).normal(0, 0.7, len(table)))) ** 4

    fitted = fit(TABLE.assign(z=skewed(TABLE, 0)), "box_cox")
    assert abs(fitted.parameters.estimate["power"] - 0.25) < 2.5 * fitted.parameters.se["power"] < 0.2
    expected = np.mean([skewed(NEW, seed).mean() for seed in range(30)])
    assert_allclose(fitted.predict(NEW)["mean"].mean(), expected, rtol=0.07)  # the median is 16% lower


class ZeroInflated(core.Family):
    logit_zero: jax.Array
    counts = True

    def distribution(self, mean, size):
        return dist.ZeroInflatedPoisson(jax.nn.sigmoid(self.logit_zero), mean * size)


@pytest.mark.slow
def test_a_family_of_ones_own():
    table = TABLE.assign(z=TABLE.z * (np.random.default_rng(9).random(300) > 0.3))
    fitted = fit(table, ZeroInflated(0.0, link="log"), exposure="size")
    assert_allclose(fitted.parameters.estimate["zero"], 0.3, atol=0.07)
    assert_allclose(fitted.predict(table, "observation")["mean"].sum(), table.z.sum(), rtol=0.08)


@pytest.mark.slow
def test_counts_over_polygons_are_downscaled_to_cells():
    rng = np.random.default_rng(0)
    cells = BAUs.grid(boundary=shapely.box(0, 0, 1, 1), cellsize=0.05).assign(
        w=rng.normal(size=400), people=rng.gamma(1, 50, 400)
    )
    grid, regions = cells.table, districts(rng, 40)
    risk = np.exp(np.sin(5 * grid.x) * np.cos(4 * grid.y) + 0.5 * grid.w - 1)
    inside = shapely.contains_xy(regions[:, None], grid.x.to_numpy(), grid.y.to_numpy())
    table = pd.DataFrame({"geometry": regions, "z": inside @ rng.poisson(risk * grid.people)})[inside.any(axis=1)]
    fitted = jaxfrk.fit("z ~ w", table, family="poisson", exposure="people", baus=cells, basis=BASIS)
    by_cell, totals = fitted.predict(level=0.9), fitted.predict(table, aggregate="sum")
    assert np.corrcoef(by_cell["mean"], risk)[0, 1] > 0.9
    assert risk.between(by_cell.lower, by_cell.upper).mean() > 0.8
    assert_allclose(totals["mean"], (inside @ (by_cell["mean"] * grid.people))[table.index])
    assert_allclose(totals["mean"].sum(), table.z.sum(), rtol=0.01)
    assert np.all(totals.sd < 1.1 * np.sqrt(totals["mean"]))


def test_an_intensity_integrates_to_the_number_of_events():
    rng, window = np.random.default_rng(0), shapely.Polygon([(0, 0), (1, 0), (1, 0.5), (0.3, 1), (0, 1)])
    events = pd.DataFrame(rng.random((3000, 2)), columns=list(XY))
    events = events[
        (rng.random(3000) < np.exp(np.sin(5 * events.x) - 1)) & shapely.contains_xy(window, events.x, events.y)
    ]
    fitted = jaxfrk.fit_intensity(events, XY, window=window, cellsize=0.05, basis=BASIS)
    cells, intensity = fitted.baus.table, fitted.predict()["mean"]
    assert_allclose(cells.area.sum(), window.area)
    assert_allclose(intensity @ cells.area, len(events), rtol=0.01)
    assert np.std(np.log(intensity / 3000) - np.sin(5 * cells.x)) < 0.2
    with pytest.raises(JaxfrkError, match="outside the window"):
        jaxfrk.fit_intensity(events, XY, window=(0, 0, 0.5, 1))


@pytest.mark.parametrize(
    ("family", "centre", "size"),
    [
        (core.Binomial(link="cloglog"), -0.5, 20),
        (core.Poisson(), -1, 1),
        (core.Poisson(), 1, 1e6),
        (core.NegativeBinomial(0.3), 2, 2),
        (core.Gamma(0.5), 0, 2),
        (core.Gamma(0.01, link="inverse"), 4, 1),
        (core.InverseGaussian(0.3), 0, 2),
        (core.Normal(0.2, link="log"), 0, 1),
        (core.BoxCox(0.3, 0.1), 1, 2),
        (core.LogNormal(0.3), 0, 2),
        (core.Tweedie(2.0, 1.6), 0, 2),
        (core.Tweedie(0.005, 1.3), 1, 1),
        (core.ZeroInflatedPoisson(0.3), 1, 2),
        (core.ZeroInflatedNegativeBinomial(0.4, 0.1), 1, 2),
        (core.StudentT(0.2, 6.0), 1, 1),
        (core.Beta(0.2), -1, 1),
    ],
)
@pytest.mark.slow
def test_each_family_predicts_and_draws_what_scipy_simulates(family, centre, size):
    rng, sizes = np.random.default_rng(0), np.full(100_000, float(size))
    latent = rng.normal(centre, 0.4, 100_000)
    expected = laplace_oracle.draw(family, latent, sizes, rng)
    found = Compound(Gaussian(np.array([centre * 1.0]), np.array([0.16])), family, sizes[:1])
    assert_allclose(np.ravel(found.moments()), [expected.mean(), expected.var()], rtol=0.06)
    drawn = np.asarray(family.given(jnp.asarray(latent[:20_000]), sizes[:20_000]).sample(jax.random.key(0)))
    for probability in (0.03, 0.5, 0.97):
        (value,) = found.quantile(probability)
        assert np.mean(expected < value) - 0.005 < probability < np.mean(expected <= value) + 0.005
        assert_allclose([found.above(value)[0], np.mean(drawn > value)], np.mean(expected > value), atol=0.012)
    process = Transformed(found.latent, family, sizes[:1])
    assert_allclose(process.moments()[0], found.moments()[0])
    assert_allclose(process.above(process.quantile(0.8)[0]), 0.2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "truth",
    [core.Tweedie(1.5, 1.3), core.ZeroInflatedPoisson(0.35), core.StudentT(0.05, 3.0), core.Beta(0.1)],
    ids=lambda family: type(family).__name__,
)
def test_a_family_finds_its_own_parameters(truth):
    values = laplace_oracle.draw(truth, TABLE.latent.to_numpy() + 1, np.ones(300), np.random.default_rng(2))
    fitted = fit(TABLE.assign(z=values), type(truth)())
    for name, value in truth.describe().items():
        assert abs(fitted.parameters.estimate[name] - value) < 3 * fitted.parameters.se[name]
    assert np.std(fitted.predict(NEW, "latent")["mean"] - NEW.latent) < 0.25
    assert stats.kstest(fitted.residuals().residual, "norm").pvalue > 0.01


@pytest.mark.parametrize("name", ["identity", "sqrt", "inverse"])
def test_a_link_with_a_floor_stays_positive_and_invertible(name):
    link, latent = Link(name, 0.1), jnp.linspace(-3, 3, 61)
    assert np.all(link.inverse(latent) > 0)
    assert_allclose(link(link.inverse(latent)), latent, atol=1e-12)
    assert_allclose(link.inverse(latent[32:]), Link(name).inverse(latent[32:]))


def changed(column, value):
    return TABLE.assign(**{column: TABLE[column].astype(float).mask(TABLE.index == 7, value)})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"data": changed("z", -1)}, "'z' is negative in row 7"),
        ({"data": changed("z", 0.5), "family": "negative_binomial"}, "'z' is fractional in row 7"),
        ({"data": changed("size", 0), "exposure": "size"}, "'size' is not positive in row 7"),
        ({"data": changed("size", 2.5), "family": "binomial", "trials": "size"}, "'size' is fractional in row 7"),
        ({"family": "binomial", "trials": "size"}, "'z' is above the number of trials in rows "),
        ({"family": "bernoulli"}, "'z' is above 1 in rows "),
        ({"family": "binomial"}, "needs `trials`"),
        ({"family": "gamma"}, "'z' is not positive in rows "),
        ({"family": "box_cox"}, "'z' is not positive in rows "),
        ({"data": TABLE.assign(z=0)}, "'z' is zero in every row"),
        ({"data": TABLE.assign(z=True), "family": "bernoulli"}, "a success in every trial"),
        ({"exposure": "people"}, "no column 'people'"),
        ({"trials": "size"}, "`trials` belongs to"),
        ({"family": "gaussian", "exposure": "size"}, "Choose a family"),
        ({"link": "logit"}, "Choose from 'log', 'sqrt'"),
        ({"std": 0.1}, "does not work with `std`"),
        ({"method": "em"}, "does not work with method='em'"),
    ],
)
def test_fit_names_the_cause(arguments, message):
    with pytest.raises(JaxfrkError, match=re.escape(message)):
        jaxfrk.fit(**{"formula": "z ~ w", "data": TABLE, "coords": XY, "family": "poisson"} | arguments)


def test_an_observation_needs_its_exposure(counts):
    with pytest.raises(JaxfrkError, match="needs its 'size'"):
        counts.predict(NEW.drop(columns="size"), "observation")


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_predictions_and_draws_agree(family):
    options, mean_of, draw = FAMILIES[family]
    table = TABLE.assign(z=draw(np.random.default_rng(5), mean_of(TABLE.latent.to_numpy())), size=10)
    fitted = fit(table, family, **options)
    assert fitted.model.noise.fine_scale > 0
    assert_allclose(fitted.simulate(NEW[:20], 4000).std(axis=1), fitted.predict(NEW[:20]).sd, rtol=0.07)
    assert stats.kstest(fitted.residuals().residual, "norm").pvalue > 0.01


@pytest.mark.slow
def test_standard_errors_are_those_of_the_hessian():
    rng = np.random.default_rng(5)
    table = TABLE.assign(z=rng.binomial(1, special.expit(3 * TABLE.latent)))
    data = core.Data(table[list(XY)].to_numpy(), table.z.to_numpy(float), np.column_stack([np.ones(300), table.w]))
    data = replaced(data, size=np.ones(300))
    start = core.Model(BASIS, core.Independent([BASIS.size], 3.0), core.Noise(), [0, 0.0], family=core.Binomial())
    found = core.estimate(start, data, core.MLE(tolerance=1e-6), penalty=0)

    def dense(x):
        model = replaced(start, prior=core.Independent([BASIS.size], np.exp(x[0])), beta=x[1:])
        return laplace_oracle.Dense(model, data).laplace()

    x, steps = np.r_[found.model.prior.log_variance, found.model.beta], 0.03 * np.eye(3)
    hessian = [
        [dense(x + a - b) + dense(x - a + b) - dense(x + a + b) - dense(x - a - b) for a in steps] for b in steps
    ]
    expected = np.sqrt(np.linalg.inv(np.array(hessian) / 0.06**2).diagonal())
    assert_allclose(found.errors / found.values, expected[:1], rtol=0.05)
    assert_allclose(np.sqrt(np.diagonal(found.posterior.beta_covariance + found.sway)), expected[1:], rtol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["bernoulli", "gamma"])
def test_intervals_cover_simulated_fields(family):
    found = trials(family, 500, 12)
    assert 0.86 < found["mean"] < 0.95
    assert 0.8 < found["coefficients"] < 0.97
