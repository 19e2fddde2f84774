import jax
import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.spatial.distance import cdist

import jaxfrk
from jaxfrk import JaxfrkError, JaxfrkWarning, core, plot
from jaxfrk.defaults.posing import pose
from jaxfrk.defaults.problem import Choices
from jaxfrk.encoding.training import Reading, encode
from jaxfrk.fitting import neighbours
from tests.engines.test_neighbours import kriged
from tests.problems import survey

XY, FORMULA, NEW = ("x", "y"), "z ~ depth + soil", survey(40, seed=1)


def matern(a, b):
    h = 3**0.5 * cdist(a, b)
    return (1 + h) * np.exp(-h)


def beside_exact_kriging(sites, scaled, n, seed=0, noise=0.1, **options):
    """Return the ratio of the errors at the sites after the first n, the coverage there, and the fit."""
    rng, table = np.random.default_rng(seed), pd.DataFrame(sites).add_prefix("s")
    whole = matern(scaled, scaled)
    field = np.linalg.cholesky(whole + 1e-9 * np.eye(len(sites))) @ rng.normal(size=len(sites))
    z = field[:n] + rng.normal(0, noise, n)
    exact = whole[n:, :n] @ np.linalg.solve(whole[:n, :n] + noise**2 * np.eye(n), z)
    fitted = jaxfrk.fit("z ~ 1", table[:n].assign(z=z), [x for x in table if x != options.get("time")], **options)
    found = fitted.predict(table[n:])
    covered = np.mean((found.lower < field[n:]) & (field[n:] < found.upper))
    return np.linalg.norm(found["mean"] - field[n:]) / np.linalg.norm(exact - field[n:]), covered, fitted


def test_intervals_are_calibrated_over_simulations():
    trials = []
    for seed in range(12):
        sites = np.random.default_rng(seed).random((500, 2))
        trials.append(beside_exact_kriging(sites, sites / 0.2, 300, seed, 0.2)[:2])
    ratio, coverage = np.mean(trials, axis=0)
    assert ratio < 1.04
    assert 0.93 < coverage < 0.98


def test_a_turned_grain_is_found():
    sites, turn = np.random.default_rng(5).random((700, 2)), np.array([[0.8, 0.6], [-0.6, 0.8]])
    ratio, _, fitted = beside_exact_kriging(sites, sites @ turn / [0.07, 0.5], 400)
    assert ratio < 1.15
    assert fitted.parameters.estimate["scale 1: tilt, axes 1 and 2"] > 0.85


def test_beside_a_road_the_field_is_isotropic():
    rng = np.random.default_rng(6)
    sites = np.c_[np.r_[rng.normal(0, 1, 150), np.full(100, 25.0)], 3000 * rng.random(250)]
    assert beside_exact_kriging(sites, sites / 150, 150)[0] < 1.3


@pytest.mark.slow
def test_layers_that_are_thin_beside_the_map():
    rng = np.random.default_rng(7)
    sites = np.c_[(5000 * rng.random((60, 2))).repeat(12, 0), np.tile(np.arange(12) / 2, 60)]
    assert beside_exact_kriging(sites, sites / [2000, 2000, 1], 480)[0] < 1.2


@pytest.mark.slow
def test_a_sample_of_the_blocks_serves_many_sites(monkeypatch):
    monkeypatch.setattr(neighbours, "_TILED_BLOCKS", (32, 128))
    sites = np.random.default_rng(8).random((2500, 2))
    ratio, coverage, fitted = beside_exact_kriging(sites, sites / 0.1, 2000)
    assert ratio < 1.05
    assert 0.92 < coverage < 0.98
    assert_allclose(jaxfrk.log_likelihood(fitted.model, fitted.data), fitted.log_likelihood, rtol=1e-10)


@pytest.mark.slow
def test_irregular_times_forecasts_and_updates(tmp_path):
    sites = np.random.default_rng(9).random((600, 2)) * [1, 40]
    sites = sites[sites[:, 1].argsort()]
    ratio, _, fitted = beside_exact_kriging(
        sites, np.c_[sites[:, 0] - 0.03 * sites[:, 1], sites[:, 1] / 60] / 0.15, 560, time="s1"
    )
    assert ratio < 1.3
    later = pd.DataFrame({"s0": [0.5, 0.5, 0.7], "s1": [45.0, 45.0, 46.0], "z": [2.0, 2.1, -1.0]})
    updated = fitted.update(later)
    updated.save(tmp_path / "model")
    assert_allclose(jaxfrk.load(tmp_path / "model").predict(later)["mean"], [2.05, 2.05, -1], atol=0.1)
    assert (updated.predict(later).sd < fitted.predict(later).sd / 3).all()
    assert len(updated.data.coords) == 562


