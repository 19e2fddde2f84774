"""Adaptive basis selection (MacDonald and Lee, arXiv 2211.06808): local bumps on top of a few global functions."""

import dataclasses
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfrk.basis.abstract import evaluated
from jaxfrk.engines.lattices.ensemble import Bumps, Ensemble
from jaxfrk.engines.lattices.model import Model
from jaxfrk.families.normal import Normal
from jaxfrk.features import Feature, Features, Scope
from jaxfrk.geometry.partition import Partition
from jaxfrk.geometry.sites import typical_spacing
from jaxfrk.inference.checkpoints import Checkpoint
from jaxfrk.inference.sampling.jumps import Knots
from jaxfrk.inference.sampling.nuts import Chains, evenly_spaced
from jaxfrk.inference.sampling.sweeps import Quadratic, State, Target
from jaxfrk.linalg.compiling import Program, program
from jaxfrk.linalg.static import replaced
from jaxfrk.models.data import Data
from jaxfrk.models.noise import Noise
from jaxfrk.models.posterior import Posterior
from jaxfrk.priors.independent import Independent

_ROUND, _THINNING = 10, 5  # draws between returns to the host, and sweeps between draws
_CANDIDATES = 100
_SITES_PER_REGION, _MOST_REGIONS = 200, 64
_KEPT, _WATCHED = 600, 64  # draws, and rows
_LOCAL_SHARE, _GLOBAL_SHARE = 0.25, 0.1  # of the global fit's variances: the scales of the priors


@dataclasses.dataclass(frozen=True)
class Adaptive:
    """The options of adaptive basis selection.

    Attributes:
        regions: How many. The default is one for every 200 sites, up to 64.
        knots: The mean of the Poisson prior on a region's number of knots.
        most_knots: Where that prior is truncated.
        warmup: Draws of each chain that are discarded. Like `draws`, it is rounded up to a multiple of 10.
        draws: Of each chain. Each follows twenty moves of every region.
    """

    regions: int | None = None
    knots: float = 10.0
    most_knots: int = 24
    chains: int = 4
    warmup: int = 100
    draws: int = 150
    scope: ClassVar[Scope] = Scope.all_but(
        "method='adaptive'",
        *(Feature.WARP, Feature.VARYING, Feature.BARRIER, Feature.PRIOR, Feature.NAMED_BASIS, Feature.FLOAT32),
        *(Feature.CURVED, Feature.FOOTPRINTS, Feature.DATASETS, Feature.STD, Feature.EFFECTS, Feature.CENSORED),
        Feature.OFFSET,
        remedy="Its sampler moves the bumps of one plain field of points. Leave `method` out.",
    )
    needs: ClassVar[Features] = frozenset({Feature.ADAPTIVE})

    def __post_init__(self) -> None:
        counts = 1 if self.regions is None else self.regions, self.most_knots, self.chains, self.warmup, self.draws
        if not (all(isinstance(count, int | np.integer) and count > 0 for count in counts) and self.knots > 0):
            raise ValueError("`knots` must be positive, and the other options of `Adaptive` positive integers.")

    def region_count(self, sites: int) -> int:
        """Return the number of regions for data at this many sites."""
        return self.regions or int(np.clip(round(sites / _SITES_PER_REGION), 1, _MOST_REGIONS))


