"""Kernels of several variables. The last axis of a point is the number of its variable.

Each is a sum of fields, and each field has a covariance matrix between the variables. So has the nugget, which values
at one place and time share.
"""

import abc
import functools
import itertools
import operator
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfrk.kernels.abstract import Kernel, Sum
from jaxfrk.kernels.parameters import FlatKernel
from jaxfrk.kernels.scales import Scales
from jaxfrk.kernels.stationary import AbstractStationary
from jaxfrk.linalg.arrays import AnyArray, namespace, product, without_gradient
from jaxfrk.linalg.static import replaced
from jaxfrk.linalg.symmetric import correlation_root, gram

_APART = 30.0  # ranges between two variables, in the search for a variable's own neighbours
_ANGLE_SPREAD, _NUGGET_SPREAD = 1.5, 5.0


class AbstractVariables(Kernel):
    """Calling it gives the covariance of the fields. The engine adds the nugget.

    Attributes:
        log_nugget: The log of the variance of each nugget, for the variables that are numbered in `with_nugget`.
        error: The part of each variable's nugget that is counted as the error of measuring it. It is not estimated.
    """

    log_nugget: Float[AnyArray, " some"]
    error: Float[AnyArray, " variables"]
    with_nugget: tuple[int, ...] = eqx.field(static=True)

    @abc.abstractmethod
    def fields(self) -> list[Kernel]:
        """Return the kernel of each field, which reads the other axes."""

    @abc.abstractmethod
    def matrices(self) -> Float[AnyArray, "fields+1 variables variables"]:
        """Return what multiplies the kernel of each field, and then the covariance of the nugget."""

    def __call__(self, a: Float[Array, " d"], b: Float[Array, " d"]) -> Float[Array, ""]:
        return self.flat().kernel()(a, b)

    def flat(self) -> FlatKernel:
        xp, flats, matrices = namespace(self), [each.flat() for each in self.fields()], self.matrices()
        nugget = matrices[-1] - xp.diag(without_gradient(self.error))
        pairs = np.tril_indices(len(self.error))
        values = [*(each.values for each in flats), matrices[:-1, pairs[0], pairs[1]].ravel(), nugget[pairs]]
        blanks = tuple(replaced(each, values=np.zeros(len(each.values))).kernel() for each in flats)
        zeros = (0.0,) * len(pairs[0])
        return replaced(FlatKernel.of(Paired(blanks, (zeros,) * len(flats), zeros)), values=xp.concatenate(values))

    def _with_own_variable(self, spaces: list[Any], points: Any) -> list[Any]:
        """Add a search space in which the variables lie far apart, so that a rare one finds its own rows too.

        The others get that axis as well, with no length, so that one compiled search serves them all.
        """
        xp, lengths = namespace(spaces, points), [0.0] * len(spaces) + [_APART]
        return [
            xp.column_stack([x, own * points[:, -1]]) for x, own in zip([*spaces, spaces[-1]], lengths, strict=True)
        ]

    def _placed(self, root: Any) -> Any:
        """Give the root of the nuggets' covariance a row for every variable."""
        return product(np.eye(len(self.error), dtype=root.dtype)[:, list(self.with_nugget)], root)


