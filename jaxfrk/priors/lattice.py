"""A Markov random field on each of several regular lattices."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse
from jaxtyping import Array, ArrayLike, Float

from jaxfrk.linalg.arrays import matmul, namespace
from jaxfrk.linalg.static import replaced
from jaxfrk.linalg.symmetric import exponential, traceless
from jaxfrk.priors.abstract import AbstractPrior, Terms
from jaxfrk.priors.cosines import cosine_transform

GRAIN_SPREAD = 1.5


class Lattice(AbstractPrior):
    """The default prior: a Matérn-like field on each lattice of a basis of splines.

    The fields are independent, and each has the precision Q = τ (κ²I + L) (mκ²I + (1 − m)I + mL).

    L = Σ aⱼLⱼ is a weighted sum of the one-dimensional graph Laplacians, with Π aⱼ = 1. The cosine
    transform diagonalises it, so nothing here needs a factorisation. With a `grain` that is not so: L then has
    mixed differences too, and their weights and the aⱼ form the matrix H = exp(S / 2) diag(a) exp(S / 2).

    Attributes:
        log_variance: The log of the coefficients' average variance, which determines τ.
        log_range: The log of 1/κ, in the lattice's own cells.
        logit_smoothness: The logit of m, which moves from a first-order field at 0 to a second-order one at 1.
        anisotropy: The logs of the aⱼ, in an orthonormal basis of the vectors that sum to zero.
        shapes: The number of coefficients along each axis of each lattice.
        anisotropy_spread: How loosely a fit holds `anisotropy` to its starting value.
        grain: S, which all the lattices share, in the basis of `traceless`; or None.
    """

    log_variance: Float[Array, " lattices"]
    log_range: Float[Array, " lattices"]
    logit_smoothness: Float[Array, " lattices"]
    anisotropy: Float[Array, "lattices d-1"]
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    anisotropy_spread: float = eqx.field(static=True)
    grain: Float[Array, " q"] | None = None

    def __init__(
        self,
        shapes: Sequence[Sequence[int]],
        variance: ArrayLike = 1.0,
        range: ArrayLike = 3.0,
        smoothness: ArrayLike = 0.5,
        anisotropy_spread: float = 0.4,
    ):
        """Start isotropic. Give the variance, 1/κ and m either once or per lattice."""
        self.shapes = tuple(tuple(map(int, shape)) for shape in shapes)
        self.anisotropy_spread = float(anisotropy_spread)
        xp = namespace(variance, range, smoothness)
        ones = xp.ones(len(self.shapes))
        self.log_variance = xp.log(ones * xp.asarray(variance))
        self.log_range = xp.log(ones * xp.asarray(range))
        self.logit_smoothness = -xp.log(ones / xp.asarray(smoothness) - 1)
        self.anisotropy = xp.zeros((len(self.shapes), len(self.shapes[0]) - 1))

    def rotatable(self) -> Self:
        """Return a copy whose anisotropy may run in any direction."""
        d = len(self.shapes[0])
        return replaced(self, grain=np.zeros(d * (d + 1) // 2 - 1, self.log_range.dtype))

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(map(math.prod, self.shapes))

    @property
    def closed_form(self) -> bool:
        return self.grain is None

    def terms(self) -> Terms:
        parts = []
        for shape in self.shapes:
            pairs = itertools.combinations_with_replacement(differences(shape, self.grain is not None), 2)
            parts.append(Terms.of([a @ b if self.grain is None else (a @ b + b @ a) / 2 for a, b in pairs]))
        terms = Terms.joined(parts, self.sizes)
        return terms._replace(weight=terms.weight.astype(np.float32))  # small binary fractions

    def coefficients(self) -> Float[Array, " terms"]:
        # Q / τ = m A² + (1 − m) A, where A = κ²I + L, and the terms are the products of I, L₁, L₂, …
        weights, m = self.weights(), jax.nn.sigmoid(self.logit_smoothness)[:, None]
        i, j = np.triu_indices(weights.shape[1])
        first, second = (_columns(weights, index) for index in (i, j))
        products = jnp.where((i < j)[None], 2 * m, m) * first + jnp.where((i == 0)[None], 1 - m, 0)
        return (self.scales()[:, None] * products * second).ravel()

    def log_det(self) -> Float[Array, ""]:
        if not self.closed_form:
            return super().log_det()
        sizes = np.prod(self.shapes, axis=1).astype(self.log_variance.dtype)
        return jnp.sum(sizes * (jnp.log(self.scales()) + self._average(jnp.log(self._spectra()))))

    def whiten(self, v: Float[Array, "r k"]) -> Float[Array, "r k"]:
        if not self.closed_form:
            return super().whiten(v)
        scales, spectra, parts, start = self.scales(), self._spectra(), [], 0
        for level, shape in enumerate(self.shapes):
            spectrum = scales[level] * spectra[(level, *map(slice, shape))]
            part = v[start : start + spectrum.size].reshape(*shape, -1)
            for axis in range(len(shape)):
                part = cosine_transform(part, axis)
            parts.append((part * jax.lax.rsqrt(spectrum)[..., None]).reshape(spectrum.size, -1))
            start += spectrum.size
        return jnp.concatenate(parts)

    def variance(self) -> Float[Array, " resolutions"]:
        return jnp.exp(self.log_variance)

    def spread(self) -> Self:
        # Long ranges belong to the coarsest lattice, which reaches furthest beyond the data.
        ranges = np.r_[np.full(len(self.shapes) - 1, 0.5), 1.0]
        anisotropy = np.full(self.anisotropy.shape, self.anisotropy_spread)
        spreads = np.full_like(ranges, 2.5), ranges, np.full_like(ranges, 2.0), anisotropy
        grain = [np.full(leaf.shape, GRAIN_SPREAD) for leaf in jax.tree.leaves(self.grain)]
        return jax.tree.unflatten(jax.tree.structure(self), [*spreads, *grain])

    def describe(self) -> list[dict[str, Float[Array, ""]]]:
        weights, d = self.weights(), len(self.shapes[0])
        roots, variance = jnp.sqrt(weights[:, 1 : d + 1]), self.variance()
        ranges, smoothness = jnp.exp(self.log_range)[:, None] * roots, jax.nn.sigmoid(self.logit_smoothness)
        return [
            {"variance": variance[level], "smoothness": smoothness[level]}
            | {f"range in cells, axis {axis + 1}": ranges[level, axis] for axis in range(d)}
            | {
                f"tilt, axes {i + 1} and {j + 1}": weights[level, place] / (roots[level, i] * roots[level, j])
                for place, (i, j) in enumerate(self._pairs(), d + 1)
            }
            for level in range(len(self.shapes))
        ]

    def weights(self) -> Float[Array, "lattices differences"]:
        """Return what multiplies each of the `differences`: κ², the diagonal of H, and any entries above that."""
        logs, d = jnp.column_stack([self.log_range, self.anisotropy]), len(self.shapes[0])
        mixing = scipy.linalg.block_diag(-2, scipy.linalg.helmert(d))
        weights = jnp.exp(matmul(logs, mixing.astype(logs.dtype)))
        if self.grain is None:
            return weights
        root = exponential(jnp.sum(self.grain[:, None, None] * traceless(d).astype(logs.dtype), 0)[None] / 2)[0]
        entries = [root[i] * root[j] for i, j in [*zip(range(d), range(d), strict=True), *self._pairs()]]
        return jnp.column_stack([weights[:, 0], matmul(weights[:, 1:], jnp.stack(entries, axis=1))])

    def filtered(self, response: Callable[[list[np.ndarray]], np.ndarray]) -> Float[Array, " lattices"]:
        """Return the variance that passes a filter, whose squared response is a function of each axis's frequency."""
        passed = response([np.pi * k / count for k, count in self._axes()]).astype(self.log_range.dtype)
        return self._average(passed / self._spectra()) / self.scales()

    def _pairs(self) -> list[tuple[int, int]]:
        return [] if self.grain is None else list(itertools.combinations(range(len(self.shapes[0])), 2))

    def _spectra(self) -> Float[Array, "lattices ..."]:
        """Return the eigenvalues of Q / τ; with a grain, those of an endless lattice at frequencies of either sign.

        All lattices are padded to one shape, which compiles faster than a loop.
        """
        weights, trailing = self.weights(), tuple(range(1, len(self.shapes[0]) + 1))
        angles = [np.pi * (-1) ** k * k / count for k, count in self._axes()]
        symbols = [4 * np.sin(angle / 2) ** 2 for angle in angles]
        symbols += [2 * np.sin(angles[i]) * np.sin(angles[j]) for i, j in self._pairs()]
        shifted = jnp.expand_dims(weights[:, 0], trailing)
        for place, symbol in enumerate(symbols, 1):
            shifted += jnp.expand_dims(weights[:, place], trailing) * symbol.astype(weights.dtype)
        m = jnp.expand_dims(jax.nn.sigmoid(self.logit_smoothness), trailing)
        return shifted * (m * shifted + (1 - m))

    def _average(self, values: Float[Array, "lattices ..."]) -> Float[Array, " lattices"]:
        """Average over each lattice, without its padding."""
        for k, count in self._axes():
            values *= ((k < count) / count).astype(values.dtype)
        return jnp.sum(values.reshape(len(values), -1), axis=1)

    def _axes(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return, per axis, the padded frequencies and each lattice's length, shaped to broadcast."""
        _, *frequencies = np.ix_(*map(np.arange, [1, *np.max(self.shapes, axis=0)]))
        counts = np.transpose(self.shapes).reshape(len(frequencies), -1, *[1] * len(frequencies))
        return list(zip(frequencies, counts, strict=True))

    def scales(self) -> Float[Array, " lattices"]:
        """Return the τ that give each lattice its variance."""
        return self._average(1 / self._spectra()) / self.variance()


def _columns(matrix: Array, index: np.ndarray) -> Array:
    """Return `matrix[:, index]` as a product, whose derivative needs no scatter."""
    return matmul(matrix, np.eye(matrix.shape[1], dtype=matrix.dtype)[:, index])


def differences(shape: tuple[int, ...], mixed: bool) -> list[scipy.sparse.csr_array]:
    """Return I, the graph Laplacian of the edges along each axis, and any mixed differences of each pair of axes."""

    def edges(signs: dict[int, int]) -> scipy.sparse.csr_array:
        parts = (
            scipy.sparse.eye_array(count - 1, count, k=1) + signs[axis] * scipy.sparse.eye_array(count - 1, count)
            if axis in signs
            else scipy.sparse.eye_array(count)
            for axis, count in enumerate(shape)
        )
        return scipy.sparse.csr_array(functools.reduce(functools.partial(scipy.sparse.kron, format="coo"), parts))

    found = [edges({}), *((along := edges({axis: -1})).T @ along for axis in range(len(shape)))]
    for i, j in itertools.combinations(range(len(shape)), 2) if mixed else ():
        half = edges({i: -1, j: 1}).T @ edges({i: 1, j: -1}) / 4
        found.append(half + half.T)
    return list(map(scipy.sparse.csr_array, found))
