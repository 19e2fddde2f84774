"""Maps of the unit box that never fold it, whatever their parameters. Each starts as the identity."""

from jaxfrk.warping.abstract import AbstractWarp
from jaxfrk.warping.affine import Affine
from jaxfrk.warping.axial import Axial
from jaxfrk.warping.composition import Composition
from jaxfrk.warping.mobius import Mobius
from jaxfrk.warping.radial import Radial

__all__ = ["AbstractWarp", "Affine", "Axial", "Composition", "Mobius", "Radial"]
