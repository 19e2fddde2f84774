import importlib

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from numpyro import handlers
from numpyro.infer.util import log_density
from pandas.testing import assert_frame_equal
from scipy import stats

import jaxfrk
from jaxfrk import JaxfrkError, JaxfrkWarning, core
from jaxfrk.engines.lattices.plan import colour
from jaxfrk.inference.sampling.diagnostics import diagnose
from jaxfrk.inference.sampling.hyperpriors import sample_parameters
from jaxfrk.inference.sampling.posteriors import ByLaplace, ByPrior
from tests import oracle
from tests.problems import survey

BASIS = core.Splines.covering([0], [1], 0.25, padding=0)
_rng = np.random.default_rng(0)
LINE = pd.DataFrame({"x": _rng.random(40)}).assign(latent=lambda table: 1 + np.sin(6 * table.x))
LINE = LINE.assign(count=_rng.poisson(np.exp(LINE.latent)), z=LINE.latent + _rng.normal(0, 0.3, 40))
SHORT = {"chains": 2, "warmup": 200, "draws": 600}


@pytest.fixture(scope="module")
def sampled():
    return jaxfrk.fit("count ~ 1", LINE, "x", family="poisson", basis=BASIS, method=core.NUTS(**SHORT))


@pytest.mark.slow
def test_the_gaussian_posterior_matches_quadrature():
    priors = {"variance": dist.LogNormal(0.0, 1.0), "error": dist.Uniform(0.02, 0.3)}
    fitted = jaxfrk.fit("z ~ 1", LINE, "x", basis=BASIS, prior="independent", method=core.NUTS(priors=priors, **SHORT))
    variance, error = np.meshgrid(np.exp(np.linspace(-4, 4, 40)), np.linspace(0.02, 0.3, 40))
    values, density, means = oracle.basis_matrix(BASIS, LINE[["x"]]), [], []
    for v, e in zip(variance.ravel(), error.ravel(), strict=True):
        smooth = 1e4 + v * values @ values.T  # nearly a flat prior on the intercept
        density.append(stats.multivariate_normal(cov=smooth + e * np.eye(40)).pdf(LINE.z) * stats.norm.pdf(np.log(v)))
        means.append(smooth @ np.linalg.solve(smooth + e * np.eye(40), LINE.z))
    expected = [np.average(x.ravel(), weights=density) for x in (error, variance)]
    assert np.abs((fitted.parameters.estimate - expected) / fitted.parameters.se).max() < 0.15
    predicted = fitted.predict(LINE)
    assert np.abs((predicted["mean"] - np.average(means, 0, density)) / predicted.sd).max() < 0.15


@pytest.mark.parametrize("kind", [ByPrior, ByLaplace])
@pytest.mark.slow
def test_each_whitening_is_the_same_posterior(sampled, kind):
    """At fixed parameters, its density is that of (β, η, ξ) times the Jacobian of its coordinates."""
    model, data = sampled.model, sampled.data
    target = kind(model.planner().plan, model, data, sampled._stored.estimate, {}, np.eye(1))
    values = oracle.basis_matrix(BASIS, data.coords)

    @jax.jit
    def evaluate(flat, key):
        sites = dict(zip(("trend", "whitened", "fine"), jax.numpy.split(flat, [1, 1 + BASIS.size]), strict=True))
        seeded = handlers.seed(target, key)
        density, trace = log_density(seeded, (), {}, sites)
        density -= sum(site["fn"].log_prob(site["value"]) for name, site in trace.items() if name.endswith("score"))

        def unknowns(flat):
            own = dict(zip(sites, jax.numpy.split(flat, [1, 1 + BASIS.size]), strict=True))
            drawn, eta, field = handlers.substitute(handlers.seed(target, key), own)()
            return jax.numpy.concatenate([drawn.beta, eta, field - values @ eta]), drawn

        return density, *unknowns(flat), jax.jacfwd(lambda flat: unknowns(flat)[0])(flat)

    gaps = []
    for seed in range(3):
        flat = np.random.default_rng(seed).normal(size=41 + BASIS.size) / 2
        density, unknowns, drawn, jacobian = jax.device_get(evaluate(flat, jax.random.key(seed)))
        beta, eta, xi = np.split(unknowns, [1, 1 + BASIS.size])
        exact = stats.poisson.logpmf(data.response, np.exp(data.covariates @ beta + values @ eta + xi)).sum()
        exact += stats.multivariate_normal(cov=oracle.prior_covariance(drawn.prior)).logpdf(eta)
        exact += stats.norm.logpdf(xi, 0, drawn.noise.fine_scale**0.5).sum()
        exact -= (beta - model.beta) @ target.beta_precision @ (beta - model.beta) / 2
        gaps.append(density - exact - np.linalg.slogdet(jacobian)[1])
    assert np.ptp(gaps) < 1e-7