def sample_adaptive(
    model: Model,
    data: Data,
    posterior: Posterior,
    key: Array,
    options: Adaptive,
    progress: Callable[[str], None] = lambda _: None,
    power: float = 1.0,
) -> Chains:
    """Run the chains, from a fit of the global functions alone with an `Independent` prior, to points.

    `power` multiplies the log-likelihood.
    """
    target, partition = _target(model, data, posterior, options, power)
    zeros, count = np.zeros((len(target.rows), options.most_knots)), np.zeros(len(target.rows), np.int32)
    knots = Knots._make((zeros.astype(np.int32), count, np.sqrt(np.prod(target.bounds, axis=1)), zeros))
    coefficients = np.r_[posterior.beta - model.beta, posterior.mean]
    log_fine = None if model.family is None else model.noise.log_fine_scale
    fine = None if log_fine is None else (np.zeros(len(data.coords)), np.maximum(log_fine / 2, -2.0))
    start = State._make((knots, coefficients, target.scales / _GLOBAL_SHARE, target.family, fine))
    start = jax.tree.map(jnp.asarray, start)
    near = Program(Target.quadratic)(target, start.family, target.offset + coefficients @ target.design)
    target = jax.device_put(target)  # here, since other threads do not share the precision of this one
    advance = _advance.prepare(target, key, start, near)
    warmup, rounds = -(-options.warmup // _ROUND), -(-options.draws // _ROUND)
    whole, wide = Checkpoint("jumps", repr(dataclasses.replace(options, chains=1, draws=1)), key), jax.enable_x64.value

    stopped = threading.Event()  # Ctrl-C reaches only the main thread, which would wait for the others

    def run(chain: int) -> Any:
        state, guide, found = start, near, []
        for done, own in enumerate(jax.random.split(jax.random.fold_in(key, chain), warmup + rounds)):
            if stopped.is_set():
                return None
            if (results := (checkpoint := whole.part(chain, done)).load(advance.shapes)) is None:
                checkpoint.save(results := advance(target, own, state, guide))
            with jax.enable_x64(wide):
                state, average, trace = jax.device_put(results)
            guide = average if done < warmup else guide
            found.append(jax.device_get(trace))
            if chain == 0:
                progress(f"Sampling: {(done + 1) * _ROUND:,} of {(warmup + rounds) * _ROUND:,} draws")
        return jax.tree.map(lambda *leaves: np.concatenate(leaves), *found[warmup:])

    with ThreadPoolExecutor(min(options.chains, os.cpu_count() or 1)) as pool:
        try:
            chains = list(pool.map(run, range(options.chains)))
        finally:
            stopped.set()
    states, fitted = jax.tree.map(lambda *leaves: np.stack(leaves), *chains)
    return _chains(model, partition, states, fitted)


@program()
def _advance(target: Target, key: Array, state: State, near: Quadratic) -> tuple[State, Quadratic, tuple[State, Array]]:
    """Return the state after a round, the average expansion of the log-likelihood, and the draws."""
    gram = target.gram(near)

    def draw(state: State, keys: Array) -> tuple[State, Any]:
        state, t = jax.lax.scan(lambda state, key: target.sweep(key, state, near, gram), state, keys)
        kept = state._replace(fine=state.fine and (state.fine[0][:0], state.fine[1]))
        return state, (target.quadratic(state.family, t[-1]), (kept, t[-1, :: -(-t.shape[1] // _WATCHED)]))

    state, (expansions, trace) = jax.lax.scan(draw, state, jax.random.split(key, (_ROUND, _THINNING)))
    return state, jax.tree.map(lambda leaf: leaf.mean(axis=0), expansions), trace


def _target(
    model: Model, data: Data, posterior: Posterior, options: Adaptive, power: float
) -> tuple[Target, Partition]:
    points, n = np.asarray(data.places), len(data.response)
    covariates = np.zeros((n, 0)) if data.covariates is None else np.asarray(data.covariates)
    family = model.family or Normal(jnp.asarray(model.noise.error + model.noise.fine_scale))
    size = np.ones(n) if data.size is None else np.asarray(data.size)
    rough = np.asarray(Program(type(family).guess)(family, data.response, size))
    count = options.region_count(len(data.coords))
    index, value = jax.device_get(evaluated(model.basis, points))
    functions, variances = np.zeros((model.basis.size, n)), np.asarray(model.prior.variance())
    np.add.at(functions, (index, np.arange(n)[:, None]), value)
    # The trend's residuals, smoothed. Borders drawn on raw ones follow the noise, which the bumps then take for signal.
    residuals = np.asarray(posterior.mean) @ functions
    partition = Partition.of(points, residuals, count, _CANDIDATES, exact=options.regions is not None)

    region = partition.label(points)
    used = np.arange(np.bincount(region).max())[None] < np.bincount(region)[:, None]
    rows = np.zeros(used.shape, np.int32)
    rows[used] = order = np.argsort(region, kind="stable")
    # A bump's standard deviation lies between half the spacing of the candidates and a third of their extent.
    grids = [grid[:available] for grid, available in zip(partition.candidates, partition.available, strict=True)]
    widths = np.array([[np.linalg.norm(np.ptp(grid, axis=0)) / 3, typical_spacing(grid) / 2] for grid in grids])
    widths[:, 0] = np.maximum(widths[:, 0], 3 * widths[:, 1])

    spread = np.repeat(variances, model.basis.sizes) @ np.mean(functions**2, axis=1)
    target = Target(
        points=points,
        response=np.asarray(data.response),
        size=size,
        offset=covariates @ np.asarray(model.beta),
        design=np.r_[covariates.T, functions],
        beta_precision=covariates.T @ covariates / (100 * n * rough.var()),
        rows=rows,
        used=used,
        place=np.flatnonzero(used)[np.argsort(order)],
        site=np.arange(n) if data.site is None else data.site,
        candidates=partition.candidates,
        available=partition.available,
        bounds=0.5 / widths**2,
        scales=np.r_[_GLOBAL_SHARE * variances, np.full(len(rows), _LOCAL_SHARE * spread)],
        family=family,
        rate=np.asarray(options.knots, float),
        power=np.asarray(power),
        sizes=model.basis.sizes,
    )
    return target, partition


def _chains(model: Model, partition: Partition, states: State, fitted: np.ndarray) -> Chains:
    """Lay out chains × draws states as NUTS does."""
    p, levels, shape = len(model.beta), len(model.basis.sizes), fitted.shape[:2]
    beta = states.coefficients[..., :p] + np.asarray(model.beta)[None, None]
    described = jax.vmap(jax.vmap(lambda family, _: family.describe()))(states.family, fitted)
    if model.family is None:
        described = {"error variance": described["dispersion"]}
    if states.fine is not None:
        described["fine-scale variance"] = np.exp(2 * states.fine[1])
    described["knots in a region"] = states.knots.number.mean(axis=2)

    draws = evenly_spaced(shape[1], _KEPT // shape[0])
    chosen = (draws[:, None] + shape[1] * np.arange(shape[0])[None]).ravel()
    kept, kept_beta = jax.tree.map(lambda leaf: leaf[np.unravel_index(chosen, shape)], (states, beta))
    prior = replaced(Independent(model.basis.sizes), log_variance=np.log(kept.variances[:, :levels]))
    noise = (
        Noise(fine_scale=kept.fine and np.exp(2 * kept.fine[1]))
        if model.family
        else Noise(error=np.exp(kept.family.log_dispersion))
    )
    parts = {"prior": prior, "noise": noise, "family": model.family and kept.family, "beta": kept_beta}
    bumps = Bumps(partition, kept.knots.places, kept.knots.weights, kept.knots.sharpness)
    ensemble = Ensemble(parts, kept.coefficients[:, p:], np.zeros((len(chosen), 0)), bumps)
    values = np.stack(list(described.values()), axis=2)
    return Chains(
        tuple(described), values, beta, np.zeros(shape, bool), np.zeros(shape, np.int32), ensemble, fitted, None, draws
    )
