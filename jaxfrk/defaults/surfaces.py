"""Priors that change across the map: a variance or a range that varies, and barriers."""

import math

import numpy as np
import shapely

from jaxfrk.basis.abstract import AbstractBasis
from jaxfrk.basis.splines import Splines
from jaxfrk.basis.warped import find_warped
from jaxfrk.basis.wrappers import Projected, unwrapped
from jaxfrk.defaults.geography import Geography
from jaxfrk.encoding.columns import count
from jaxfrk.encoding.drivers import Drivers
from jaxfrk.errors import JaxfrkError, explaining, warn
from jaxfrk.geometry.barriers import linked_nodes
from jaxfrk.linalg.static import replaced
from jaxfrk.priors.abstract import AbstractPrior
from jaxfrk.priors.lattice import Lattice
from jaxfrk.priors.varying_range import VaryingRange
from jaxfrk.priors.varying_variance import VaryingVariance

_SPREAD = 0.6  # of the log of a standard deviation or a range, before the data
_SITES_PER_WAVE, _WAVES = 50, (8, 48)
_NEIGHBOURS = 6
_RANGE = 0.1  # of the longest side: where that of a single lattice starts


def trimmed(drivers: Drivers, basis: AbstractBasis) -> AbstractBasis:
    """With a barrier, drop the coarse lattices of an automatic basis, whose functions would reach across it."""
    if drivers.barrier is not None and isinstance(basis, Projected):
        return replaced(basis, basis=trimmed(drivers, basis.basis))
    keep = drivers.barrier is None or not isinstance(basis, Splines)
    return basis if keep else replaced(basis, grids=unwrapped(basis).grids[:1])


def varied(
    drivers: Drivers, prior: AbstractPrior, basis: AbstractBasis, geography: Geography, automatic: bool
) -> AbstractPrior:
    """Wrap a stationary prior."""
    if not drivers.columns and drivers.barrier is None:
        return prior
    if (warped := find_warped(basis)) is not None:
        if drivers.samples or drivers.barrier is not None:
            raise JaxfrkError("A warp moves the basis away from a `barrier` or covariates. Use one or the other.")
        basis, geography = warped.basis, geography.filling(np.array(warped.lower), np.array(warped.upper))
    if (centres := basis.centres()) is None:
        raise JaxfrkError("`varying` and `barrier` need functions with centres. Leave `basis` out.")
    centres, designs, embed = np.asarray(centres), {}, basis.manifold.embed
    for quantity, names in drivers.columns.items():
        columns = [
            spread_out(embed(points), values, embed(centres))
            for points, values in map(drivers.samples.__getitem__, names)
        ]
        waves = [] if names else [_waves(embed(centres), embed(geography.sites), geography.count)]
        designs[quantity] = np.column_stack(columns + waves), tuple(names)
    if drivers.whole:
        if not (isinstance(prior, Lattice) and isinstance(unwrapped(basis), Splines)):
            raise JaxfrkError(
                "A barrier or a varying range needs the default basis and prior, on a line, a plane, a volume or a"
                " region of the sphere. Leave `basis` and `prior` out, or let only the variance vary."
            )
        if automatic and len(prior.shapes) == 1:
            prior = replaced(prior, log_range=np.log([_RANGE * max(prior.shapes[0])]))
        linked = None if drivers.barrier is None else _links(drivers.barrier, centres, prior, geography)
        prior = VaryingRange(prior, *designs.get("range", ()), linked=linked)
    return VaryingVariance(prior, *designs["variance"]) if "variance" in designs else prior


def spread_out(points: np.ndarray, values: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Interpolate by inverse squared distances."""
    from scipy.spatial import KDTree  # slow to import

    distance, nearest = KDTree(points).query(targets, min(_NEIGHBOURS, len(points)))
    weights = (distance / distance[:, -1:] + 1e-6) ** -2
    return np.sum(weights * values[nearest], axis=1) / weights.sum(axis=1)


def longest_cosines(sides: np.ndarray, sites: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the orders of as many cosines on a box as its sites inform, and amplitudes that make their sum smooth."""
    number, d = int(np.clip(sites // _SITES_PER_WAVE, *_WAVES)), len(sides)
    orders = np.indices([number + 1] * d).reshape(d, -1).T[1:]
    squares = np.sum((orders * sides.max() / sides) ** 2, axis=1)
    chosen = np.argsort(squares, kind="stable")[:number]
    variances = (4 + squares[chosen]) ** (-(1 + d) / 2)
    shares = 2.0 ** np.count_nonzero(orders[chosen], axis=1) * variances / variances.sum()
    return orders[chosen], _SPREAD * np.sqrt(shares)


def _waves(centres: np.ndarray, sites: np.ndarray, count: int) -> np.ndarray:
    """Return those cosines, on the box of the sites, at the centres."""
    sides = np.maximum(np.ptp(sites, axis=0), 1e-9 * np.ptp(sites, axis=0).max())
    (orders, amplitudes), unit = longest_cosines(sides, count), np.clip((centres - sites.min(axis=0)) / sides, 0, 1)
    return amplitudes * math.prod(np.cos(np.pi * np.outer(unit[:, k], orders[:, k])) for k in range(len(sides)))


def _links(barrier: shapely.Geometry, centres: np.ndarray, prior: Lattice, geography: Geography) -> np.ndarray:
    if inland := int(shapely.contains_xy(barrier, *geography.anchors.T).sum()):
        warn(f"`barrier` holds {count(inland, 'site')}. It should be the land, which the data lie around.")
    levels = zip(np.split(centres, np.cumsum(prior.sizes[:-1])), prior.shapes, strict=True)
    with explaining("`barrier` cannot be used."):
        if not barrier.intersects(shapely.box(*centres.min(axis=0), *centres.max(axis=0))):
            raise ValueError("It lies outside the map. Give it in the units of `coords`.")
        return np.concatenate([linked_nodes(nodes.reshape(*shape, 2), barrier) for nodes, shape in levels])
