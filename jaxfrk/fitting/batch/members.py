"""Which models can be members of a batch, and their arrays in the shapes that all the members of one share."""

import collections
from collections.abc import Hashable, Iterator, Mapping
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from jaxfrk.engines.neighbours.covariance import Covariance
from jaxfrk.engines.neighbours.exact import ALL_SITES
from jaxfrk.engines.neighbours.model import Vecchia
from jaxfrk.geometry.manifolds import Stereographic
from jaxfrk.kernels.parameters import FlatKernel
from jaxfrk.kernels.scales import Scales
from jaxfrk.linalg.sharding import shard_count
from jaxfrk.linalg.stacks import is_side_by_side
from jaxfrk.linalg.static import replaced
from jaxfrk.models.data import Data, padded_columns
from jaxfrk.models.noise import Noise

MOST_MEMBERS = 1024  # groups that are posed and fitted together, for each device
# The bytes that a member needs on an accelerator, for each entry of its blocks and of the covariance of all its sites.
BYTES_PER_BLOCK_ENTRY, BYTES_PER_ENTRY = 400, 48
_SIZES = 128, 256, 384, 512, 768, 1024, ALL_SITES, 4096, 16384  # that the rows of a member are padded to
_FEWEST_ON_A_CPU = 8  # members, below which the programs of single fits are quicker than compiling a batch's
_COST_OF_COMPILING = 300 * 512**2  # as much as the work on this many squared rows
_ANY_MAP = Stereographic(0.0, 0.0, 1.0)


class Variances(NamedTuple):
    """The parameters of a member's model, but for its β. That is zero, since its residuals are taken on the host."""

    kernel: FlatKernel
    noise: Noise
    family: Any

    @classmethod
    def of(cls, model: Vecchia) -> Self:
        """Take them from a model. A kernel forgets where its map of the sphere lies, which differs between groups."""
        kernel = model.kernel
        if isinstance(model.axes.manifold, Stereographic):
            kernel = jax.tree.map(_on_any_map, kernel, is_leaf=lambda part: isinstance(part, Scales))
        return cls(FlatKernel.of(kernel), model.noise, model.family)

    def covariance(self, dtype: Any) -> Covariance:
        """Return the kernel and the noise as the engine takes them."""
        return Covariance.of(self.kernel.kernel(), self.noise, dtype)

    def put_into(self, model: Vecchia) -> Vecchia:
        """Return the model that they were taken from, with their present values."""
        own = FlatKernel.of(model.kernel) if isinstance(model.axes.manifold, Stereographic) else self.kernel
        kernel = replaced(own, values=self.kernel.values).kernel()
        return replaced(model, kernel=kernel, noise=self.noise, family=self.family)


class Batch(NamedTuple):
    """The numbers of some members of one kind, and how many `rows` each is padded to."""

    members: list[int]
    rows: int

    @property
    def sites(self) -> int:
        """How many sites each member is padded to."""
        return min(self.rows, ALL_SITES)


def can_be_member(model: Any, data: Data) -> bool:
    """Say whether a model has neighbours and nothing more, and so few sites that it predicts from all of them."""
    if not isinstance(model, Vecchia) or model.basis.size or model.by_place or model.axes.several_variables:
        return False
    if model.deformation is not None or data.offset is not None:
        return False
    return len(data.coords) <= ALL_SITES and padded_size(data) > 0


def fewest_members() -> int:
    """Return how many members of one kind make a batch worth its compilation, on the current devices."""
    return 2 if is_side_by_side() or shard_count() > 1 else _FEWEST_ON_A_CPU


def kind_of(model: Vecchia, variances: Variances) -> Hashable:
    """Return what the models of a batch must have in common."""
    return jax.tree.structure(variances), padded_columns(len(model.beta)), model.tile, model.neighbours


def batches(kinds: Mapping[int, Hashable], datas: Mapping[int, Data]) -> Iterator[Batch]:
    """Sort members into batches. Those of a kind that is too rare to repay its compilation are left out.

    Small members share the batch of larger ones, unless that would waste more work than another batch costs.
    """
    alike = collections.defaultdict[Hashable, list[int]](list)
    for number, kind in kinds.items():
        alike[kind, datas[number].coords.shape[1]].append(number)
    for numbers in (np.array(each) for each in alike.values() if len(each) >= fewest_members()):
        sizes = np.array([padded_size(datas[k]) for k in numbers])
        padded = np.full(len(sizes), sizes.max())
        for size in np.unique(sizes)[-2::-1]:
            if np.sum(padded[sizes <= size] ** 2 - size**2) > _COST_OF_COMPILING:
                padded[sizes <= size] = size
        yield from (Batch(numbers[padded == size].tolist(), int(size)) for size in np.unique(padded))


def padded_size(data: Data) -> int:
    """Return the fewest rows that a member could be padded to, or zero if it has too many."""
    return next((size for size in _SIZES if size >= max(len(data.response), len(data.coords))), 0)


def _on_any_map(part: Any) -> Any:
    return replaced(part, manifold=_ANY_MAP) if isinstance(part, Scales) else part
