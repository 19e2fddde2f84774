"""What every warp offers."""

import abc

import equinox as eqx
from jaxtyping import Array, Float


class AbstractWarp(eqx.Module):
    """The base class of warps.

    A warp is a one-to-one map of the unit box. Its leaves are unconstrained parameters, and zeros give the identity.
    """

    @abc.abstractmethod
    def __call__(self, point: Float[Array, " d"]) -> Float[Array, " d"]:
        """Move one point."""

    def _check(self, point: Float[Array, " d"], axes: int) -> None:
        if point.shape != (axes,):
            raise ValueError(f"This {type(self).__name__} has {axes} axes, but a point has shape {point.shape}.")

    def _check_axis(self, point: Float[Array, " d"], axis: int) -> None:
        if axis >= len(point):
            raise ValueError(f"This {type(self).__name__} stretches axis {axis}, but a point has shape {point.shape}.")
