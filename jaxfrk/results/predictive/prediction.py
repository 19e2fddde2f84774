"""From a fit and new rows to their predictive distributions, and to joint draws."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfrk.encoding.encoder import NewRows
from jaxfrk.engines.lattices.ensemble import Ensemble, predict_each
from jaxfrk.engines.neighbours.ensemble import predict_members
from jaxfrk.families.abstract import Family
from jaxfrk.linalg.compiling import program
from jaxfrk.linalg.platforms import in_chunks
from jaxfrk.linalg.room import check_draws
from jaxfrk.linalg.stacks import picked
from jaxfrk.models.conditioned import Conditioned
from jaxfrk.models.data import Working
from jaxfrk.models.targets import Regions, Scale
from jaxfrk.results.predictive.blocks import as_points, check_reach, predict_rows
from jaxfrk.results.predictive.distributions import (
    AbstractMarginals,
    Compound,
    Empirical,
    Gaussian,
    Transformed,
    has_cdf,
)

DRAWS = 2000  # behind a distribution that has no formula
_MANY_SITES = 30_000  # beyond which half as many serve
_EACH = 4  # draws from each member of an ensemble with neighbours
_MEASURED = 16  # rows at once, on a CPU
_BLOCKS = 256, 4096  # rows
_SCALES: dict[str, Scale] = {"latent": "latent", "mean": "mean", "observation": "measured"}


class AtPoints(NamedTuple):
    """The latent values at some points, and what turns them into a target.

    Attributes:
        family: None if the latent values are the target.
        error: Any factor on the dispersion of each new measurement.
        by_point: Whether the family is a stack, with a member for each point. The target is then the mean.
    """

    latent: Gaussian
    family: Family | None
    target: str
    size: np.ndarray
    error: np.ndarray | None
    by_point: bool = False

    def marginals(self) -> Iterator[tuple[np.ndarray, AbstractMarginals]]:
        """Yield the numbers of some points, which may repeat, and their distributions."""
        if self.family is None:
            yield np.arange(len(self.size)), self.latent
            return
        for block in padded_blocks(len(self.size)):
            family, error = picked(self.family, block) if self.by_point else self.family, picked(self.error, block)
            known = Gaussian(self.latent.mean[block], self.latent.variance[block]), family, self.size[block]
            yield block, Transformed(*known, self.by_point) if self.target == "mean" else Compound(*known, error)


@dataclasses.dataclass(frozen=True)
class Predictive:
    """What is asked of a fit. Use it in the fit's precision.

    Attributes:
        ensemble: After sampling, the draws that stand for the posterior.
        smooth: Whether ξ is left out.
        squared_std: With `source`, as in `Data`, the error of each new Gaussian measurement.
        among: If several variables are drawn together, the rows of them all, and the position of `rows` in those.
    """

    conditioned: Conditioned
    ensemble: Ensemble | None
    rows: NewRows
    target: str
    smooth: bool
    universal: bool
    squared_std: np.ndarray
    source: int
    among: tuple[NewRows, int] | None = dataclasses.field(default=None, kw_only=True)

    @property
    def model(self) -> Any:
        """The fitted model, without any local scale."""
        return self.conditioned.model

    def marginals(self, seed: int, report: Callable[[str], None]) -> Iterator[tuple[np.ndarray, AbstractMarginals]]:
        """Yield the numbers of some complete rows, which may repeat, and their distributions."""
        areal = np.bincount(self.rows.row) > 1
        for numbers in filter(len, map(np.flatnonzero, (~areal, areal))):
            part = self if len(numbers) == len(areal) else self._take(numbers)
            yield from ((numbers[block], found) for block, found in part._of_one_kind(seed, report))

    def draws(self, seed: int, number: int) -> np.ndarray:
        """Return joint draws, rows × number."""
        check_draws(number, self._numbers_per_draw)
        self.check_reach()
        return self._empirical(jax.random.key(seed), number).draws

    @property
    def drawn_rows(self) -> NewRows:
        """The rows at which the model itself is drawn."""
        return self.rows

    def drawn_among(self, rows: NewRows, first: int) -> "Predictive":
        """Return a copy that draws the `rows` of several variables together. Its own begin at `first` among those."""
        return dataclasses.replace(self, among=(rows, first))

    @property
    def _numbers_per_draw(self) -> int:
        """How many numbers one joint draw holds at once. After sampling, it has a copy of the chain's state too."""
        if self.ensemble is None:
            drawn = self.rows if self.among is None else self.among[0]
            return len(drawn.index) + self.conditioned.numbers_per_draw(len(drawn.coords))
        return len(self.rows.index) + sum(np.size(leaf[0]) for leaf in jax.tree.leaves(self.ensemble))

    @property
    def _draw_count(self) -> int:
        return DRAWS // (1 + (len(self.rows.row) > _MANY_SITES))

    @property
    def _ensemble_draws(self) -> int:
        """How many draws stand for the posterior. With neighbours, each member is worth several."""
        assert self.ensemble is not None
        return len(self.ensemble.field) * (_EACH if self.model.correlated else 1)

    @property
    def _family_error(self) -> np.ndarray | None:
        """What multiplies the dispersion of each new measurement, if the fit had errors or weights."""
        data, family = self.conditioned.data, self.model.family
        has_errors = data.std is not None and not isinstance(data, Working) and (family is None or family.takes_errors)
        return self.squared_std if has_errors else None

    def _take(self, numbers: np.ndarray) -> "Predictive":
        return dataclasses.replace(self, rows=self.rows.take(numbers), squared_std=self.squared_std[numbers])

    def _of_one_kind(self, seed: int, report: Callable[[str], None]) -> Iterator[tuple[np.ndarray, AbstractMarginals]]:
        """Yield the `marginals` of rows that are all points or all regions."""
        rows, model = self.rows, self.model
        family = None if self.target == "latent" else model.family
        if self.ensemble is not None:
            self.check_reach()
            for block in padded_blocks(rows.number) if len(rows.row) == rows.number else [np.arange(rows.number)]:
                group = None if len(rows.row) == rows.number else rows.row
                yield (
                    block,
                    self._take(block)._empirical(jax.random.key(seed), self._ensemble_draws, group, jointly=False),
                )
                report(f"Predicted {block[-1] + 1:,} of {rows.number:,} rows")
        elif family is None:
            yield np.arange(rows.number), self._gaussian(report)
        elif len(rows.row) > rows.number or not self.has_formula:
            found = self._empirical(jax.random.key(seed), self._draw_count, rows.row)
            if self.target == "mean":
                mean = rows.size * np.bincount(rows.row, rows.weight * self._entry_means(report))
                found = dataclasses.replace(found, mean=mean)
            else:
                self.check_reach()
            yield np.arange(rows.number), found
        else:
            yield from self.at_points(report).marginals()

    def at_points(self, report: Callable[[str], None]) -> "AtPoints":
        """Krige rows that each lie at one site."""
        if self.target == "latent" or self.model.family is None:
            return AtPoints(self._gaussian(report), None, self.target, self.rows.size, None)
        latent = Gaussian(*self._kriged(self.rows, report))
        return AtPoints(latent, self.model.family, self.target, self.rows.size, self._family_error)

    @property
    def has_formula(self) -> bool:
        """Whether the distribution at a point needs no draws."""
        family = self.model.family
        return self.target != "observation" or family is None or has_cdf(family, self._family_error)

    def check_reach(self) -> None:
        """Warn of rows that the model does not reach."""
        check_reach(self.rows, np.asarray(self.conditioned.coverage(self.rows.coords)))

    def _entry_means(self, report: Callable[[str], None]) -> np.ndarray:
        """Return the mean on the data's scale at each site of each row."""
        family, (mean, variance) = self.model.family, self._kriged(self.rows.entries(), report)
        found = np.empty(len(mean))
        for block in padded_blocks(len(mean)):
            found[block] = Transformed(Gaussian(mean[block], variance[block]), family, np.ones(len(block))).moments()[0]
        return found

    def _gaussian(self, report: Callable[[str], None]) -> Gaussian:
        """Return the distribution of a Gaussian process, or of its measurements."""
        log_error = self.model.noise.log_error
        if self.rows.at_points and log_error is not None and self.source >= 0:
            return Gaussian(
                *self._kriged(self.rows, report, self.squared_std * np.exp(np.ravel(log_error)[self.source]))
            )
        mean, variance = self._kriged(self.rows, report)
        return Gaussian(mean, variance + self._error(log_error))

    def _regions(self, group: np.ndarray | None = None) -> Regions:
        rows = self.rows if self.among is None else self.among[0]
        points = as_points(self.conditioned.data, rows, self.smooth, True)
        return Regions(points, rows.row, rows.weight, rows.number, group=group)

    def _kriged(self, rows: NewRows, report: Callable[[str], None], error: Any = 0.0) -> tuple[np.ndarray, np.ndarray]:
        return predict_rows(self.conditioned, rows, self.smooth, self.universal, report, error)

    @functools.cached_property
    def _error_factor(self) -> np.ndarray | float:
        """What any local scale multiplies the variance of an estimated error by, in the rows at one site."""
        if (local := self.conditioned.local) is None or self.target != "observation":
            return 1.0
        row = self.rows.row
        return np.where(np.bincount(row) == 1, np.bincount(row, local(self.rows.coords).factor), 1)

    def _error(self, log_error: np.ndarray | jax.Array | None) -> np.ndarray:
        """Return the variance of each new measurement's error."""
        if log_error is None or self.source < 0:
            return self.squared_std
        return self.squared_std * np.exp(np.ravel(log_error)[self.source]) * self._error_factor

    def _empirical(
        self, key: jax.Array, number: int, group: np.ndarray | None = None, jointly: bool = True
    ) -> Empirical:
        """Draw the rows. `group` is as in `Regions`. Unless asked `jointly`, points need not go together."""
        model, rows, scale = self.model, self.rows, _SCALES[self.target]
        for_members, for_process, for_errors = jax.random.split(key, 3)
        if self.ensemble is None:
            regions = self._regions(group)
            values = np.asarray(self.conditioned.simulate(regions, for_process, number, scale, self.universal))
            family, log_error = jax.tree.map(
                lambda leaf: np.broadcast_to(leaf, (number, *np.shape(leaf))), (model.family, model.noise.log_error)
            )
        else:
            order = np.asarray(jax.random.permutation(for_members, len(self.ensemble.field)))
            if model.correlated:
                each, kriging = -(-number // len(order)), self.conditioned.kriging  # type: ignore[attr-defined]
                order, jointly = order[: -(-number // each)], jointly or len(rows.row) > rows.number
                regions = self._regions(group)
                values = predict_members(
                    kriging, picked(self.ensemble, order), regions, for_process, each, scale, jointly
                )
                values, chosen = values[:number], np.repeat(order, each)[:number]
            else:
                members = picked(self.ensemble, chosen := np.resize(order, number))
                values = np.asarray(predict_each(model, members, self._regions(), for_process, scale))
            family, log_error = picked((self.ensemble.parts["family"], self.ensemble.parts["noise"].log_error), chosen)
        if self.among is not None:
            values = values[:, self.among[1] : self.among[1] + rows.number]
        if self.target != "observation":
            values = values if family is None or self.target == "latent" else values * rows.size
            return Empirical(values.T, values.mean(axis=0), values.var(axis=0))
        keys = jax.vmap(functools.partial(jax.random.fold_in, for_errors))(rows.labels())
        if family is None:
            variance = np.array([self._error(None if log_error is None else log_error[k]) for k in range(number)])
            mean = values
            drawn = (
                values + np.sqrt(variance) * np.asarray(jax.vmap(lambda key: jax.random.normal(key, (number,)))(keys)).T
            )
        else:
            drawn, mean, variance = jax.device_get(measure(family, values, rows.size, keys, self._family_error))
        return Empirical(drawn.T, mean.mean(axis=0), mean.var(axis=0) + variance.mean(axis=0))


@dataclasses.dataclass(frozen=True)
class Certain(Predictive):
    """What is asked of a group whose response never varies."""

    value: float

    def marginals(self, seed: int, report: Callable[[str], None]) -> Iterator[tuple[np.ndarray, AbstractMarginals]]:
        values = self.draws(seed, 1)
        yield np.arange(len(values)), Empirical(values, values[:, 0], 0 * values[:, 0])

    def check_reach(self) -> None:
        pass

    def draws(self, seed: int, number: int) -> np.ndarray:
        check_draws(number, self._numbers_per_draw)
        rows, family = self.rows, self.model.family
        if family is None or self.target == "latent":
            latent = self.value if family is None else float(family.to_latent(np.asarray(self.value)))
            values = latent * np.bincount(rows.row, rows.weight)
        else:
            values = self.value * rows.size
        return np.repeat(values[:, None], number, axis=1)


def padded_blocks(count: int) -> Iterator[np.ndarray]:
    """Yield the numbers of this many rows in blocks of few sizes, so that few programs are compiled."""
    size = _BLOCKS[count > 8 * _BLOCKS[0]]
    return (np.minimum(np.arange(start, start + size), count - 1) for start in range(0, count, size))


@program()
def measure(families: Family, latent: jax.Array, size: jax.Array, keys: jax.Array, error: Any) -> tuple[jax.Array, ...]:
    """Draw a measurement for each of draws × rows latent values, and return its conditional moments too."""

    def one(family: Family, latent: jax.Array, size: jax.Array, key: jax.Array, error: Any) -> tuple[jax.Array, ...]:
        family = family.with_error(error)
        return jnp.asarray(family.given(latent, size).sample(key), latent.dtype), *family.moments(latent, size)

    def row(inputs: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        latent, size, key, error = inputs
        return jax.vmap(one, (0, 0, None, 0, None))(families, latent, size, jax.random.split(key, len(latent)), error)

    found = in_chunks(
        lambda at_once: jax.lax.map(row, (latent.T, size, keys, error), batch_size=at_once), len(size), _MEASURED
    )
    return jax.tree.map(jnp.transpose, found)
