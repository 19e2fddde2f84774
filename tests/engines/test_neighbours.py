import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.spatial.distance import cdist

from jaxfrk import core, kernels
from jaxfrk.engines.neighbours import exact
from jaxfrk.inference.neighbours import VecchiaObjective
from jaxfrk.linalg.static import replaced
from tests import oracle

SITES = 21


def problem(kind, neighbours=SITES - 1, sites=SITES, tile=1):
    rng = np.random.default_rng(0)
    axes, d = {"line": (1, 1), "plane, repeats, basis": (2, 2), "globe and time": (3, 4), "own kernel": (3, 3)}[kind]
    coords, globe, full = rng.random((sites, axes)), "globe" in kind, "basis" in kind
    coords = coords * [360, 160, 5] - [180, 80, 0] if globe else coords
    options = {"manifold": core.Sphere(1.0), "timed": True} if globe else {}
    scales = core.Scales([0.5, 0.8], [0.1, 0.6], rng.uniform(0.8, 2, d), [0.9, 2.0], **options)
    scales = replaced(scales, shape=rng.normal(0, 0.4, scales.shape.shape))
    if kind == "own kernel":
        seasonal = kernels.SquaredExponential(0.4, 0.5, axes=(0, 1)) * kernels.Periodic(0.3, 1.2, 0.9, axes=2)
        scales = kernels.Matern(1.5, 0.7, [0.2, 0.4, 0.9]) + seasonal
    basis = core.Splines.covering([0, 0], [1, 1], 0.5, padding=0)
    smooth = (basis, core.Lattice([basis.grids[0].shape], variance=0.4)) if full else None
    noise = core.Noise(fine_scale=0.05 if full else None, error=0.1)
    model = core.Vecchia(scales, noise, [0.3, -0.2], neighbours=neighbours, tile=tile, smooth=smooth)
    site = np.r_[np.arange(sites), rng.integers(sites, size=9)] if full else None
    n = sites if site is None else len(site)
    covariates = np.column_stack([np.ones(n), rng.normal(size=n)])
    return model, core.Data(coords, rng.normal(size=n), covariates, rng.uniform(0.5, 2, n) if full else None, site)


def covariance(model, a, b):
    """That of the process, from the Matérn formulas and the metrics."""
    scales, found = model.scales, float(model.noise.fine_scale) * (cdist(a, b) == 0)
    if model.basis.size:
        prior = oracle.prior_covariance(model.prior)
        found += oracle.basis_matrix(model.basis, a) @ prior @ oracle.basis_matrix(model.basis, b).T
    if not isinstance(scales, core.Scales):
        matern, (smooth, season) = scales.parts[0], scales.parts[1].parts
        h = 3**0.5 * cdist(a / np.exp(matern.log_range), b / np.exp(matern.log_range))
        exponent = cdist(a[:, :2], b[:, :2], "sqeuclidean") / (2 * np.exp(2 * smooth.log_range))
        exponent += 2 * np.sin(np.pi * cdist(a[:, 2:], b[:, 2:]) / season.period) ** 2 / np.exp(2 * season.log_range)
        seasonal = np.exp(smooth.log_variance + season.log_variance - exponent)
        return found + np.exp(matern.log_variance) * (1 + h) * np.exp(-h) + seasonal
    if scales.manifold.spherical:
        lon, lat = ([np.radians(x[:, k]) for x in (a, b)] for k in (0, 1))
        a, b = (
            np.c_[np.cos(v) * np.cos(u), np.cos(v) * np.sin(u), np.sin(v), x[:, 2]]
            for u, v, x in zip(lon, lat, (a, b), strict=True)
        )
    for metric, log_variance, logits in zip(
        scales.metrics(), scales.log_variance, scales.logit_smoothness, strict=True
    ):
        h, odds = cdist(a / scales.units @ metric.T, b / scales.units @ metric.T), np.exp([logits[0], 0, logits[1]])
        shapes = np.exp(-h) * np.array([1 + 0 * h, 1 + h, 1 + h + h**2 / 3])
        found += np.exp(log_variance) * np.tensordot(odds / odds.sum(), shapes, 1)
    return found


def of_data(model, data):
    error = np.exp(model.noise.log_error) * (np.ones(len(data.response)) if data.std is None else data.std**2)
    return covariance(model, data.places, data.places) + np.diag(error)


def density(model, data):
    return stats.multivariate_normal(data.covariates @ model.beta, of_data(model, data)).logpdf(data.response)


