"""The full posterior, by NumPyro's No-U-Turn sampler."""

import dataclasses
import functools
import itertools
import os
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any, ClassVar, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxfrk.engines.lattices.ensemble import Ensemble
from jaxfrk.engines.lattices.model import Model
from jaxfrk.engines.lattices.plan import Plan
from jaxfrk.engines.lattices.simulation import sampler
from jaxfrk.features import Feature, Features, Scope
from jaxfrk.inference.checkpoints import Checkpoint
from jaxfrk.inference.estimate import estimate
from jaxfrk.inference.loop import Estimate
from jaxfrk.inference.sampling.diagnostics import diagnose
from jaxfrk.inference.sampling.hyperpriors import leaves_of
from jaxfrk.inference.sampling.neighbours import Correlated, Transported
from jaxfrk.inference.sampling.posteriors import (
    PARTS,
    AbstractTarget,
    ByLaplace,
    ByPrior,
    Marginal,
)
from jaxfrk.inference.sampling.shape import mode_and_root
from jaxfrk.kernels.abstract import has_part
from jaxfrk.kernels.scales import Scales
from jaxfrk.linalg.arrays import AnyArray, generator
from jaxfrk.linalg.compiling import Program, program
from jaxfrk.linalg.natural import natural_name
from jaxfrk.linalg.static import replaced
from jaxfrk.models.data import Data
from jaxfrk.models.targets import Points

ROUND = 50  # transitions between returns to the host
_WARMUP = {False: 250, True: 50}  # without and with neighbours
_FEWEST, _MOST = 200, 2000  # draws of a chain, by default
_ENOUGH_SIZE, _ENOUGH_R_HAT = 400, 1.01
_STANDARDISED = "whitened", "fine", "coefficients"  # sample sites
_WORST_R_HAT, _FEWEST_EFFECTIVE, _MOST_DIVERGENT = 1.02, 100, 0.01
_TYPICAL_R_HAT = 1.1
_PROBES, _WIDENING = 12, 9
_CANDIDATES = 32  # draws of a user's priors, of which a chain starts from the likeliest
_JITTER = 0.5  # of the chains' first values, on the unconstrained scales


@dataclasses.dataclass(frozen=True)
class NUTS:
    """The options of the No-U-Turn Sampler, for `fit(method=NUTS(...))`.

    Attributes:
        warmup: Transitions of each chain that tune it. Like `draws`, it is rounded up to a multiple of 50. By default
            there are 250, or 50 with neighbours, where the chains start in the posterior and tune only their steps.
        draws: Of each chain. By default they continue, up to 2,000, until every R-hat is below 1.01 and every
            effective sample size above 400.
        priors: NumPyro distributions on the natural scale, by name: `"variance"`, `"range"`, `"smoothness"`,
            `"fine_scale"`, `"error"`, `"dispersion"`, `"beta"` and so on.
        whitening: For a family, what standardises the coefficients: the `"prior"` or the `"laplace"` posterior.
            By default the prior, unless it needs a factorisation too.
    """

    chains: int = 4
    warmup: int | None = None
    draws: int | None = None
    priors: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    whitening: Literal["prior", "laplace"] | None = None
    target_accept: float = 0.8
    scope: ClassVar[Scope] = Scope.all_but("NUTS", Feature.FLOAT32, remedy="A sampler needs float64.")
    needs: ClassVar[Features] = frozenset({Feature.NUTS})

    def __post_init__(self) -> None:
        counts = (count for count in (self.chains, self.warmup, self.draws) if count is not None)
        if min(counts) < 1 or not 0 < self.target_accept < 1:
            raise ValueError("`chains`, `warmup` and `draws` must be positive, and `target_accept` between 0 and 1.")
        if self.whitening not in (None, "prior", "laplace"):
            raise ValueError(f"Unknown whitening {self.whitening!r}. Use 'prior' or 'laplace'.")