@pytest.mark.slow
def test_the_chains_mix_and_their_predictions_are_saved(sampled, tmp_path):
    predicted = sampled.predict(LINE, "observation")
    assert sampled.converged
    assert_allclose(predicted["mean"].sum(), LINE["count"].sum(), rtol=0.02)
    assert LINE["count"].between(predicted.lower, predicted.upper).mean() > 0.9
    assert_frame_equal(sampled.predict(LINE[::-2], "observation"), predicted[::-2])
    assert all(word in sampled.summary() for word in ("r_hat", "ess", "divergent"))
    sampled.save(tmp_path / "model")
    assert_frame_equal(jaxfrk.load(tmp_path / "model").predict(LINE, "observation"), predicted)


@pytest.fixture
def arviz():
    """Its import renames a file in the home folder, and fails if two workers do that at once, as when they collect."""
    return importlib.import_module("arviz")


@pytest.mark.slow
def test_the_diagnostics_are_those_of_arviz(sampled, arviz):
    names, exported = list(sampled.parameters.index), sampled.to_arviz()
    assert_allclose(sampled.parameters.r_hat, [arviz.rhat(exported)[name] for name in names], rtol=1e-3)
    assert_allclose(sampled.parameters.ess, [arviz.ess(exported)[name] for name in names], rtol=0.1)
    stuck = np.random.default_rng(0).normal(size=(4, 100, 1)) + np.arange(4)[:, None, None]
    assert diagnose(stuck)[0] > 1.3


@pytest.mark.slow
def test_arviz_can_leave_one_out_and_draw_the_energy(sampled, arviz):
    exported = sampled.to_arviz()
    densities = exported["log_likelihood"]["response"].to_numpy().reshape(-1, len(LINE))
    rates = sampled.simulate(LINE, 2000).to_numpy()
    expected = stats.poisson.logpmf(LINE["count"].to_numpy()[:, None], rates)
    assert np.abs((densities.mean(axis=0) - expected.mean(axis=1)) / expected.std(axis=1)).max() < 0.25
    found = arviz.loo(exported)
    assert 1 < found.p_loo < 15
    assert np.all(arviz.bfmi(exported) > 0.3)
    assert arviz.plot_energy(exported) is not None


@pytest.mark.slow
def test_chains_that_have_not_mixed_warn():
    with pytest.warns(JaxfrkWarning, match="cannot be trusted"):
        fitted = jaxfrk.fit("count ~ 1", LINE, "x", family="poisson", basis=BASIS, method=core.NUTS(1, 200, 50))
    assert "NOT CONVERGED" in fitted.summary()


@pytest.mark.slow
def test_a_prior_for_no_parameter_is_refused():
    with pytest.raises(JaxfrkError, match="names 'sill', but the parameters are beta, variance, range"):
        jaxfrk.fit("count ~ 1", LINE, "x", family="poisson", basis=BASIS, method=core.NUTS(priors={"sill": None}))