def kriged(model, data, points):
    inverse, across, x = (
        np.linalg.inv(of_data(model, data)),
        covariance(model, points.coords, data.places),
        data.covariates,
    )
    uncertain = np.linalg.inv(x.T @ inverse @ x)
    beta, loading = uncertain @ x.T @ inverse @ data.response, points.covariates - across @ inverse @ x
    own = covariance(model, points.coords, points.coords) - across @ inverse @ across.T
    return loading @ beta + across @ inverse @ data.response, own + loading @ uncertain @ loading.T


def new_points(data, count=8):
    rng = np.random.default_rng(1)
    coords = np.r_[data.coords[:2], (data.coords[2:count] + data.coords[3 : count + 1]) / 2]
    return core.Points(coords, np.c_[np.ones(count), rng.normal(size=count)], np.r_[0, 1, 1000 + np.arange(count - 2)])


def slopes(function, x, step=1e-3):
    """Central differences of the sixth order."""
    weights = {1: 45 / 60, 2: -9 / 60, 3: 1 / 60}
    return np.array(
        [
            sum(w * (function(x + k * e) - function(x - k * e)) for k, w in weights.items()) / step
            for e in step * np.eye(len(x))
        ]
    )


FULL, SLOW = "plane, repeats, basis", pytest.mark.slow
QUICK = [(FULL, 4), ("globe and time", 1), ("own kernel", 8)]
OTHERS = [(FULL, 1), (FULL, 32), ("line", 1), ("line", 2), ("globe and time", 16), ("own kernel", 1)]
KINDS_AND_TILES = QUICK + [pytest.param(*case, marks=SLOW) for case in OTHERS]


@pytest.mark.parametrize(("kind", "tile"), KINDS_AND_TILES)
@pytest.mark.parametrize("all_sites", [0, 1024])
def test_with_all_earlier_sites_it_is_the_dense_model(kind, tile, all_sites, monkeypatch):
    monkeypatch.setattr(exact, "ALL_SITES", all_sites)
    model, data = problem(kind, tile=tile)
    assert_allclose(core.log_likelihood(model, data), density(model, data), rtol=1e-10)
    points = new_points(data)
    mean, joint = kriged(model, data, points)
    found = core.predict(model, data, points)
    assert_allclose(found.mean, mean, atol=1e-9)
    assert_allclose(found.variance, joint.diagonal(), atol=1e-9)
    regions = core.Regions(points, np.arange(8) % 3, np.linspace(-1, 2, 8), 3)
    weights = np.eye(3)[regions.region].T * regions.weight
    found = core.predict(model, data, regions)
    assert_allclose(found.mean, weights @ mean, atol=1e-9)
    assert_allclose(found.variance, np.diag(weights @ joint @ weights.T), atol=1e-9)


@pytest.mark.parametrize(("kind", "tile"), [pytest.param(*QUICK[0], marks=SLOW), *KINDS_AND_TILES[1:]])
def test_both_gradients_are_those_of_the_dense_model(kind, tile):
    model, data = problem(kind, tile=tile)
    objective = VecchiaObjective(model.plan(data), model, data, 0.0)
    x = np.zeros_like(objective.spread)
    here = jax.jit(VecchiaObjective.__call__)(objective, x)

    def at(x):
        return replaced(objective.model(x), beta=here.posterior.beta)

    moved = jax.jit(at)
    expected = slopes(lambda x: density(jax.device_get(moved(x)), data), x)
    assert_allclose(here.log_likelihood, density(jax.device_get(moved(x)), data), rtol=1e-10)
    assert_allclose(here.gradient, expected, atol=1e-8)
    assert_allclose(jax.jit(jax.grad(lambda x, data: core.log_likelihood(at(x), data)))(x, data), expected, atol=1e-8)
    if not model.basis.size:  # so few blocks are probed along every row of a tile, which makes the information exact
        changes = np.linalg.inv(of_data(model, data)) @ slopes(lambda x: of_data(jax.device_get(moved(x)), data), x)
        assert_allclose(here.information, np.einsum("jab,kba->jk", changes, changes) / 2, atol=1e-8)


def test_an_accelerators_way_to_krige_exactly_and_to_leave_out_gives_the_same(monkeypatch):
    model, data = problem("globe and time", 15, 150)

    def results():
        given = model.condition(data)
        return np.concatenate([*given.predict(new_points(data))[:2], given.left_out().mean, given.left_out().variance])

    on_cpu = results()
    monkeypatch.setattr(exact, "_on_cpu", lambda: False)
    monkeypatch.setattr(exact, "_POINTS_AT_ONCE", 4)  # so that there are several runs
    assert_allclose(results(), on_cpu, rtol=1e-9)
    assert core.predict(model, data, jax.tree.map(lambda x: x[:0], new_points(data))).mean.shape == (0,)