class Chains(eqx.Module):
    """What the sampler found.

    Attributes:
        names: The variance parameters, which `values` holds on their natural scales.
        steps: The gradients that each transition took.
        ensemble: Some hundred evenly spaced draws, with the field. They go through the chains, draw by draw.
        fitted: For an adaptive basis, the linear predictor at some rows.
        energy: The Hamiltonian after each transition.
        kept: Which draws of each chain the ensemble holds. None in files of format version 1, whose order is random.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    values: Float[AnyArray, "chains draws names"]
    beta: Float[AnyArray, "chains draws p"]
    diverging: Bool[AnyArray, "chains draws"]
    steps: Int[AnyArray, "chains draws"]
    ensemble: Ensemble
    fitted: Float[AnyArray, "chains draws rows"] | None = None
    energy: Float[AnyArray, "chains draws"] | None = None
    kept: Int[AnyArray, " kept"] | None = None


def evenly_spaced(draws: int, most: int) -> np.ndarray:
    """Choose the draws of each chain that an ensemble keeps."""
    return np.linspace(0, draws - 1, min(draws, max(most, 1))).round().astype(np.int32)


def sample_posterior(
    model: Model,
    data: Data,
    key: Array,
    options: NUTS | None = None,
    *,
    fitted: Estimate | None = None,
    beta_map: ArrayLike | None = None,
    progress: Callable[[str], None] | None = None,
) -> Chains:
    """Draw from the posterior with NUTS. It returns to Python between rounds, so `jit` and `vmap` do not apply.

    Args:
        model: Its values set the scales of the default priors. The basis stays as it is.
        data: The measurements.
        key: The source of randomness.
        options: By default `NUTS()`.
        fitted: The result of `estimate(model, data)`, if it is at hand.
        beta_map: A matrix from the model's β to the coefficients that the prior `"beta"` is about.
        progress: Called with a line of text after each round.
    """
    options, (for_chains, for_fields) = options or NUTS(), jax.random.split(key)
    _check_names(model, options.priors)
    beta_map = np.eye(len(model.beta)) if beta_map is None else np.asarray(beta_map)
    settings, keys = (
        (-(-(options.warmup or _WARMUP[model.correlated]) // ROUND) * ROUND, options.target_accept),
        jax.random.split(for_chains, options.chains),
    )
    given = data, fitted or estimate(model, model.prepared(data)), dict(options.priors), beta_map
    if model.correlated:
        kind = Correlated if model.family is None else Transported
        target, states = _begin_around_the_mode(kind(*jax.device_get((model, *given))), keys, settings)
    else:
        target = _target(kind := _choose(model, plan := model.plan(data), options.whitening), plan, model, *given)
        states = tuple(_begin(target, key, settings) for key in keys)
    advance = _advance.as_kind(crowded=model.correlated).prepare(target, states[0], settings)
    if not all(np.isfinite(state.potential_energy) for state in states):
        raise ValueError("No start has a finite density. Check that the support of each prior suits its parameter.")
    traces: list[Any] = []
    members: list[Any] = []
    stride, whole = 1, Checkpoint("draws", kind.__name__, dict(options.priors), options.chains, key, settings)
    with ThreadPoolExecutor(min(options.chains, os.cpu_count() or 1)) as pool:
        for done in range(ROUND - settings[0], (options.draws or _MOST) + ROUND, ROUND):
            checkpoint = whole.part(done)
            if (results := checkpoint.load([advance.shapes] * options.chains)) is None:
                results = list(pool.map(lambda state: jax.block_until_ready(advance(target, state)), states))
                checkpoint.save(results)
            states, found = zip(*jax.device_put(results), strict=True)
            if progress:
                progress(
                    f"Sampling: {done:,} draws per chain"
                    if done > 0
                    else f"Warming up: {done + settings[0]} of {settings[0]}"
                )
            if done <= 0:
                continue
            trace, member = jax.tree.map(lambda *leaves: np.stack(leaves), *found)
            traces.append(trace)
            members += [
                jax.tree.map(lambda leaf, k=k: leaf[:, k].copy(), member)
                for k in range(ROUND)
                if (done - ROUND + k) % stride == 0
            ]
            if len(members) * options.chains > 2 * target.kept:
                members, stride = members[::2], 2 * stride
            values, beta, diverging, steps, energy = (
                np.concatenate(part, axis=1) for part in zip(*traces, strict=True)
            )
            if options.draws is None and done >= _FEWEST:
                r_hat, size = diagnose(np.concatenate([values, beta], axis=2))
                if r_hat.max() < _ENOUGH_R_HAT and size.min() > _ENOUGH_SIZE:
                    break
    kept = evenly_spaced(len(members), target.kept // options.chains)
    ensemble = jax.tree.map(lambda *leaves: np.concatenate(leaves), *(members[k] for k in kept))
    if ensemble.field is None:
        keys = jax.random.split(for_fields, len(kept) * options.chains)
        ensemble = jax.device_get(_with_fields(target, ensemble.parts, keys))
    return Chains(
        given[1].names[: values.shape[2]], values, beta, diverging, steps, ensemble, None, energy, stride * kept
    )


def _choose(model: Model, plan: Plan, whitening: str | None) -> Any:
    if model.family is None:
        return Marginal
    if whitening == "laplace" and plan.links is not None:
        raise ValueError("Whitening by the Laplace posterior needs point data. Use whitening='prior'.")
    if whitening == "laplace" or (whitening is None and not model.prior.closed_form and plan.links is None):
        return ByLaplace
    return ByPrior


def _check_names(model: Model, priors: Mapping[str, Any]) -> None:
    leaves = [leaf for part in PARTS for leaf in leaves_of(getattr(model, part), part)]
    if (kernel := getattr(model, "kernel", None)) is not None:
        # The default kernel has its other parameters in forms and units of its own.
        estimated = itertools.compress(leaves_of(kernel, "kernel"), map(np.any, jax.tree.leaves(kernel.spread())))
        leaves += [leaf for leaf in estimated if leaf[1] == "log_variance" or not has_part(kernel, Scales)]
    known = ["beta", *dict.fromkeys(natural_name(field) for _, field, _ in leaves)]
    for name in priors:
        if name not in known and all(name != site for site, _, _ in leaves):
            raise ValueError(f"`priors` names {name!r}, but the parameters are {', '.join(known)}.")
        if getattr(priors[name], "support", None) is None or priors[name].support.is_discrete:
            raise ValueError(f"The prior {name!r} must be a NumPyro distribution with a continuous support.")


def _kernel(
    target: AbstractTarget, first: dict[str, Array], key: Array, settings: tuple[int, float], potential: Any = None
) -> tuple[Any, Any]:
    from numpyro.infer.hmc import hmc  # slow to import
    from numpyro.infer.util import potential_energy

    begin, step = hmc(potential or functools.partial(potential_energy, target, (), {}), algo="NUTS")
    few = tuple(sorted(name for name in first if name not in _STANDARDISED))
    dense = [few] if not isinstance(target, ByPrior) else False
    state = begin(
        first,
        settings[0],
        step_size=0.1,
        dense_mass=dense,
        inverse_mass_matrix=None if target.metric is None else {few: target.metric},
        adapt_mass_matrix=target.metric is None,
        target_accept_prob=settings[1],
        trajectory_length=None,
        rng_key=key,
    )
    return state, step


def _candidate(target: AbstractTarget, key: Array) -> dict[str, Array]:
    """Return a point near the middle of the default priors, and at a draw of any that the user has given."""
    from numpyro import handlers
    from numpyro.distributions import biject_to

    seeded = handlers.seed(handlers.substitute(target, {"trend": 0 * target.start.beta}), key)
    sites = handlers.trace(seeded).get_trace().values()
    latent = [site for site in sites if site["type"] == "sample" and not site["is_observed"]]
    flat, rebuild = ravel_pytree({site["name"]: site["value"] for site in latent})
    first = rebuild(_JITTER * jax.random.normal(key, flat.shape, flat.dtype))
    given = (site for site in latent if {site["name"], site["name"].rpartition(".")[2]} & set(target.priors))
    return first | {site["name"]: biject_to(site["fn"].support).inv(site["value"]) for site in given}


def _begin_around_the_mode(target: AbstractTarget, keys: Array, settings: tuple[int, float]) -> tuple[Any, Any]:
    """Give a target its `metric`, and start each chain from the Gaussian that has it."""
    first = jax.device_get(Program(_candidate, light=True)(target, keys[0]))
    few, rng = sorted(set(first) - set(_STANDARDISED)), generator(int(jax.random.key_data(keys[0])[-1]))
    ends, slope = np.cumsum([first[name].size for name in few]), _slope.prepare(target, first)

    def usual() -> dict[str, np.ndarray]:
        return {name: rng.normal(size=values.shape) for name, values in first.items()}

    def point(x: np.ndarray, others: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        return others | {
            name: part.reshape(first[name].shape) for name, part in zip(few, np.split(x, ends[:-1]), strict=True)
        }

    # A field is nowhere near zero, so the potential is averaged over some usual values of it.
    probes, on_device = [usual() for _ in range(_PROBES if "whitened" in first else 1)], jax.device_put(target)

    def potential(x: np.ndarray) -> tuple[float, np.ndarray]:
        values, gradients = zip(*jax.device_get([slope(on_device, point(x, each)) for each in probes]), strict=True)
        return np.mean(values), np.mean([np.concatenate([g[name].ravel() for name in few]) for g in gradients], axis=0)

    shaped = replaced(target, metric=np.eye(ends[-1]))
    blank = _resting.prepare(shaped, first, keys[0], settings)
    _advance.as_kind(crowded=True).prepare(shaped, blank.shapes, settings)  # while the mode is found
    mode, root = mode_and_root(potential, np.concatenate([first[name].ravel() for name in few]))
    # A step shrinks with the fourth root of the size of the field. The few other variables need not slow down with it.
    widening = max(np.size(first.get("whitened", ())) ** 0.5 / _WIDENING, 1)
    shaped, states = replaced(target, metric=widening * root @ root.T), []
    for key in keys:
        value, gradient = slope(target, start := point(mode + root @ rng.normal(size=len(mode)), usual()))
        states.append(blank(shaped, start, key)._replace(potential_energy=value, z_grad=gradient))
    return jax.device_put((shaped, tuple(states)))  # other threads would not keep NumPy's float64


@program(crowded=True)
def _slope(target: AbstractTarget, point: dict[str, Array]) -> tuple[Array, dict[str, Array]]:
    from numpyro.infer.util import potential_energy

    return jax.value_and_grad(functools.partial(potential_energy, target, (), {}))(point)


@program("settings", light=True)
def _resting(target: AbstractTarget, point: dict[str, Array], key: Array, settings: tuple[int, float]) -> Any:
    """Return the state of a chain at a point, but for its potential and its gradient."""
    return _kernel(target, point, key, settings, lambda point: jnp.sum(ravel_pytree(point)[0]))[0]


@program("settings")
def _begin(target: AbstractTarget, key: Array, settings: tuple[int, float]) -> Any:
    """Start from a `_candidate`, which under priors of the user's is the likeliest of several."""
    from numpyro.infer.util import potential_energy

    candidate = functools.partial(_candidate, target)
    if not set(target.priors) - {"beta"}:
        return _kernel(target, candidate(key), key, settings)[0]

    def judged(key: Array) -> tuple[dict[str, Array], Array]:
        return (first := candidate(key)), potential_energy(target, (), {}, first)

    candidates, energies = jax.lax.map(judged, jax.random.split(key, _CANDIDATES))
    best = jnp.argmin(jnp.where(jnp.isfinite(energies), energies, jnp.inf))
    return _kernel(target, jax.tree.map(lambda leaf: leaf[best], candidates), key, settings)[0]


