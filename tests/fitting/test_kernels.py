"""`fit(kernel=)`, as a user calls it."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.spatial.distance import cdist

import jaxfrk
from jaxfrk import JaxfrkError, core
from jaxfrk.kernels import Kernel, Matern, Periodic, SquaredExponential
from tests.problems import survey

XY, FORMULA, NEW = ("x", "y"), "z ~ depth + soil", survey(40, seed=1)


class Cauchy(Kernel):
    log_variance: jax.Array
    log_range: jax.Array

    def __call__(self, a, b):
        return jnp.exp(self.log_variance) / (1 + jnp.sum((a - b) ** 2) / jnp.exp(2 * self.log_range))


class Written(Kernel):
    """Any function of the squared distance in ranges."""

    of_square: callable
    log_range: float = -1.0

    def __call__(self, a, b):
        return self.of_square(jnp.sum((a - b) ** 2) / jnp.exp(2 * self.log_range))


def test_a_named_kernel_finds_the_parameters_of_a_simulated_field(tmp_path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(1000 * rng.random((900, 2)), columns=XY)
    h = 3**0.5 * cdist(table, table) / 80
    table["z"] = np.linalg.cholesky(4 * (1 + h) * np.exp(-h) + 0.09 * np.eye(900)) @ rng.normal(size=900)
    fitted = jaxfrk.fit("z ~ 1", table, XY, kernel="matern32")
    found = fitted.parameters.loc[["variance", "range", "error + fine-scale variance"]]
    assert (np.abs(found.estimate - [4, 80, 0.09]) < 3 * found.se).all()
    assert (found.se < 0.3 * found.estimate).all()
    assert "Matérn 3/2" in fitted.summary()
    fitted.save(tmp_path / "model")
    assert_frame_equal(jaxfrk.load(tmp_path / "model").predict(table[:9]), fitted.predict(table[:9]))


def test_a_users_kernel_by_group_is_each_group_alone(tmp_path):
    start, parts = Cauchy(jnp.zeros(()), jnp.log(0.3)), [survey(seed=seed).assign(g=seed) for seed in (0, 2)]
    together, alone = (
        jaxfrk.fit(FORMULA, rows, XY, kernel=start, by=by) for rows, by in [(pd.concat(parts), "g"), (parts[1], None)]
    )
    assert_allclose(together.predict(NEW.assign(g=2))["mean"], alone.predict(NEW)["mean"], rtol=1e-8)
    assert np.std(alone.predict(NEW)["mean"] - NEW.truth) < 0.15
    assert {"variance", "range"} <= set(alone.parameters.index)
    with pytest.raises(JaxfrkError, match="Cauchy"):
        alone.save(tmp_path / "model")
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_season_on_the_time_axis_forecasts_a_year_ahead(tmp_path):
    rng, days = np.random.default_rng(1), pd.date_range("2020-01-01", "2023-12-31")
    table = pd.DataFrame({"x": rng.random(700), "day": days[np.sort(rng.integers(len(days), size=700))]})
    table["truth"] = np.sin(2 * np.pi * (table.day - days[0]).dt.days / 365.25 + 3 * table.x)
    table["z"], future = table.truth + rng.normal(0, 0.1, 700), table.day.dt.year == 2023
    kernel = SquaredExponential(range=0.5, axes="x") * Periodic(365.25, axes="day")
    jaxfrk.fit("z ~ 1", table[~future], ["x"], time="day", kernel=kernel).save(tmp_path / "model")
    assert np.std(jaxfrk.load(tmp_path / "model").predict(table[future])["mean"] - table.truth[future]) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("kernel", [None, "matern52"])
def test_twenty_coordinates_of_which_two_matter(kernel):
    rng = np.random.default_rng(2)
    table = pd.DataFrame(rng.random((700, 20))).add_prefix("c")
    names, truth = list(table), np.sin(5 * table.c3) * np.cos(3 * table.c17)
    table["z"] = truth + rng.normal(0, 0.05, 700)
    found = jaxfrk.fit("z ~ 1", table[:500], names, kernel=kernel).predict(table[500:])
    assert np.std(found["mean"] - truth[500:]) < 0.06
    with pytest.raises(JaxfrkError, match="20"):
        jaxfrk.fit("z ~ 1", table.assign(more=truth), [*names, "more"])


@pytest.mark.slow
def test_the_core_estimates_a_users_kernel_under_vmap():
    tables = [survey(60, seed) for seed in (0, 1)]
    each = [core.Data(t[["x", "y"]].to_numpy(), t.z.to_numpy(), np.c_[np.ones(60), t.depth]) for t in tables]
    model = core.Vecchia(Cauchy(jnp.zeros(()), jnp.log(0.3)), core.Noise(error=0.1), [0, 0], tile=4)
    batch = jax.vmap(lambda data: core.estimate(model, data))(jax.tree.map(lambda *x: np.stack(x), *each))
    assert (batch.status == core.Status.CONVERGED).all()
    assert_allclose(batch.model.kernel.log_range[1], core.estimate(model, each[1]).model.kernel.log_range, rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kernel": "matern72"}, "matern12"),
        ({"kernel": Matern}, "`kernel`"),
        ({"kernel": Written(lambda square: 1.0 * (square < 1))}, "not positive definite"),
        ({"kernel": Written(lambda square: jnp.sin(square) / square)}, "gives NaN"),
        ({"kernel": Written(lambda square: jnp.exp(-jnp.sqrt(square)))}, "derivative that is NaN"),
        ({"kernel": Written(lambda square: jnp.ones(2))}, "one number for two points"),
        ({"kernel": Matern(1.5, range=[1, 1, 1])}, "3 ranges, but it reads 2 axes"),
        ({"kernel": Matern(1.5, axes="height")}, "reads 'height', but the fit's axes are x, y"),
        ({"kernel": Matern(1.5, range=1e-5)}, "units of the coordinates"),
        ({"kernel": "matern32", "neighbours": 0}, "`kernel`"),
    ],
)
def test_a_bad_kernel_is_an_error_that_says_why(options, message):
    with pytest.raises(JaxfrkError, match=message):
        jaxfrk.fit(FORMULA, survey(), XY, **options)
