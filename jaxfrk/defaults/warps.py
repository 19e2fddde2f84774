"""The layers of a warp, and the basis under it."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import numpy as np

from jaxfrk.basis.abstract import AbstractBasis
from jaxfrk.basis.warped import Warped
from jaxfrk.basis.wrappers import Projected
from jaxfrk.defaults.geography import Geography
from jaxfrk.errors import JaxfrkError, explaining
from jaxfrk.geometry.manifolds import Euclidean
from jaxfrk.warping import AbstractWarp, Affine, Axial, Mobius, Radial
from jaxfrk.warping.composition import OVERSHOOT, Composition

Warp: TypeAlias = str | AbstractWarp | Sequence[AbstractWarp] | None

_MARGIN = 0.02  # of the box of the sites, on every side
_FEWEST_SITES = 20
_SITES_FOR_DETAIL = 400


def warped_basis(
    warp: Warp, geography: Geography, basis: AbstractBasis | Callable[[Geography], AbstractBasis]
) -> Warped | Projected:
    """Put a warp over a given basis, or over one that is built to fill the box of the sites."""
    if isinstance(basis, Projected):
        return Projected(warped_basis(warp, geography.on(basis.projection), basis.basis), basis.projection)
    if not isinstance(basis, AbstractBasis) and (flat := geography.projected()) is not None:
        return Projected(warped_basis(warp, flat[1], basis), flat[0])
    lower, sides = box_to_warp(geography.sites, isinstance(geography.manifold, Euclidean), len(geography.anchors))
    if not isinstance(basis, AbstractBasis):
        basis = basis(geography.filling(lower - OVERSHOOT * sides, lower + (1 + OVERSHOOT) * sides))
    with explaining("`warp` cannot be used."):
        return Warped(basis, composed(warp, len(geography.anchors), len(sides)), lower, lower + sides)


def box_to_warp(sites: np.ndarray, is_flat: bool, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the lower corner and the sides of a box around the sites of this many places, or raise."""
    if not is_flat or sites.shape[1] > 3:
        raise JaxfrkError(
            "A warp needs a line, a plane, a volume, or a region of the sphere that one map can show. Fit regions"
            " separately, or pass varying='variance'."
        )
    if count < _FEWEST_SITES:
        raise JaxfrkError(f"A warp needs {_FEWEST_SITES} sites, and there are {count}. Leave `warp` out.")
    lower, sides = sites.min(axis=0), np.ptp(sites, axis=0)
    if sides.min() <= 1e-9 * sides.max():
        raise JaxfrkError("A warp needs sites that vary in every coordinate. Leave the constant one out of `coords`.")
    return lower - _MARGIN * sides, (1 + 2 * _MARGIN) * sides


def composed(warp: Warp, sites: int, axes: int) -> Composition:
    """Read the option `warp`, and check that it suits this many axes."""
    with explaining("`warp` cannot be used."):
        layers = _layers(sites, axes) if isinstance(warp, str) or warp is None else warp
        if not isinstance(layers, Composition):
            layers = Composition([layers] if isinstance(layers, AbstractWarp) else layers)
        for layer in () if isinstance(warp, str) else layers.layers:
            jax.eval_shape(layer.__call__, np.zeros(axes))
    return layers


def _layers(sites: int, axes: int) -> list[AbstractWarp]:
    """Choose as much detail as the sites can inform."""
    if axes == 1:
        return [Axial(0, int(np.clip(sites // 3, 8, 200)))]
    stretches = [Axial(axis, 16) for axis in range(axes)]
    if axes > 2:
        return [*stretches, Radial(3, axes), Affine(axes)]
    swellings = [Radial(across, twist=True) for across in ((3, 9) if sites >= _SITES_FOR_DETAIL else (3,))]
    return [*stretches, *swellings, Mobius(), Affine()]