@program("settings")
def _advance(target: AbstractTarget, state: Any, settings: tuple[int, float]) -> Any:
    from numpyro import handlers
    from numpyro.infer.util import constrain_fn

    step = _kernel(target, state.z, state.rng_key, settings)[1]

    def transition(state: Any, _: None) -> Any:
        state = step(state)
        model, coefficients, field = handlers.substitute(target, constrain_fn(target, (), {}, state.z))()
        values = jnp.stack(list(described.values())) if (described := model.describe()) else model.beta[:0]
        trace = values, model.beta, state.diverging, state.num_steps, state.energy
        return state, (trace, Ensemble(target.parts(model), coefficients, field))

    return jax.lax.scan(transition, state, length=ROUND)


@program()
def _with_fields(target: AbstractTarget, parts: dict[str, Any], keys: Array) -> Ensemble:
    """Give the draws of a Gaussian model their fields."""
    data = target.data
    sites = Points(data.coords, jnp.zeros((len(data.coords), len(target.start.beta))), jnp.arange(len(data.coords)))

    def one(inputs: tuple[dict[str, Any], Array]) -> Ensemble:
        field, coefficients = sampler(target.plan, replaced(target.start, **inputs[0]), data, sites, 1, False)(
            inputs[1]
        )
        return Ensemble(inputs[0], coefficients[:, 0], field[:, 0])

    return jax.lax.map(one, (parts, keys))


def complaints(chains: Chains) -> list[str]:
    """Say what is wrong with the chains, if anything."""
    if chains.fitted is not None:  # many sets of knots give one map, so it is the map that must mix
        typical = np.median(diagnose(np.asarray(chains.fitted))[0])
        return [f"the fitted values have a median R-hat of {typical:.3f}"] * int(typical > _TYPICAL_R_HAT)
    r_hat, size = diagnose(np.concatenate([chains.values, chains.beta], axis=2))
    divergent = float(np.mean(chains.diverging))
    checks = {
        f"R-hat reaches {r_hat.max():.3f}": r_hat.max() > _WORST_R_HAT,
        f"an effective sample size is only {size.min():.0f}": size.min() < _FEWEST_EFFECTIVE,
        f"{divergent:.1%} of the transitions diverged": divergent > _MOST_DIVERGENT,
    }
    return [text for text, failed in checks.items() if failed]


@program("kind")
def _target(kind: Any, plan: Any, model: Any, data: Data, fitted: Estimate, priors: Any, beta_map: Array) -> Any:
    return kind(plan, model, data, fitted, priors, beta_map)
