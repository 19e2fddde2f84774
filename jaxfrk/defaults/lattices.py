"""The default basis, sized from the sites of the training data.

Cells should be somewhat narrower than the gaps between neighbouring sites. Where a whole lattice that
fine would exceed the budget because the sites are clustered, the finest lattices keep only the
functions near them. Where there are simply too many sites, the cells widen.

Global data gets tents on geodesic meshes, which are sized likewise.
"""

import dataclasses
import math

import numpy as np
from numpy.typing import NDArray

from jaxfrk.basis.abstract import AbstractBasis
from jaxfrk.basis.concatenated import Concatenated
from jaxfrk.basis.effects.additive import first_field
from jaxfrk.basis.effects.periods import Periods
from jaxfrk.basis.indicators import without_outposts
from jaxfrk.basis.splines import Splines
from jaxfrk.basis.tents import Tents
from jaxfrk.basis.warped import Warped
from jaxfrk.basis.wrappers import Projected
from jaxfrk.defaults.geography import Geography
from jaxfrk.defaults.memory import check_functions, check_resolution
from jaxfrk.engines.lattices.plan import DENSE_LIMIT
from jaxfrk.geometry.icosahedron import EDGE, geodesic
from jaxfrk.geometry.manifolds import Sphere, coordinates, directions
from jaxfrk.geometry.mesh import Mesh
from jaxfrk.geometry.sites import neighbours, typical_spacing

# By the number of axes. A factorisation costs about r, r^1.5 and r^2 operations.
_CELLS_PER_GAP = {1: 4.0, 2: 1.6, 3: 1.3}
_BUDGET = {1: 60_000, 2: 40_000, 3: 6_000}  # cells, up to 100,000 sites
_PADDING = {1: 24, 2: 3, 3: 1}
_COARSEST_CELLS = {1: 12, 2: 12, 3: 4}
_SMALL_CELLS = 64  # across a plane, up to which a fit is mostly compilation, so that there are fewer rungs
_FEWEST_CELLS = 4  # across any axis
_STRIDE_RATIOS = 4, 24  # the least and the most from one whole lattice to the next
_EMPTIEST = 16  # times the cells that evenly spread sites would need
_PRUNED_RATIO = 3
_MOST_PRUNED = 3
_FEW_CELLS, _SINGLE_CELLS = 1750, 1024  # where up to the first are wanted, one lattice of up to the second serves
_EDGES_PER_GAP = 2.0
_BUDGET_SHARE = 0.4  # of the plane's: each step also factorises the prior
_COARSEST_DIVISIONS = 4
_WIDEST_RATIO = 24  # from one mesh to the next
_MOST_DIVISIONS = 256
_FUNCTIONS_PER_ROW, _FUNCTIONS_PER_COUNT, _FEWEST_FUNCTIONS = 8, 2, 500


