"""How measurements over footprints join the system of equations.

Adding S'D⁻¹S for a footprint would couple all the functions under it to each other, and where footprints
overlap D⁻¹ is dense. Instead each footprint joins the system as one more variable:

    [ P₀   S' ] [ η ]   [ b ]
    [ S   −D  ] [ λ ] = [ e ]

P₀ and b come from the prior and the points. Eliminating λ gives the usual P = P₀ + S'D⁻¹S, so the upper left
block of the inverse is the posterior covariance and the determinant is |P||D|. The matrix stays as sparse as
S and D are, and a large footprint lands near the root of the dissection by itself.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfrk.basis.abstract import AbstractBasis
from jaxfrk.engines.lattices.design import scan_rows
from jaxfrk.linalg.arrays import AnyArray, add_at, take
from jaxfrk.linalg.pattern import Pairs, SortedRows
from jaxfrk.models.footprints import Footprints

_NEGLIGIBLE = 1e-4  # of the sum of a point's basis values: rounding can put a point on either side of a knot


class Links(eqx.Module):
    """C, and the patterns of S = CΦ and D = C diag(·) C' + diag(·). Their entries are stored in that order.

    Attributes:
        overlaps: The pattern of D.
        shared: The pairs of non-zeros of C that have one site, each of which adds to the entry `shared_slot` of D.
    """

    row: Int[AnyArray, " nonzeros"]
    site: Int[AnyArray, " nonzeros"]
    weight: Float[AnyArray, " nonzeros"]
    reach_row: Int[AnyArray, " reach"]
    reach: SortedRows
    overlaps: Pairs
    shared: Int[AnyArray, "2 shared"]
    shared_slot: Int[AnyArray, " shared"]

    def __init__(self, footprints: Footprints):
        self.row, self.site, self.weight, m = footprints.row, footprints.site, footprints.weight, footprints.count
        self.reach_row, self.reach = footprints.reach[0], SortedRows(footprints.reach[0], footprints.reach[1], m)
        order = np.argsort(self.site, kind="stable")
        site, row = self.site[order], self.row[order]
        partners = np.searchsorted(site, site, side="right") - np.arange(len(site))
        first = np.repeat(np.arange(len(site)), partners)
        second = first + np.arange(len(first)) - np.repeat(partners.cumsum() - partners, partners)
        own = np.arange(m, dtype=np.int32)
        self.overlaps, self.shared_slot = Pairs(own, own, m).including(row[first], row[second])
        self.shared = np.array([order[first], order[second]], np.int32)

    def reweighted(self, weight: Float[Array, " nonzeros"]) -> "Links":
        """Give the non-zeros of C other values."""
        return eqx.tree_at(lambda links: links.weight, self, weight)

    def appended_to(self, pairs: Pairs) -> Pairs:
        """Return, on the host, the pattern of the whole system."""
        r, overlaps = pairs.size, self.overlaps
        rows = np.concatenate([pairs.rows, self.reach.columns, overlaps.rows + r])
        return Pairs(rows, np.concatenate([pairs.columns, self.reach_row + r, overlaps.columns + r]), r + overlaps.size)

    def times(self, columns: Float[Array, "sites k"]) -> Float[Array, "m k"]:
        """Return C times the columns."""
        weighted = take(columns, self.site) * jnp.asarray(self.weight, columns.dtype)[:, None]
        return add_at(jnp.zeros((self.overlaps.size, columns.shape[1]), columns.dtype), self.row, weighted)

    def transpose_times(self, columns: Float[Array, "m k"], sites: int) -> Float[Array, "sites k"]:
        """Return C' times the columns."""
        weighted = take(columns, self.row) * jnp.asarray(self.weight, columns.dtype)[:, None]
        return add_at(jnp.zeros((sites, columns.shape[1]), columns.dtype), self.site, weighted)

    def covariance(self, by_site: Float[Array, " sites"], by_row: Float[Array, " m"]) -> Float[Array, " overlaps"]:
        """Return the entries of C diag(by_site) C' + diag(by_row). Those on the diagonal come first."""
        entries = jnp.pad(by_row, (0, len(self.overlaps.rows) - len(by_row)))
        site, weight = self._shared(by_site.dtype)
        return add_at(entries, self.shared_slot, take(by_site, site) * weight)

    def design(
        self, basis: AbstractBasis, coords: Float[AnyArray, "sites d"], by_site: Float[Array, " sites"]
    ) -> Float[Array, " reach"]:
        """Return the entries of C diag(by_site) Φ; NaN if the basis or the sites have left the pattern."""

        def visit(total: Array, index: Array, value: Array, row: Array, weight: Array) -> tuple[Array, None]:
            slots, found = self._find(row, index)
            lost = (jnp.abs(value) > _NEGLIGIBLE * jnp.abs(value).sum(axis=1, keepdims=True)) & (weight[:, None] != 0)
            return add_at(total, slots, jnp.where(found, value * weight[:, None], jnp.where(lost, jnp.nan, 0))), None

        weight = take(by_site, self.site) * jnp.asarray(self.weight, by_site.dtype)
        zeros = jnp.zeros(self.reach_row.shape, by_site.dtype)
        return scan_rows(basis, take(jnp.asarray(coords), self.site), visit, zeros, self.row, weight)[0]

    def contractions(
        self, basis: AbstractBasis, coords: Float[AnyArray, "sites d"], inverse: Float[Array, " entries"]
    ) -> tuple[Float[Array, " nonzeros"], Float[Array, " overlaps"]]:
        """Return AΦ' at the non-zeros of C, and B, for the lower blocks [A, B] of the system's inverse."""
        across, own = self.split(inverse)

        def visit(_: None, index: Array, value: Array, row: Array) -> tuple[None, Array]:
            slots, found = self._find(row, index)
            return None, jnp.sum(jnp.where(found, take(across, slots) * value, 0), axis=1)

        return scan_rows(basis, take(jnp.asarray(coords), self.site), visit, None, self.row)[1], own

    def moments(
        self, basis: AbstractBasis, coords: Float[AnyArray, "sites d"], inverse: Float[Array, " entries"]
    ) -> tuple[Float[Array, " sites"], Float[Array, " sites"]]:
        """Return the diagonals of C'AΦ' and C'BC."""
        products, own = self.contractions(basis, coords, inverse)
        zeros, (site, weight) = jnp.zeros(len(coords), inverse.dtype), self._shared(inverse.dtype)
        doubled = jnp.where(self.overlaps.rows == self.overlaps.columns, own, 2 * own)
        return (
            add_at(zeros, self.site, products * jnp.asarray(self.weight, inverse.dtype)),
            add_at(zeros, site, take(doubled, self.shared_slot) * weight),
        )

    def split(self, entries: Float[Array, " entries"]) -> tuple[Float[Array, " reach"], Float[Array, " overlaps"]]:
        """Return the last two blocks of the entries of the whole system."""
        start = len(entries) - len(self.overlaps.rows)
        return entries[start - len(self.reach_row) : start], entries[start:]

    def _shared(self, dtype: jnp.dtype) -> tuple[Int[Array, " shared"], Float[Array, " shared"]]:
        first, second = take(jnp.asarray(self.weight, dtype), self.shared)
        return take(jnp.asarray(self.site), self.shared[0]), first * second

    def _find(self, row: Array, index: Array) -> tuple[Array, Array]:
        slots = self.reach.find(row[:, None], index)
        return slots, take(jnp.asarray(self.reach.columns), slots) == index
