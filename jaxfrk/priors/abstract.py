"""What every prior on the basis coefficients offers."""

import abc
import functools
from collections.abc import Sequence
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float, Int

from jaxfrk.linalg.arrays import AnyArray, like


class Terms(NamedTuple):
    """The upper triangles of fixed symmetric matrices Tₜ, as one list of entries. The last is not empty."""

    rows: Int[AnyArray, " entries"]
    columns: Int[AnyArray, " entries"]
    term: Int[AnyArray, " entries"]
    weight: Float[AnyArray, " entries"]

    @classmethod
    def of(cls, matrices: Sequence[scipy.sparse.sparray]) -> "Terms":
        """Make each sparse matrix one term."""
        upper = [scipy.sparse.triu(matrix, format="coo") for matrix in matrices]
        rows, columns = np.hstack([part.coords for part in upper]).astype(np.int32)
        term = np.repeat(np.arange(len(upper), dtype=np.int32), [part.nnz for part in upper])
        return cls(rows, columns, term, np.concatenate([part.data for part in upper]))

    @classmethod
    def entrywise(cls, size: int) -> "Terms":
        """Make each entry of a dense upper triangle one term, row by row."""
        return cls.at(*np.array(np.triu_indices(size), np.int32))

    @classmethod
    def at(cls, rows: np.ndarray, columns: np.ndarray) -> "Terms":
        """Make each of these entries one term."""
        return cls(rows, columns, np.arange(len(rows), dtype=np.int32), np.ones(len(rows), np.float32))

    @classmethod
    def joined(cls, parts: Sequence["Terms"], sizes: Sequence[int]) -> "Terms":
        """Put the terms of several blocks along a diagonal."""
        shifted, start, count = [], 0, 0
        for part, size in zip(parts, sizes, strict=True):
            shifted.append((part.rows + start, part.columns + start, part.term + count, part.weight))
            start, count = start + size, count + int(part.term.max(initial=-1)) + 1
        return cls(*map(np.concatenate, zip(*shifted, strict=True)))

    def matrices(self, size: int) -> list[scipy.sparse.csr_array]:
        """Undo `of`."""
        rows, columns, term, weight = map(np.asarray, self)
        halves = weight / np.where(rows == columns, 2, 1)
        members = np.split(np.argsort(term, kind="stable"), np.bincount(term).cumsum()[:-1])
        upper = (scipy.sparse.csr_array((halves[own], (rows[own], columns[own])), (size, size)) for own in members)
        return [half + half.T for half in upper]


def distinct_pairs(rows: AnyArray, columns: AnyArray, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the place of each entry among the distinct ones, and their rows and columns."""
    keys, slot = np.unique(np.asarray(rows, np.int64) * size + columns, return_inverse=True)
    return slot.astype(np.int32), (keys // size).astype(np.int32), (keys % size).astype(np.int32)


class AbstractPrior(eqx.Module):
    """The base class of priors: the distributions of a basis's coefficients.

    A prior is a zero-mean Gaussian with precision Q = Σₜ cₜ Tₜ. Its leaves are unconstrained parameters.

    Attributes:
        free_form: Whether every entry of Q is a parameter.
    """

    free_form: ClassVar[bool] = False

    @property
    def unnamed(self) -> int:
        """The number of such entries that `describe` leaves out."""
        return self.free_form * (self.size * (self.size + 1) // 2 - 1)

    @property
    @abc.abstractmethod
    def sizes(self) -> tuple[int, ...]:
        """The number of coefficients in each resolution."""

    @property
    def size(self) -> int:
        """The number r of coefficients."""
        return sum(self.sizes)

    @property
    def sparse(self) -> bool:
        """Whether Q couples only coefficients that are near each other."""
        return True

    @property
    def closed_form(self) -> bool:
        """Whether it has `log_det` and `whiten`. Otherwise the model's solver factorises Q."""
        return False

    @abc.abstractmethod
    def terms(self) -> Terms:
        """Build the matrices Tₜ on the host. No leaf may affect them."""

    @abc.abstractmethod
    def coefficients(self) -> Float[Array, " terms"]:
        """Return the multipliers cₜ."""

    def log_det(self) -> Float[Array, ""]:
        """Return log|Q|."""
        raise NotImplementedError

    def whiten(self, v: Float[Array, "r k"]) -> Float[Array, "r k"]:
        """Return a u with u'u = v'Q⁻¹v."""
        raise NotImplementedError

    @abc.abstractmethod
    def variance(self) -> Float[Array, " resolutions"]:
        """Return the average variance of the coefficients of each resolution, or an approximation."""

    @abc.abstractmethod
    def spread(self) -> Self:
        """Return, for each parameter, the standard deviation of a weak penalty around its starting value."""

    @abc.abstractmethod
    def describe(self) -> list[dict[str, Float[Array, ""]]]:
        """Return the parameters of each resolution on their natural scales, by name."""


def traced_terms(prior: AbstractPrior) -> Terms:
    """Return the terms of a prior whose leaves may be traced."""
    leaves, structure = jax.tree.flatten(prior)
    return _terms(structure, tuple(map(jnp.shape, leaves)))


@functools.lru_cache(maxsize=8)
def _terms(structure: jax.tree_util.PyTreeDef, shapes: tuple[tuple[int, ...], ...]) -> Terms:
    with jax.ensure_compile_time_eval():
        return jax.tree.unflatten(structure, map(np.ones, shapes)).terms()


def term_levels(prior: AbstractPrior) -> np.ndarray:
    """Return the resolution that each term lies in."""
    terms = traced_terms(prior)
    levels = np.zeros(terms.term.max() + 1, np.int32)
    levels[terms.term] = np.searchsorted(np.cumsum(prior.sizes), terms.rows, side="right")
    return levels


def dense_precision(prior: AbstractPrior) -> Float[Array, "r r"]:
    """Return Q."""
    (rows, columns, term, weight), coefficients = traced_terms(prior), prior.coefficients()
    halves = coefficients[term] * like(weight / np.where(rows == columns, 2, 1), coefficients)
    upper = jnp.zeros((prior.size,) * 2, halves.dtype).at[rows, columns].add(halves)
    return upper + upper.T


def by_resolution(prior: AbstractPrior) -> dict[str, Float[Array, ""]]:
    """Name the parameters of a prior."""
    levels = enumerate(prior.describe(), 1)
    return {f"resolution {level}: {name}": value for level, parameters in levels for name, value in parameters.items()}