@dataclasses.dataclass(frozen=True)
class Sizing:
    """A choice of lattices.

    Attributes:
        cells: Across the longest side, in the finest lattice that is whole.
        pruned: The number of pruned lattices that are finer still.
        lean: Whether to spare functions, by little padding and a very coarse last lattice.
        single: Whether to go further, and have one lattice.
    """

    sites: NDArray[np.floating]
    cells: int
    pruned: int = 0
    lean: bool = False
    single: bool = False

    def within(self, functions: float) -> "Sizing":
        """Return the finest lean lattices, no finer than these, that have at most this many functions."""
        sizing = Sizing(self.sites, min(self.cells, int(functions)), lean=True, single=self.single)
        while sizing.cells > 2 and sizing.basis().size > functions:
            sizing = dataclasses.replace(sizing, cells=min(sizing.cells - 1, round(0.97 * sizing.cells)))
        return sizing

    def scaled(self, resolution: float) -> "Sizing":
        """Divide the width of the cells by a factor."""
        cells = self.cells if resolution == 1 else rung(self.cells * resolution)
        return dataclasses.replace(self, cells=max(cells, min(self.cells, _FEWEST_CELLS)))

    def check(self, resolution: float) -> None:
        """Raise if the basis would not fit in memory at this resolution."""
        per_cell = self.basis().size / self.shape().prod() * (2 if self.pruned else 1)  # pruning crowds the fronts
        check_resolution(lambda x: per_cell * self.scaled(min(x, 1e6)).shape().prod(), self.sites, resolution)

    def shape(self) -> NDArray[np.floating]:
        """Return the number of cells along each axis."""
        extent = np.ptp(self.sites, axis=0)
        # Rounding up in steps lets similar data sets share a compiled program.
        step = max(self.cells // 16, 1) if self.cells * extent.min() > 16 * extent.max() else 1
        step = 4 if self.single else step
        if len(extent) == 2 and not self.lean and 16 <= self.cells <= _SMALL_CELLS and 8 * extent.min() > extent.max():
            step = self.cells // 4
        return np.clip(np.ceil(self.cells * extent / extent.max() / step - 1e-3) * step, _FEWEST_CELLS, self.cells)

    def basis(self) -> Splines:
        """Build the lattices."""
        lower, upper, shape = self.sites.min(axis=0), self.sites.max(axis=0), self.shape()
        extent, d = upper - lower, len(shape)
        # An axis too thin for square cells, such as depth beside easting, gets its own narrower ones.
        width = extent.max() / self.cells
        spacing = np.where(extent > 1e-6 * width, np.minimum(width, extent / min(self.cells, _FEWEST_CELLS)), width)
        span = max(self.cells / _COARSEST_CELLS[d], _STRIDE_RATIOS[0])
        coarser = math.ceil(math.log(span, _STRIDE_RATIOS[1]))
        ratio, base = round(span ** (1 / coarser)), _PRUNED_RATIO**self.pruned
        strides = [_PRUNED_RATIO**k for k in range(self.pruned)] + [base * ratio**k for k in range(coarser + 1)]
        centre, half = (lower + upper) / 2, shape * spacing / 2
        if self.lean:  # the coarse lattice is left out where its padding would take most of the functions
            strides = [1, math.ceil(self.cells / 2)] if self.cells > 5 and not self.single else [1]
        padding = int(self.cells > _FEWEST_CELLS) if self.lean else _PADDING[d]
        basis = Splines.covering(centre - half, centre + half, spacing / base, strides, padding)
        return basis.pruned(self.sites, self.pruned) if self.pruned else basis


def budget_for(count: int, d: int) -> tuple[float, float]:
    """Return the most cells for this many sites in d dimensions: in all, and in one lattice that is whole."""
    budget = _BUDGET[d] * np.clip((count / 100_000) ** (2 / 3), 1, 4)
    return budget, min(budget, max(_BUDGET[d] / 8, _EMPTIEST * _CELLS_PER_GAP[d] ** d * count))


def informed_by(rows: int, are_counts: bool) -> int:
    """Return the most functions that are worth their time, for this many rows over polygons or in space and time.

    That is some for each row. One that nearly suits the dense solver is cut to that, which compiles in half the time.
    """
    most = max((_FUNCTIONS_PER_COUNT if are_counts else _FUNCTIONS_PER_ROW) * rows, _FEWEST_FUNCTIONS)
    return most if most > 3 * DENSE_LIMIT else min(most, DENSE_LIMIT)


def choose_sizing(
    sites: NDArray[np.floating], gap: float | None = None, count: int | None = None, whole: bool = False
) -> Sizing:
    """Choose the finest lattices that the data can inform and the budget allows, pruned unless `whole`.

    The `gap` between the measurements and their `count` default to those of the distinct sites.
    """
    budget, most = budget_for(count or len(sites), d := sites.shape[1])
    wanted = _CELLS_PER_GAP[d] * np.ptp(sites, axis=0).max() / (gap or typical_spacing(sites))
    affordable = _finest_whole(sites, wanted, most)
    if whole or wanted < 1.2 * affordable.cells:
        return affordable
    # Independent coefficients suit a smooth field less well than a Markov field does, so they aim finer.
    best, cells = affordable, 1.5 * affordable.cells
    while cells < 1.5 * wanted and cells <= affordable.cells * _PRUNED_RATIO**_MOST_PRUNED:
        pruned = math.ceil(math.log(cells / affordable.cells, _PRUNED_RATIO))
        trial = Sizing(sites, rung(cells / _PRUNED_RATIO**pruned), pruned)
        basis = trial.basis()
        finest = basis.grids[0]
        if sum(grid.size for grid in basis.grids[:pruned]) + trial.shape().prod() > budget:
            break
        if finest.size < math.prod(finest.shape) / 2:
            best = trial
        cells *= 1.25
    return best


def single_lattice(sites: NDArray[np.floating], gap: float) -> Sizing | None:
    """Return one lattice, if the sites are so few and even that more would cost several times as much for little."""
    wanted = _CELLS_PER_GAP[2] * np.ptp(sites, axis=0).max() / gap
    if sites.shape[1] != 2 or Sizing(sites, max(round(wanted), _FEWEST_CELLS)).shape().prod() > _FEW_CELLS:
        return None
    return Sizing(sites, max(_finest_whole(sites, wanted, _SINGLE_CELLS).cells, 8), lean=True, single=True)


def stepped(sites: NDArray[np.floating], gap: float) -> Sizing:
    """Return one lattice as fine as the gap informs, whatever it costs, with its cells in steps of four."""
    wanted = _CELLS_PER_GAP[sites.shape[1]] * np.ptp(sites, axis=0).max() / gap
    return Sizing(sites, 4 * math.ceil(wanted / 4), lean=True, single=True)


def _finest_whole(sites: NDArray[np.floating], wanted: float, budget: float) -> Sizing:
    cells = rung(min(wanted, budget))
    if sites.shape[1] == 2 and 8 < cells <= _SMALL_CELLS and cells % 3:  # the rungs 12, 16, 24, 32, 48 and 64
        cells = min(each for each in (16, 24, 32, 48, 64) if each >= cells)
    while (sizing := Sizing(sites, cells)).shape().prod() > budget:
        cells = min(rung(cells * 0.85), cells - 1)
    return sizing


def splines_of(basis: AbstractBasis) -> Splines | None:
    """Return the lattices of a basis that has nothing else, but for outposts, a projection and a warp.

    Of a sum of terms they are those of the first.
    """
    basis = first_field(basis)
    basis = without_outposts(basis.space if isinstance(basis, Periods) else basis)
    while isinstance(basis, Projected | Warped):
        basis = basis.basis
    return basis if isinstance(basis, Splines) else None


def rung(cells: float) -> int:
    """Round to one of 4, 5, 6, 7, 8, 10, 12, 14, 16, 20 and so on."""
    step = 2 ** max(math.floor(math.log2(max(cells, 1))) - 2, 0)
    return max(round(cells / step) * step, _FEWEST_CELLS)


def global_tents(geography: Geography, sphere: Sphere, resolution: float) -> Concatenated:
    """Build the meshes. Where the sites are too clustered for an even one, the finest is refined near them."""
    wanted = _EDGES_PER_GAP * EDGE * sphere.radius / geography.gap()
    budget = min(_BUDGET_SHARE * budget_for(geography.count, 2)[1], geography.budget)
    even = rung(min(wanted, math.sqrt(budget / 10)))
    check_functions(10 * (even * min(resolution, 1e4)) ** 2 / _BUDGET_SHARE, resolution)
    divisions = max(round(even * resolution), 2)
    finest = wanted * resolution if geography.spacing is None else 0
    vertices = _refined(geography.anchors, round(0.7 * divisions), finest, 10 * divisions**2)
    meshes = [Mesh.geodesic(divisions, sphere) if vertices is None else Mesh.delaunay(coordinates(vertices), sphere)]
    span = max(divisions / _COARSEST_DIVISIONS, 4)
    coarser = math.ceil(math.log(span, _WIDEST_RATIO))
    for level in range(1, coarser + 1):
        meshes.append(Mesh.geodesic(max(round(divisions / span ** (level / coarser)), 1), sphere))
    return Concatenated([Tents(mesh) for mesh in meshes])


def _refined(sites: NDArray[np.floating], divisions: int, wanted: float, budget: float) -> NDArray[np.floating] | None:
    """Halve a mesh near the crowded sites, for as long as it stays within the budget."""
    from scipy.spatial import KDTree  # slow to import

    gaps, best, vertices = neighbours(sites, Sphere(1.0), 4)[1][:, -1], None, geodesic(divisions)
    while 2 * divisions <= min(wanted, _MOST_DIVISIONS):
        finer, edge = geodesic(2 * divisions), EDGE / divisions
        near = KDTree(directions(sites[gaps < 2 * edge])).query(finer, distance_upper_bound=1.5 * edge)[0] < np.inf
        vertices = np.r_[vertices, finer[near][KDTree(vertices).query(finer[near])[0] > edge / 10]]
        if len(vertices) > budget or not near.any():
            break
        best, divisions = vertices, 2 * divisions
    return best
