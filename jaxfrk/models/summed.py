"""Gaussian data beyond memory, held as the sums through which they enter the likelihood."""

from collections.abc import Iterable, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from jaxfrk.geometry.sites import nearby_order
from jaxfrk.linalg.arrays import AnyArray
from jaxfrk.linalg.static import replaced
from jaxfrk.models.data import Data
from jaxfrk.models.model import Model
from jaxfrk.models.noise import Noise
from jaxfrk.models.plan import Plan
from jaxfrk.models.sites import Sites, trend_columns
from jaxfrk.models.sums import Sums, accumulate

_BLOCKS = 2**11, 2**17  # rows; two sizes, so that two programs serve chunks of any length


class Summed(Data):
    """Stands for many rows under one basis. Any rows that it holds itself are a sample, which only describes them.

    Attributes:
        sums: Those at `beta`, with `std` as the whole error.
        scaled: Whether the variances of the noise add up to a factor on std². Otherwise the sums already hold them.
    """

    sums: Sums = eqx.field(kw_only=True)
    beta: Float[AnyArray, " p"] = eqx.field(kw_only=True)
    scaled: bool = eqx.field(kw_only=True, static=True)

    @property
    def count(self) -> Any:
        return self.sums.rows

    def unit(self, model: Model) -> Sums:
        """Return the sums at the model's β."""
        if model.family is not None or self.sums.cross.shape != (model.basis.size, len(model.beta) + 1):
            raise ValueError("The data was summed for another model. Call `sum_chunks` with this one.")
        return self.sums.shifted(model.beta - self.beta)

    def at(self, model: Model) -> Sums:
        """Return the sums at the model's β and noise."""
        return self.unit(model).rescaled(model.noise.error + model.noise.fine_scale if self.scaled else 1.0)


def sum_chunks(model: Model, chunks: Iterable[Data]) -> Summed:
    """Reduce chunks of Gaussian point data, one at a time, to what can replace them all under this model's basis.

    The noise must be `Noise(error=...)` or `Noise()`: with a fine-scale variance, the sums would change in a fit.
    """
    if model.family is not None or model.noise.log_fine_scale is not None or np.ndim(model.noise.error):
        raise ValueError("Only Gaussian data with one error variance and no fine-scale variance can be summed.")
    plan, total, pending, first = jax.device_put(model.planner().plan), None, None, None
    for chunk in chunks:
        if chunk.footprints is not None or chunk.source is not None:
            raise ValueError("Chunks with footprints or several sources cannot be summed.")
        first = first or chunk.head(0, 0)
        found = [_sums(plan, model, block) for block in _blocks(chunk)]  # these run while the next chunk is made
        total, pending = _added(total, pending), found
    if first is None or (total := _added(total, pending)) is None:
        raise ValueError("There are no rows to sum.")
    total = jax.tree.map(lambda leaf: np.asarray(leaf, jax.dtypes.result_type(first.coords, first.response)), total)
    scaled = model.noise.log_error is not None
    return Summed(first.coords, first.response, first.covariates, sums=total, beta=model.beta, scaled=scaled)


def _added(total: Sums | None, parts: list[Sums] | None) -> Sums | None:
    """Add on the host, in float64 whatever the precision of the parts."""
    for part in parts or ():
        part = jax.tree.map(lambda leaf: np.asarray(leaf, float), part)
        total = part if total is None else jax.tree.map(np.add, total, part)
    return total


def _blocks(chunk: Data) -> Iterator[Data]:
    chunk = jax.device_get(chunk)
    coords = chunk.coords if chunk.site is None else chunk.coords[chunk.site]
    chunk = replaced(chunk, coords=coords, site=None, fine_scale_weight=None)
    size = _BLOCKS[len(coords) > 8 * _BLOCKS[0]]
    for rows in np.split(nearby_order(np.asarray(coords)), range(size, len(coords), size)) if len(coords) else ():
        yield jax.tree.map(lambda leaf, rows=rows: leaf.take(rows, axis=0), chunk).padded(size)


@jax.jit
def _sums(plan: Plan, model: Model, data: Data) -> Sums:
    return accumulate(model.basis, plan, data, Sites(Noise(), data), trend_columns(data, model.beta))
