"""Observations as arrays."""

import equinox as eqx
from jaxtyping import Float, Int

from jaxfrk.linalg.arrays import AnyArray


class Data(eqx.Module):
    """Measurements at points. All values must be finite.

    Attributes:
        coords: The sites.
        response: The measurements.
        covariates: The design matrix of the trend, with a column of ones for an intercept; None for no trend.
        std: Each measurement's error, which `Noise` may rescale; None for all ones.
        site: Each measurement's row of `coords`, every one of which must be used. Measurements at one site
            share its fine-scale variation. None if there is one row of `coords` per measurement.
    """

    coords: Float[AnyArray, "sites d"]
    response: Float[AnyArray, " n"]
    covariates: Float[AnyArray, "n p"] | None = None
    std: Float[AnyArray, " n"] | None = None
    site: Int[AnyArray, " n"] | None = None

    def __check_init__(self) -> None:
        rows = self.response.shape
        if self.coords.ndim != len(rows) + 1:
            raise ValueError("`coords` needs one row per site and one column per axis; on a line, use x[:, None].")
        shapes = {
            "coords": self.coords.shape[:-1] if self.site is None else rows,
            "covariates": rows if self.covariates is None else self.covariates.shape[:-1],
            "std": rows if self.std is None else self.std.shape,
            "site": rows if self.site is None else self.site.shape,
        }
        for name, shape in shapes.items():
            if shape != rows:
                raise ValueError(f"`{name}` needs one row per measurement: it has {shape}, and `response` has {rows}.")
