"""What to predict: the process at points, or its weighted sums over regions."""

from typing import Any, Literal, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from jaxfrk.linalg.arrays import AnyArray, add_at, namespace, product

Scale = Literal["latent", "mean", "measured"]


class Points(eqx.Module):
    """The points at which `predict` and `simulate` work.

    Attributes:
        covariates: The design matrix of the trend, as in `Data`.
        site: For a point at a site of the data, its row of `data.coords`; larger numbers label new sites.
            Points with one label share their fine-scale variation. None if all are new and distinct.
        fine_scale_weight: The factor v at new sites; None for all ones. With zeros, and no `site`, the
            fine-scale variation counts as the instrument's and the prediction is of x'β + φ'η.
        offset: A known part of each latent value; None for all zeros.
    """

    coords: Float[AnyArray, "n d"]
    covariates: Float[AnyArray, "n p"] | None = None
    site: Int[AnyArray, " n"] | None = None
    fine_scale_weight: Float[AnyArray, " n"] | None = None
    offset: Float[AnyArray, " n"] | None = None

    def design(self, columns: int) -> Float[AnyArray, "n p"]:
        """Return the covariates, or raise if the trend has another number of columns."""
        covariates = self.coords[:, :0] if self.covariates is None else self.covariates
        if covariates.shape != (shape := (len(self.coords), columns)):
            raise ValueError(f"The points need covariates of shape {shape}; got {covariates.shape}.")
        return covariates


class Regions(eqx.Module):
    """Weighted sums of the process: each point adds `weight` times its value to one of `count` regions.

    A site that lies in several regions is listed once for each, and must not appear twice in one.

    Attributes:
        group: A number for each point, if the draws of different groups need not go together.
    """

    points: Points
    region: Int[AnyArray, " n"]
    weight: Float[AnyArray, " n"]
    count: int = eqx.field(static=True)
    group: Int[AnyArray, " n"] | None = eqx.field(default=None, kw_only=True)

    def sum(self, values: Float[AnyArray, "n ..."]) -> Any:
        """Return the weighted sums of values at the points."""
        xp = namespace(values, self.weight, self.region)
        weighted = values * xp.expand_dims(self.weight, tuple(range(1, values.ndim)))
        sums = xp.zeros((self.count, *values.shape[1:]), weighted.dtype)
        if xp is not np:
            return add_at(sums, self.region, weighted)
        np.add.at(sums, self.region, weighted)
        return sums

    def share_covered(self, coverage: Float[AnyArray, " n"]) -> Float[AnyArray, " count"]:
        """Average the coverage of the points over each region."""
        xp = namespace(coverage, self.weight)
        signs = xp.sign(self.weight)
        return self.sum(signs * coverage) / xp.maximum(self.sum(signs), 1e-30)


class Prediction(NamedTuple):
    """The moments of Y. `coverage` is 1 within the reach of the basis, and falls to 0 beyond."""

    mean: Float[Array, " n"]
    variance: Float[Array, " n"]
    coverage: Float[Array, " n"]


class Moments(NamedTuple):
    """What an engine predicts, at the best β: the mean of Y, its variance if β were known, and its derivative in β."""

    mean: Float[AnyArray, " n"]
    variance: Float[AnyArray, " n"]
    by_trend: Float[AnyArray, "n p"]
    coverage: Float[AnyArray, " n"]

    def universal(self, beta_covariance: Float[AnyArray, "p p"]) -> Prediction:
        """Add the uncertainty of β to the variance."""
        added = (product(self.by_trend, beta_covariance) * self.by_trend).sum(axis=1)
        return Prediction._make((self.mean, self.variance + added, self.coverage))

    def simple(self, beta_shift: Float[AnyArray, " p"]) -> Prediction:
        """Take β as known, at this distance from the best."""
        return Prediction._make((self.mean + product(self.by_trend, beta_shift), self.variance, self.coverage))


def points_of(where: Points | Regions) -> Points:
    """Return the points themselves, or those that the regions sum over."""
    return where.points if isinstance(where, Regions) else where