def test_the_default_priors_penalise_complexity():
    start = core.Lattice([(4, 4), (3, 3)], variance=2.0, range=3.0)
    drawn = numpyro.infer.Predictive(lambda: sample_parameters(start, "f", 2, {}), num_samples=4000)(jax.random.key(0))
    assert (
        stats.kstest(np.sqrt(drawn["f.variance"][:, 0]), stats.expon(scale=-4 * 2**0.5 / np.log(0.05)).cdf).pvalue
        > 0.01
    )
    assert stats.kstest(1 / drawn["f.range"][:, 1], stats.expon(scale=1 / (3 * np.log(2))).cdf).pvalue > 0.01


@pytest.mark.parametrize("solver", ["dense", "sparse"])
def test_a_field_in_a_numpyro_model_has_the_prior_covariance(solver):
    graph = np.eye(BASIS.size, k=1) + np.eye(BASIS.size, k=-1)
    prior = core.CAR(graph, 2.0, 0.7)
    plan = core.Model(BASIS, prior, core.Noise(), solver=solver).planner().plan
    root = jax.jit(jax.jacfwd(lambda white: colour(plan, prior, white)))(np.zeros(BASIS.size))
    assert_allclose(np.linalg.inv(root @ root.T), 2 * (np.diag(graph.sum(axis=1)) - 0.7 * graph), atol=1e-10)
    lattice, coords = core.Lattice([(BASIS.size,)]), LINE[["x"]].to_numpy()
    fixed = {"variance": dist.Delta(1.0), "range": dist.Delta(3.0), "smoothness": dist.Delta(0.5)}

    def field(white):
        model = handlers.substitute(handlers.seed(core.field, 0), {"f.whitened": white})
        return model("f", BASIS, lattice, coords, fixed)

    root, values = jax.jit(jax.jacfwd(field))(np.zeros(BASIS.size)), oracle.basis_matrix(BASIS, coords)
    assert_allclose(root @ root.T, values @ oracle.prior_covariance(lattice) @ values.T, atol=1e-10)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The chains cannot be trusted")
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_priors_keep_to_their_supports_and_every_name_reaches_arviz(family, tmp_path):
    table = survey(60).assign(draw=lambda table: table.y, z=lambda table: (3 * table.z).round())
    priors = {
        "beta": dist.Uniform(np.array([-50, -0.5, -9]), np.array([50, 0.0, 9])),
        "variance": dist.Normal(3.0, 2),
    }
    priors |= {"range": dist.StudentT(5, 9.0, 0.2)}
    fit = jaxfrk.fit(
        "z ~ I(depth / 2) + draw", table, "x", family=family, resolution=0.1, method=core.NUTS(2, 150, 100, priors)
    )
    found = fit.to_arviz()
    slopes = np.asarray(found["posterior"]["I(depth ÷ 2)"])
    assert -0.5 < slopes.min() < slopes.max() < 0  # though the data want it positive
    assert np.median(slopes) > -0.25
    assert_allclose(found["posterior"]["draw (trend)"].mean(), fit.coefficients.estimate["draw"])
    assert fit.parameters.filter(like="range", axis=0).estimate.between(8, 10).all()
    if family == "gaussian":  # whose field is integrated out, so that only a wall could make a step diverge
        assert np.mean(found["sample_stats"]["diverging"]) < 0.1
    found.to_netcdf(tmp_path / "draws.nc")


@pytest.mark.slow
def test_a_bounded_prior_that_the_data_never_reach_changes_nothing():
    options = {"priors": {"beta": dist.Uniform(0.0, 9)}, "chains": 2, "draws": 1000}
    flat, bounded = (
        jaxfrk.fit("z ~ depth", survey(60), "x", resolution=0.1, method=core.NUTS(**options | own)).coefficients
        for own in ({"priors": {}}, {})
    )
    assert_allclose(bounded.loc["depth", ["estimate", "se"]], flat.loc["depth", ["estimate", "se"]], atol=0.012)
