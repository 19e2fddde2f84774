"""Learning a warp, or a varying variance or range, for a model with neighbours.

Fisher scoring moves them together with the kernel, on the blocks of some thousand sites that are spread over the whole
map. The prior that holds a warp to the identity has a scale for each group of parameters, which the evidence sets as
the steps go (MacKay, 1992). The weights of a factor are standard normal.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfrk.engines.neighbours.covariance import Covariance
from jaxfrk.engines.neighbours.model import Vecchia
from jaxfrk.engines.neighbours.movement import NEIGHBOURS, TILE, Moved, measure_moved
from jaxfrk.engines.neighbours.neighbourhoods import Neighbourhoods
from jaxfrk.engines.neighbours.sites import OrderedSites, precision_of
from jaxfrk.inference.checkpoints import Checkpoint
from jaxfrk.inference.warps import first_prior, updated_prior
from jaxfrk.kernels.parameters import FlatKernel, Parameters
from jaxfrk.linalg.arrays import lengthened
from jaxfrk.linalg.compiling import program
from jaxfrk.linalg.static import replaced
from jaxfrk.models.data import Data
from jaxfrk.models.deformation import Deformation
from jaxfrk.models.posterior import Posterior

_SITES = 4096
_SEARCHES, _STEPS = 3, 10  # each search for neighbours is followed by up to this many steps
_LONGEST_STEP, _SHRINK = 1.0, 0.3
_ENOUGH = 0.5  # a gain in log-likelihood


class Deformed(NamedTuple):
    """A learnt deformation.

    Attributes:
        errors: The standard error of each of the deformation's parameters.
        informed: For each, the share of its precision that comes from the data. They add up to the effective number.
        cost: What they must add to the log-likelihood to raise the evidence.
    """

    deformation: Deformation
    errors: np.ndarray
    informed: np.ndarray
    cost: float


class _State(NamedTuple):
    """x holds the moves of the kernel and of the log of the noise, and then the deformation's parameters."""

    x: np.ndarray
    scales: np.ndarray  # squared, of a warp's parameters
    variances: np.ndarray
    information: np.ndarray


def learn_deformation(model: Vecchia, data: Data, posterior: Posterior, report: Callable[[str], None]) -> Deformed:
    """Go on from a model that has been fitted to Gaussian data, or to the stand-ins of its `posterior`."""
    ascent = _Ascent(model, posterior.working or data, posterior)
    state, whole = ascent.first(), Checkpoint("deformation")
    for search in range(_SEARCHES):
        if (later := (checkpoint := whole.part(search)).load(state)) is None:
            checkpoint.save(later := ascent.climbed(state))
        state, moved = later, later.x - state.x
        report(f"Learning how the field changes, round {search + 1}")
        if moved @ state.information @ moved < len(moved) / 4:
            break
    return ascent.result(state)