class JointKernel(AbstractVariables):
    """The linear model of coregionalisation. Each scale of one kernel, or each term of a sum, is a field.

    Attributes:
        log_variance: The log of the variance of each variable, in each field.
        angles: Their correlations there, as `correlation_root` takes them.
        nugget_angles: Those of the nuggets.
    """

    kernel: Kernel
    log_variance: Float[AnyArray, "fields variables"]
    angles: Float[AnyArray, "fields pairs"]
    nugget_angles: Float[AnyArray, " some_pairs"]

    @classmethod
    def of(cls, kernel: Kernel, variances: np.ndarray, angles: np.ndarray, nuggets: np.ndarray) -> Self:
        """Start from a kernel of variance 1, and from independent `nuggets`. A variable with zero gets none."""
        fields, some = _fields_of(kernel), tuple(np.flatnonzero(nuggets).tolist())
        shares = [float(np.ravel(each.log_variance)[0]) if _has_variance(each) else 0.0 for each in fields]
        return cls(
            log_nugget=np.log(nuggets[list(some)]),
            error=np.zeros(len(variances)),
            with_nugget=some,
            kernel=_with_variances(kernel, kernel),
            log_variance=np.add.outer(shares, np.log(variances)),
            angles=np.tile(angles, (len(fields), 1)),
            nugget_angles=np.zeros(len(some) * (len(some) - 1) // 2),
        )

    def fields(self) -> list[Kernel]:
        return _fields_of(self.kernel)

    def matrices(self) -> Float[AnyArray, "fields+1 variables variables"]:
        xp = namespace(self)
        roots = xp.exp(self.log_variance / 2)[:, :, None] * correlation_root(self.angles, len(self.error))
        nugget = xp.exp(self.log_nugget / 2)[:, None] * correlation_root(self.nugget_angles, len(self.with_nugget))
        return xp.concatenate([gram(roots), gram(self._placed(nugget))[None]])

    def search_spaces(self, points: Float[AnyArray, "n d"]) -> list[Any]:
        return self._with_own_variable(self.kernel.search_spaces(points[:, :-1]), points)

    def searching(self) -> Self:
        return replaced(self, kernel=self.kernel.searching())

    def spread(self) -> Self:
        spreads = {"angles": _ANGLE_SPREAD, "nugget_angles": _ANGLE_SPREAD, "log_nugget": _NUGGET_SPREAD, "error": 0.0}
        own: dict[str, Any] = {name: np.full(getattr(self, name).shape, x) for name, x in spreads.items()}
        return replaced(super().spread(), kernel=_with_variances(self.kernel, self.kernel.spread()), **own)

    def describe(self) -> dict[str, Any]:
        described, (*matrices, nugget), every = dict[str, Any](), self.matrices(), range(len(self.error))
        for k, (field, matrix) in enumerate(zip(self.fields(), matrices, strict=True), 1):
            own = {name.removeprefix("scale 1: "): value for name, value in field.describe().items()}
            own = {name: value for name, value in own.items() if not (name == "variance" and _has_variance(field))}
            described |= {f"scale {k}: {name}": value for name, value in (own | _named(matrix, every)).items()}
        return described | {f"nugget: {name}": value for name, value in _named(nugget, self.with_nugget).items()}

    @property
    def title(self) -> str:
        return self.kernel.title


class ConditionalKernel(AbstractVariables):
    """Each variable is a multiple of each of its parents, plus a field and a nugget of its own.

    Attributes:
        kernels: That of each variable's own field.
        slopes: The multiples, one for each of the `edges` from a child to a parent, in `units`.
        units: The standard deviation of each variable, roughly. They are not estimated.
    """

    kernels: tuple[Kernel, ...]
    slopes: Float[AnyArray, " edges"]
    units: Float[AnyArray, " variables"]
    edges: tuple[tuple[int, int], ...] = eqx.field(static=True)

    def fields(self) -> list[Kernel]:
        return list(self.kernels)

    def matrices(self) -> Float[AnyArray, "fields+1 variables variables"]:
        xp, eye = namespace(self), np.eye(len(self.kernels), dtype=self.slopes.dtype)
        children, parents = (eye[[edge[end] for edge in self.edges]] for end in (0, 1))
        direct, carried = product(children.T * self._multiples()[None], parents), xp.asarray(eye)
        for _ in self.kernels[1:]:
            carried = eye + product(direct, carried)
        nugget = product(carried, self._placed(xp.diag(xp.exp(self.log_nugget / 2))))
        return xp.concatenate([gram(carried.T[:, :, None]), gram(nugget)[None]])

    def search_spaces(self, points: Float[AnyArray, "n d"]) -> list[Any]:
        return self._with_own_variable(self.kernels[0].search_spaces(points[:, :-1]), points)

    def searching(self) -> Self:
        return replaced(self, kernels=(self.kernels[0].searching(), *self.kernels[1:]))

    def spread(self) -> Self:
        spreads = {"slopes": 1.0, "units": 0.0, "log_nugget": _NUGGET_SPREAD, "error": 0.0}
        return replaced(
            super().spread(), **{name: np.full(getattr(self, name).shape, x) for name, x in spreads.items()}
        )

    def describe(self) -> dict[str, Any]:
        slopes = zip(self.edges, self._multiples(), strict=True)
        described = {f"variable {i + 1}: slope on variable {j + 1}": slope for (i, j), slope in slopes}
        for k, kernel in enumerate(self.kernels, 1):
            described |= {f"variable {k}, {name}": value for name, value in kernel.describe().items()}
        nuggets = zip(self.with_nugget, namespace(self).exp(self.log_nugget), strict=True)
        return described | {f"variable {k + 1}: nugget": variance for k, variance in nuggets}

    @property
    def title(self) -> str:
        return f"{self.kernels[0].title} for each variable"

    def _multiples(self) -> Any:
        units, (children, parents) = without_gradient(self.units), np.reshape(self.edges, (-1, 2)).astype(int).T
        return self.slopes * units[children] / units[parents]


class Paired(Kernel):
    """Either kernel with every parameter as a number of its own, so that a compiler can work on many pairs at once.

    Attributes:
        factors: For each field, the lower triangle of its matrix, row by row.
        nuggets: That of the nugget.
    """

    kernels: tuple[Kernel, ...]
    factors: tuple[tuple[Any, ...], ...]
    nuggets: tuple[Any, ...]

    def __call__(self, a: Float[Array, " d"], b: Float[Array, " d"]) -> Float[Array, ""]:
        both = zip(self.kernels, self.factors, strict=True)
        return functools.reduce(operator.add, (kernel(a[:-1], b[:-1]) * _entry(own, a, b) for kernel, own in both))

    def nugget(self, a: Float[AnyArray, " d"], b: Float[AnyArray, " d"]) -> Float[Array, ""]:
        """Return the covariance that two points have beside that, which is zero unless they coincide."""
        coincide = functools.reduce(operator.and_, (a[axis] == b[axis] for axis in range(len(a) - 1)))
        return jnp.where(coincide, _entry(self.nuggets, a, b), 0)


def _entry(triangle: tuple[Any, ...], a: AnyArray, b: AnyArray) -> Array:
    row = jnp.maximum(a[-1], b[-1])
    place = row * (row + 1) / 2 + jnp.minimum(a[-1], b[-1])
    return functools.reduce(operator.add, (jnp.where(place == k, value, 0) for k, value in enumerate(triangle)))


def _fields_of(kernel: Kernel) -> list[Any]:
    return kernel.each() if isinstance(kernel, Scales) else list(Sum.parts_of(kernel))


def _has_variance(field: Kernel) -> bool:
    """Say whether a field has one variance, whose work the matrix between the variables then does."""
    return isinstance(field, AbstractStationary) or (isinstance(field, Scales) and len(field.log_variance) == 1)


def _with_variances(kernel: Kernel, tree: Any) -> Any:
    """Put zeros in the place of such variances, in a kernel or in another tree of its shape."""
    if isinstance(kernel, Sum) and kernel.axes is None:
        pairs = zip(kernel.parts, tree.parts, strict=True)
        return replaced(tree, parts=tuple(_with_variances(x, own) if _has_variance(x) else own for x, own in pairs))
    has_any = isinstance(kernel, Scales | AbstractStationary)
    return replaced(tree, log_variance=np.zeros(np.shape(tree.log_variance))) if has_any else tree


def _named(matrix: Any, variables: Any) -> dict[str, Any]:
    variances = matrix.diagonal()
    return {f"variance of variable {k + 1}": variances[k] for k in variables} | {
        f"correlation of variable {i + 1} and variable {j + 1}": matrix[i, j] / (variances[i] * variances[j]) ** 0.5
        for i, j in itertools.combinations(variables, 2)
    }