def test_draws_have_the_kriging_covariance():
    model, data = problem(FULL, tile=4)
    mean, joint = kriged(model, data, points := new_points(data))
    draws, sd = np.asarray(core.simulate(model, data, points, jax.random.key(0), 20_000)), joint.diagonal() ** 0.5
    assert_allclose((draws.mean(axis=0) - mean) / sd, 0, atol=0.03)
    assert_allclose((np.cov(draws.T) - joint) / np.outer(sd, sd), 0, atol=0.04)


def test_few_neighbours_come_near_the_dense_model(monkeypatch):
    monkeypatch.setattr(exact, "ALL_SITES", 0)
    model, data = problem("globe and time", 23, 600)
    rng = np.random.default_rng(2)
    data = dataclasses.replace(data, response=np.linalg.cholesky(of_data(model, data)) @ rng.normal(size=600))
    assert abs(core.log_likelihood(model, data) - density(model, data)) < 0.01 * 600
    coords = rng.uniform([0, 0, 2], [60, 50, 3], (300, 3))  # more than one triangular solve takes
    points = core.Points(coords, np.tile([1.0, 0], (300, 1)))
    mean, joint = kriged(model, data, points)
    found = core.predict(model, data, core.Regions(points, np.zeros(300, int), np.full(300, 1 / 300), 1))
    assert abs(found.mean[0] - mean.mean()) < 0.3 * joint.mean() ** 0.5
    assert found.variance[0] == pytest.approx(joint.mean(), rel=0.2)


@pytest.fixture(scope="module", params=[1, 8])
def many(request):
    """More sites than are ever searched or kriged all at once, with a response that is drawn from the model."""
    rng, kernel = np.random.default_rng(4), core.Scales(0.8, 0.05, [1.0, 1.0], 1.0)
    model = core.Vecchia(kernel, core.Noise(error=0.1), [0.3], neighbours=40, tile=request.param)
    data = core.Data(rng.random((2200, 2)), np.zeros(2200), np.ones((2200, 1)))
    whole = of_data(model, data)
    return model, dataclasses.replace(data, response=np.linalg.cholesky(whole) @ rng.normal(size=2200)), whole


def test_each_tile_is_given_its_nearest_earlier_sites(many):
    model, data, _ = many
    blocks, points = model.plan(data), data.coords[np.argsort(model.condition(data).sites.rank)]
    pasts, tiles = blocks[:, : -model.tile], blocks[:, -model.tile :]
    assert_array_equal(np.sort(tiles[tiles >= 0]), np.arange(2200))
    turn = np.zeros(2200, int)
    for tile in tiles:
        turn[tile[tile >= 0]] = tile[tile >= 0].min()
    for past, tile in zip(pasts, tiles, strict=True):
        distances = np.where(turn < turn[tile[0]], cdist(points[tile[tile >= 0]], points).min(axis=0), np.inf)
        expected = np.sort(distances)[:40]
        assert_allclose(distances[past[past >= 0]], expected[expected < np.inf], rtol=1e-4)
    widths = np.ptp(points[tiles[-100:-1]], axis=1).max(axis=1)
    assert np.median(widths) < 0.35  # of the last round, which holds few sites, in a square of side 1


def test_the_likelihood_is_the_product_of_the_blocks_and_near_the_dense_one(many):
    model, data, whole = many
    site, residual, expected = np.argsort(model.condition(data).sites.rank), data.response - 0.3, 0
    for block in model.plan(data):
        for sign, ranks in (1, block), (-1, block[: -model.tile]):
            if len(rows := site[ranks[ranks >= 0]]):
                expected += sign * stats.multivariate_normal(cov=whole[np.ix_(rows, rows)]).logpdf(residual[rows])
    assert_allclose(core.log_likelihood(model, data), expected, rtol=1e-9)
    root = np.linalg.cholesky(whole)
    dense = stats.norm.logpdf(np.linalg.solve(root, residual)).sum() - np.log(root.diagonal()).sum()
    assert abs(expected - dense) < 0.005 * 2200


def test_kriging_from_near_sites_is_near_exact_and_ignores_the_other_points(many):
    model, data, _ = many
    rng = np.random.default_rng(5)
    coords = np.r_[rng.random((200, 2)), rng.normal(0.5, 0.01, (200, 2))]
    points = core.Points(coords, np.ones((400, 1)))
    (mean, joint), found = kriged(model, data, points), core.predict(model, data, points)
    assert np.std((found.mean - mean) / joint.diagonal() ** 0.5) < 0.03
    assert_allclose(found.variance, joint.diagonal(), rtol=0.02)
    few = core.predict(model, data, core.Points(coords[::57], np.ones((8, 1))))
    assert_allclose(few[:2], [found.mean[::57], found.variance[::57]], rtol=1e-9)