class _Ascent:
    """What stays the same during the steps."""

    def __init__(self, model: Vecchia, data: Data, posterior: Posterior):
        assert model.deformation is not None
        sites = OrderedSites.of(replaced(model, deformation=None), data)
        self._model, self._deformation, self._kernel = model, model.deformation, Parameters(model.kernel)
        self._dtype, self._count = precision_of(model, data), np.int32(min(int(sites.count), _SITES))
        # The programs take one number of sites. Those that only pad repeat the first.
        self._rows, columns = jax.tree.map(lambda x: lengthened(np.asarray(x), _SITES), sites.head(int(self._count)))
        # The trend is that of ordinary least squares. Any other would leave the field a level, and a varying variance
        # would then draw the map by scaling that level.
        r, weight = model.basis.size, (np.arange(_SITES) < self._count)[:, None]
        trend, residual = columns[:, r:-1], columns[:, -1] - columns[:, :r] @ posterior.mean
        self._residual = (residual - trend @ np.linalg.lstsq(weight * trend, residual)[0]).astype(self._dtype)
        leaves, self._structure = jax.tree.flatten(model.deformation.parameters)
        self._leaves, self._before = list(map(np.asarray, leaves)), len(self._kernel.places) + 1
        self._sizes = [np.size(leaf) for leaf in jax.tree.leaves(model.deformation.warp)]
        self._of_warp = slice(self._before, self._before + sum(self._sizes))
        self._noise = Covariance.of(model.kernel, model.noise, self._dtype).noise
        # Stand-ins and known errors keep their variances.
        self._is_free = np.r_[1, np.full(len(self._noise) - 1, model.noise.log_error is not None)].astype(self._dtype)
        self._is_free[-1] *= len(self._noise) == 2

    def first(self) -> _State:
        x = np.concatenate([np.zeros(self._before), *map(np.ravel, self._leaves)])
        variances, scales = np.ones(len(x)), np.full(sum(self._sizes), first_prior(len(self._deformation.lower)))
        variances[: self._before - 1], variances[self._of_warp] = self._kernel.spread**2, scales
        return _State(x, scales, variances, np.zeros((len(x), len(x))))

    def climbed(self, state: _State) -> _State:
        """Choose the neighbours, and take steps. One that does not raise the objective is shortened."""
        kernel = replaced(self._kernel.start, values=self._covariance_at(state.x)[0]).kernel()
        points = self._deformation_at(state.x).with_slopes(self._rows.points)[0][: self._count]
        search = Neighbourhoods(kernel.searching(), lengthened(points, _SITES), self._count)
        blocks = np.asarray(search.blocks(TILE, NEIGHBOURS))
        here, fraction = self._measured(state.x, blocks), 1.0
        for _ in range(_STEPS):
            gradient = here.gradient - state.x / state.variances
            step = np.linalg.solve(here.information + np.diag(1 / state.variances), gradient)
            if not gradient @ step / 2 > _ENOUGH:
                break
            x = state.x + fraction * step * _LONGEST_STEP / max(np.abs(step).max(), _LONGEST_STEP)
            there = self._measured(x, blocks)
            gain = there.log_likelihood - here.log_likelihood - np.sum((x**2 - state.x**2) / state.variances) / 2
            if gain > 0 and np.isfinite(there.information).all():
                here, fraction = there, min(2 * fraction, 1)
                state = self._with_evidence(state._replace(x=x, information=here.information))
            else:
                fraction *= _SHRINK
        return state._replace(information=np.nan_to_num(here.information))

    def result(self, state: _State) -> Deformed:
        own, (errors, informed) = slice(self._before, None), self._errors(state)
        deviations = np.sqrt(state.variances)
        logs = [
            np.linalg.slogdet(
                np.eye(len(deviations))[k, k] + (state.information * np.outer(deviations, deviations))[k, k]
            )[1]
            for k in (slice(None), slice(self._before))
        ]
        cost = (np.sum(state.x[own] ** 2 / state.variances[own]) + logs[0] - logs[1]) / 2
        return Deformed(self._deformation_at(state.x), errors[own], informed[own], float(cost))

    def _with_evidence(self, state: _State) -> _State:
        if not self._sizes:
            return state
        own, variances = self._of_warp, state.variances.copy()
        known = state.x[own], state.scales, variances[own], self._errors(state)[1][own]
        scales, variances[own] = updated_prior(*known, self._sizes, len(self._deformation.lower), 0.7)
        return state._replace(scales=scales, variances=variances)

    def _errors(self, state: _State) -> tuple[np.ndarray, np.ndarray]:
        remaining = np.linalg.inv(state.information + np.diag(1 / state.variances)).diagonal()
        return np.sqrt(remaining), 1 - remaining / state.variances

    def _measured(self, x: np.ndarray, blocks: np.ndarray) -> Moved:
        deformation, (_, floats, noise, by_move) = self._deformation_at(x), self._covariance_at(x)
        covariance = Covariance(replaced(self._model.kernel.flat(), values=floats), noise)
        points, slopes = deformation.with_slopes(self._rows.points[: self._count])
        rows, changed = (
            self._rows._replace(points=lengthened(points, _SITES)),
            deformation.changes(self._rows.points.shape[1]),
        )
        found = measure_moved(covariance, rows, self._residual, lengthened(slopes, _SITES), changed, blocks)
        chain = np.zeros((len(found.gradient), len(x)))
        chain[: len(by_move), : self._before] = by_move / covariance.units[:, None]
        chain[len(by_move) :, self._before :] = np.eye(len(x) - self._before)
        return Moved(found.log_likelihood, found.gradient @ chain, chain.T @ found.information @ chain)

    def _covariance_at(self, x: np.ndarray) -> tuple[np.ndarray, ...]:
        moves = x[: self._before].astype(self._dtype)
        return tuple(map(np.asarray, _moved_covariance(self._kernel, self._noise, self._is_free, moves)))

    def _deformation_at(self, x: np.ndarray) -> Deformation:
        parts = np.split(x[self._before :], np.cumsum([leaf.size for leaf in self._leaves[:-1]], dtype=int))
        leaves = (part.reshape(leaf.shape) for part, leaf in zip(parts, self._leaves, strict=True))
        return self._deformation.with_parameters(jax.tree.unflatten(self._structure, leaves))


@program(light=True)
def _moved_covariance(kernel: Parameters, noise: Array, is_free: Array, moves: Array) -> tuple[Array, ...]:
    """Return the kernel's own floats, those of its flat form, the noise, and the slopes of the last two."""

    def floats(moves: Array) -> tuple[Array, Any]:
        moved, variances = kernel.moved(moves[:-1]), noise * jnp.exp(is_free * moves[-1])
        flat = moved.flat().values.astype(moves.dtype)
        return jnp.concatenate([flat, variances]), (FlatKernel.of(moved).values, flat, variances)

    slopes, found = jax.jacfwd(floats, has_aux=True)(moves)
    return *found, slopes