def test_fewer_rows_than_neighbours_give_exact_kriging():
    fitted = jaxfrk.fit("z ~ 1", survey(14), XY)
    points = core.Points(NEW[["x", "y"]].to_numpy(), np.full((40, 1), fitted.data.covariates[0, 0]))
    mean, joint = kriged(fitted.model, fitted.data, points)
    assert_allclose(fitted.predict(NEW)[["mean", "sd"]], np.c_[mean, joint.diagonal() ** 0.5], rtol=1e-9)


@pytest.mark.parametrize("kind", ["coincident", "nearly coincident", "collinear", "on an axis", "no noise", "std=0"])
def test_awkward_data_gives_no_nan(kind):
    table, rng = survey(), np.random.default_rng(0)
    if "coincident" in kind:
        table[["x", "y"]] = np.tile(table[["x", "y"]][:40], (3, 1)) + rng.normal(
            0, 1e-13 * ("nearly" in kind), (120, 2)
        )
    table["y"] = {"collinear": 2 * table.x, "on an axis": 1.0}.get(kind, table.y)
    truth, exact = np.sin(5 * table.x) + table.y**2, kind in ("no noise", "std=0")
    table["z"] = truth + rng.normal(0, 0.1 * (not exact), 120)
    fitted = jaxfrk.fit("z ~ 1", table, XY, std=0 if kind == "std=0" else None)
    assert np.abs(fitted.predict(table)["mean"] - truth).max() < (1e-3 if exact else 0.2)
    assert np.isfinite(fitted.simulate(table, 3)).all(axis=None)
    assert np.isfinite(fitted.parameters).all(axis=None)


def test_a_region_is_the_mean_of_its_draws_whatever_else_is_asked():
    fitted, boxes = jaxfrk.fit("z ~ 1", survey(), XY), shapely.box([0.1, 0.3], 0.2, [0.5, 0.9], 0.7)
    found, draws = fitted.predict({"geometry": boxes}), fitted.simulate({"geometry": boxes}, 4000)
    assert_allclose(draws.mean(axis=1), found["mean"], atol=0.1 * found.sd.max())
    assert_allclose(draws.std(axis=1), found.sd, rtol=0.1)
    assert_allclose(fitted.predict({"geometry": boxes[1:]}), found[1:], rtol=1e-6)


def test_the_default_works_in_the_core_and_as_another_fits_basis(fitted):
    model, data = fitted.model, fitted.data
    assert isinstance(model, core.Vecchia)
    value, (gradient, by_data) = jax.jit(jax.value_and_grad(jaxfrk.log_likelihood, (0, 1)))(model, data)
    assert_allclose(value, fitted.log_likelihood, rtol=1e-10)
    assert_allclose(gradient.beta, 0, atol=1e-7)
    assert np.isfinite(by_data.coords).all()
    assert_allclose(jaxfrk.log_likelihood(model, data.padded(150)), value, rtol=1e-10)
    assert_frame_equal(jaxfrk.fit(FORMULA, survey(), XY, basis=model.basis).predict(NEW), fitted.predict(NEW))
    assert jaxfrk.fit(FORMULA, survey(), XY, basis=model.basis, neighbours=0).model.basis.size > 100
    assert plot.basis(fitted).axes[0].get_title() == "Correlation of scale 1"
    with pytest.warns(JaxfrkWarning, match="does not fully reach 1 point"):
        assert fitted.predict(NEW[:1].assign(x=5.0)).sd.item() > 2 * fitted.predict(NEW).sd.max()


