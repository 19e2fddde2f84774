"""The start of a warp, or of a varying variance or range, for a model with neighbours."""

import jax
import numpy as np

from jaxfrk.defaults.problem import Choices
from jaxfrk.defaults.surfaces import longest_cosines, spread_out
from jaxfrk.defaults.warps import box_to_warp, composed
from jaxfrk.encoding.training import Training
from jaxfrk.errors import JaxfrkError
from jaxfrk.geometry.manifolds import Sphere
from jaxfrk.geometry.sites import label_sites
from jaxfrk.kernels.abstract import AbstractCombination, Kernel
from jaxfrk.kernels.periods import PeriodFields
from jaxfrk.kernels.scales import Scales
from jaxfrk.kernels.stationary import Matern, SquaredExponential
from jaxfrk.kernels.varying import Varying
from jaxfrk.models.axes import Axes
from jaxfrk.models.deformation import Deformation, Factor

_NODES = {1: 1024, 2: 128, 3: 32}  # along each axis of the grid that holds a covariate


def starting_deformation(training: Training, choices: Choices, axes: Axes) -> Deformation | None:
    """Return one that changes nothing yet, if the options ask for any."""
    drivers, embed, coords = training.drivers, Axes(axes.manifold).embed, training.responses[0].sample.coords
    if choices.warp is None and not drivers.columns:
        return None
    places = coords[:, : len(training.frame.coords)]
    sites, warp = embed(places[label_sites(places)[0]]), None
    if choices.warp is not None:
        lower, sides = box_to_warp(sites, not isinstance(axes.manifold, Sphere), len(sites))
        warp = composed(choices.warp, len(sites), len(sides))
    else:  # a factor varies along the first three axes
        lower, sides = sites.min(axis=0)[:3], np.ptp(sites, axis=0)[:3]
        sides = np.maximum(sides, 1e-9 * sides.max())
    d, factors = len(sides), []
    for quantity in (each for each in ("variance", "range") if each in drivers.columns):
        names, shape = drivers.columns[quantity], (_NODES[d] if drivers.columns[quantity] else 2,) * d
        nodes = lower + sides * np.indices(shape).reshape(d, -1).T / (shape[0] - 1)
        maps = [spread_out(embed(x)[:, :d], values, nodes) for x, values in map(drivers.samples.__getitem__, names)]
        orders, amplitudes = (part[: 0 if names else None] for part in longest_cosines(sides, len(sites)))
        weights, grids = np.zeros(len(names) + len(orders)), np.reshape(maps, (len(names), *shape))
        factors.append(Factor(weights, grids, orders * 1.0, amplitudes, quantity, tuple(names)))
    return Deformation(jax.tree.map(lambda leaf: np.asarray(leaf, float), warp), tuple(factors), lower, sides)


def varied(kernel: Kernel, deformation: Deformation | None, axes: int) -> Kernel:
    """Let a kernel of points with this many axes read the factors that a deformation gives them."""
    if deformation is None or not (quantities := [each.quantity for each in deformation.factors]):
        return kernel
    if "range" in quantities and not _can_stretch(kernel):
        raise JaxfrkError(
            "A varying range is a covariance only for Matérn and squared exponential kernels. Use those, or a `warp`."
        )
    stretched = axes - isinstance(kernel, PeriodFields)  # periods keep their numbers
    return Varying(kernel, "variance" in quantities, stretched * ("range" in quantities))


def _can_stretch(kernel: Kernel) -> bool:
    if isinstance(kernel, PeriodFields):
        return _can_stretch(kernel.changing) and _can_stretch(kernel.lasting)
    if isinstance(kernel, AbstractCombination):
        return all(map(_can_stretch, kernel.parts))
    return type(kernel) in (Scales, Matern, SquaredExponential)