@pytest.mark.slow
def test_many_sites_give_the_same_under_jit(many):
    model, data, _ = many
    points = core.Points(np.random.default_rng(6).random((50, 2)), np.ones((50, 1)))
    assert_allclose(jax.jit(core.log_likelihood)(model, data), core.log_likelihood(model, data), rtol=1e-9)
    assert_allclose(jax.jit(core.predict)(model, data, points)[:2], core.predict(model, data, points)[:2], rtol=1e-7)


@pytest.mark.slow
def test_whole_fits_under_vmap_and_grad():
    model, data = problem("line", 6, 60)
    data = dataclasses.replace(data, response=np.sin(9 * data.coords[:, 0]) + 0.2 * data.response)
    parts = [jax.tree.map(lambda x, n=n: x[:n], data) for n in (45, 60)]
    method = core.MLE(tolerance=1e-9)
    batch = jax.vmap(lambda data: core.estimate(model, data, method))(
        jax.tree.map(lambda *x: np.stack(x), *(x.padded(64) for x in parts))
    )
    for k, part in enumerate(parts):
        assert batch.status[k] == core.Status.CONVERGED
        own = jax.tree.map(lambda x, k=k: x[k], batch.model)
        assert_allclose(batch.log_likelihood[k], core.log_likelihood(own, part), rtol=1e-9)

    @jax.jit
    def error(response):
        return core.estimate(model, dataclasses.replace(data, response=response), method).parameters["error variance"]

    step = 1e-2 * np.random.default_rng(3).normal(size=60)
    expected = (error(data.response + step) - error(data.response - step)) / 2
    assert_allclose(jax.grad(error)(data.response) @ step, expected, rtol=0.02)


@pytest.mark.slow
def test_traced_prediction_equals_the_hosts_and_has_gradients():
    model, data = problem(FULL, 5, 80)
    where = core.Regions(new_points(data), np.arange(8) % 2, np.ones(8), 2)
    assert_allclose(jax.jit(core.predict)(model, data, where)[:2], core.predict(model, data, where)[:2], rtol=1e-9)

    inner = (data.coords - data.coords.min(axis=0)[None]) * (data.coords.max(axis=0)[None] - data.coords)

    def variance(shift):  # the box of the sites stays, since it sets the order of the new points
        return core.predict(model, dataclasses.replace(data, coords=data.coords + shift * inner), where).variance.sum()

    assert_allclose(jax.jit(jax.grad(variance))(0.01), (variance(0.010001) - variance(0.009999)) / 2e-6, rtol=1e-5)


@pytest.mark.parametrize(("levels", "knots"), [(1, 63), (4, 4)])
def test_the_multi_resolution_approximation(levels, knots):
    rng = np.random.default_rng(0)
    sites, new = rng.random((63, 2)), rng.random((9, 2))
    basis = core.MultiResolution("exponential", sites, 0.3, levels=levels, knots=knots)
    model = core.Model(basis, core.Independent(basis.sizes, 1.0), core.Noise(error=0.1), solver="sparse")
    data, every = core.Data(sites, rng.normal(size=63)), np.r_[sites, new]
    exact, found = np.exp(-cdist(every, every) / 0.3), np.zeros((72, 72))

    def add(region, members, left):
        """The recursion of Katzfuss: krige what is left from this region's knots, and halve the region."""
        own = cdist(basis.knots.array[region * knots :][:knots], every).argmin(axis=1)
        part = left[:, own] @ np.linalg.solve(left[np.ix_(own, own)], left[own])
        found[np.ix_(members, members)] += part[np.ix_(members, members)]
        for axis, cut in basis.cuts.array[region : region + 1]:
            for side in (0, 1):
                add(2 * region + 1 + side, members & ((every[:, int(axis)] > cut) == side), left - part)

    add(0, np.ones(72, bool), exact)
    if levels == 1:
        assert_allclose(found[:63], exact[:63], atol=1e-10)
    among = found[:63, :63] + 0.1 * np.eye(63)
    assert_allclose(
        core.log_likelihood(model, data), stats.multivariate_normal(cov=among).logpdf(data.response), rtol=1e-8
    )
    weights, predicted = np.linalg.solve(among, found[:63, 63:]), core.predict(model, data, core.Points(new))
    assert_allclose(predicted.mean, data.response @ weights, atol=1e-8)
    assert_allclose(predicted.variance, 1 - np.sum(weights * found[:63, 63:], axis=0), atol=1e-8)