@pytest.mark.slow
def test_em_and_nuts_take_the_default_model(fitted):
    assert core.estimate(fitted.model, fitted.data, core.EM()).log_likelihood > fitted.log_likelihood - 0.1
    chains = core.sample_posterior(fitted.model, fitted.data, jax.random.key(0), core.NUTS(1, 100, 100))
    found = fitted.parameters.iloc[0]
    assert abs(np.mean(chains.values[..., 0]) - found.estimate) < found.se


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"basis": "splines", "neighbours": 10}, {"basis": "mra"}, {"basis": "none", "dtype": "float32"}]
)
def test_other_forms_map_the_field_and_are_saved(options, tmp_path):
    fitted = jaxfrk.fit(FORMULA, survey(200), XY, **options)
    fitted.save(tmp_path / "model")
    found = jaxfrk.load(tmp_path / "model").predict(NEW)
    assert_frame_equal(found, fitted.predict(NEW))
    assert np.std(found["mean"] - NEW.truth) < 0.13
    assert NEW.truth.between(found.lower, found.upper).mean() > 0.85


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"neighbours": -1}, "`neighbours` takes"),
        ({"neighbours": "many"}, "`neighbours` takes"),
        ({"resolution": 2, "basis": "none"}, "there is no `prior` or `resolution`"),
        ({"neighbours": 10, "family": "gamma", "method": "laplace"}, "method='laplace'. That needs a basis"),
        ({"basis": "none", "method": "em"}, "method='em'"),
        ({"neighbours": 10, "stream": True}, "A stream does not work with `neighbours`"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(JaxfrkError, match=message):
        jaxfrk.fit(FORMULA, survey(), XY, **options)


def calm_map(n, frequency=4, seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.random((n, 2)), columns=XY)
    table["truth"] = np.sin(frequency * table.x) * np.sin(frequency * table.y)
    return table.assign(z=table.truth + rng.normal(0, 0.3, n))


def test_neither_the_response_nor_the_number_of_rows_chooses_the_engine():
    stations = pd.concat([calm_map(30).assign(day=day, z=lambda rows, day=day: rows.z + day % 3) for day in range(40)])
    tables = [(calm_map(n, frequency), None) for n in (50, 6000) for frequency in (4, 40)] + [(stations, "day")]
    for table, time in tables:
        assert isinstance(pose(encode({0: table}, Reading("z ~ 1", XY, time=time)), Choices()).model, core.Vecchia)


@pytest.mark.slow
def test_weak_rows_get_wide_blocks_and_map_a_calm_field_as_the_lattices_do():
    table, new = calm_map(6000), calm_map(1000, seed=1)
    fitted, rough = jaxfrk.fit("z ~ 1", table, XY), jaxfrk.fit("z ~ 1", calm_map(6000, 60), XY)
    assert fitted.model.neighbours > 2 * rough.model.neighbours
    found, on_lattices = fitted.predict(new), jaxfrk.fit("z ~ 1", table, XY, neighbours=0).predict(new)
    assert np.linalg.norm(found["mean"] - new.truth) < 1.15 * np.linalg.norm(on_lattices["mean"] - new.truth)
    assert new.truth.between(found.lower, found.upper).mean() > 0.9


def tracks(lines, points, seed):
    """Flight lines, along which a covariate is mostly its own noise, while across the map it has a slope of 2."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"x": rng.random(lines).repeat(points), "y": np.tile(np.linspace(0, 1, points), lines)})
    cover = np.sin(40 * table.x) + np.sin(25 * table.y + 9 * table.x)
    noise = rng.normal(0, 0.1, (2, len(table)))
    return table.assign(cover=cover + noise[0], z=2 * cover + noise[1])


@pytest.mark.slow
def test_more_rows_on_the_same_tracks_do_not_spoil_the_trend():
    table, new = tracks(12, 1000, 0), tracks(10, 50, 1)
    few, every = (jaxfrk.fit("z ~ cover", rows, XY) for rows in (table.sample(800, random_state=0), table))
    errors = [np.std(fit.predict(new)["mean"] - new.z) for fit in (few, every)]
    assert errors[1] < 1.15 * errors[0]
    found = every.predict(new, target="observation")
    assert new.z.between(found.lower, found.upper).mean() > 0.9


def test_new_rows_as_points_give_the_cores_prediction(fitted):
    mean, variance, _ = core.predict(fitted.model, fitted.data, fitted.points(NEW))
    assert_allclose(fitted.predict(NEW)[["mean", "sd"]], np.c_[mean, variance**0.5], rtol=1e-9)
