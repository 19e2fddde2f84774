"""Observations as arrays."""

from typing import Any, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfrk.geometry.sites import label_sites
from jaxfrk.linalg.arrays import AnyArray, einsum, ladder, lengthened, namespace, resized
from jaxfrk.linalg.static import replaced
from jaxfrk.models.footprints import Footprints

_BY_ROW = "response", "covariates", "std", "site", "source", "size", "censored", "offset"
_BY_SITE = "coords", "fine_scale_weight"


def padded_columns(count: int) -> int:
    """Round a number of covariates up to one of a few."""
    return ladder(count, 4) if count <= 32 else count + -count % 32


class Data(eqx.Module):
    """Measurements at points, followed by any over footprints. All values must be finite.

    Attributes:
        coords: The sites. Those of the points come before those that only footprints use.
        response: The measurements.
        covariates: The design matrix of the trend, with a column of ones for an intercept; None for no trend.
        std: Each measurement's error, which `Noise` may rescale; None for all ones.
        site: Each point measurement's row of `coords`. Measurements that use one site share its fine-scale
            variation. None if there is one row of `coords` per measurement.
        fine_scale_weight: The known factor v of each site's fine-scale variance; None for all ones.
        source: Which of the error variances of `Noise` rescales each measurement's `std`, or -1 for none.
        footprints: The weights with which the last measurements combine the sites.
        size: For a model with a family, each measurement's number of trials or its exposure; None for all ones.
        footprint_covariates: For a model with a family, the design matrix at each non-zero weight of the footprints,
            by footprint and then by site. None if it is constant over each, as in `covariates`.
        mask: False for the point measurements that only pad the arrays, and count for nothing. See `padded`.
        censored: For a model with a family, −1 where the true value is at most the response, 1 where it is at least
            that, and 0 where it is exact; None if all are.
        offset: A known part of each measurement's latent value; None for all zeros.
    """

    coords: Float[AnyArray, "sites d"]
    response: Float[AnyArray, " n"]
    covariates: Float[AnyArray, "n p"] | None = None
    std: Float[AnyArray, " n"] | None = None
    site: Int[AnyArray, " points"] | None = None
    fine_scale_weight: Float[AnyArray, " sites"] | None = None
    source: Int[AnyArray, " n"] | None = None
    footprints: Footprints | None = eqx.field(static=True, default=None)
    size: Float[AnyArray, " n"] | None = None
    footprint_covariates: Float[AnyArray, "nonzeros p"] | None = None
    mask: Bool[AnyArray, " n"] | None = None
    censored: Int[AnyArray, " n"] | None = None
    offset: Float[AnyArray, " n"] | None = None

    def __check_init__(self) -> None:
        rows, sites = self.response.shape, self.coords.shape[:-1]
        if self.coords.ndim != len(rows) + 1:
            raise ValueError("`coords` needs one row per site and one column per axis; on a line, use x[:, None].")
        shapes = {
            "coords": (sites, rows) if self.site is None and self.footprints is None else None,
            "covariates": None if self.covariates is None else (self.covariates.shape[:-1], rows),
            "std": None if self.std is None else (self.std.shape, rows),
            "site": None if self.site is None else (self.site.shape, (*rows[:-1], self.points)),
            "fine_scale_weight": None if self.fine_scale_weight is None else (self.fine_scale_weight.shape, sites),
            "source": None if self.source is None else (self.source.shape, rows),
            "size": None if self.size is None else (self.size.shape, rows),
            "censored": None if self.censored is None else (self.censored.shape, rows),
            "offset": None if self.offset is None else (self.offset.shape, rows),
            "mask": None if self.mask is None else (self.mask.shape, rows),
        }
        for name, both in shapes.items():
            if both is not None and both[0] != both[1]:
                raise ValueError(f"`{name}` needs one row for each of {both[1]}, but has {both[0]}.")
        if self.footprints is None:
            return
        if self.mask is not None:
            raise ValueError("Data with footprints cannot be masked or padded.")
        if self.footprints.site.max() >= sites[-1]:
            raise ValueError("The footprints use sites that `coords` lacks. Build them with the same `coords`.")
        if (areal := self.footprint_covariates) is not None and areal.shape[-2] != len(self.footprints.site):
            raise ValueError(f"`footprint_covariates` needs {len(self.footprints.site)} rows, one for each weight.")
        if self.site is None and self.points:
            raise ValueError(f"There are {self.footprints.count} footprints. Give the other measurements a `site`.")
        if isinstance(self.site, np.ndarray) and np.any(self.site >= self.points):
            raise ValueError("In `coords`, put the sites of the points before those that only footprints use.")

    def padded(self, rows: int) -> Self:
        """Append masked copies of the first row, so that data sets of different sizes can be stacked for `vmap`."""
        if rows < max(len(self.response), len(self.coords)):
            raise ValueError(f"The data already has more than {rows} rows or sites.")
        xp, n = namespace(self), len(self.response)
        mask = xp.pad(xp.ones(n, bool) if self.mask is None else self.mask, (0, rows - n))
        fields = {name: lengthened(x, rows) for name in _BY_ROW + _BY_SITE if (x := getattr(self, name)) is not None}
        (longer := replaced(self, **fields, mask=mask)).__check_init__()
        return longer

    def head(self, rows: int, sites: int) -> Self:
        """Undo `padded`."""
        lengths = dict.fromkeys(_BY_ROW, rows) | dict.fromkeys(_BY_SITE, sites)
        fields = {name: array[:n] for name, n in lengths.items() if (array := getattr(self, name)) is not None}
        return replaced(self, **fields, mask=None)

    def taken(self, rows: np.ndarray) -> Self:
        """Return some rows of point data, and their sites, on the host."""
        sites, site = (rows, None) if self.site is None else np.unique(self.site[rows], return_inverse=True)
        chosen = dict.fromkeys(_BY_ROW, rows) | dict.fromkeys(_BY_SITE, sites)
        fields = {name: array[at] for name, at in chosen.items() if (array := getattr(self, name)) is not None}
        return replaced(self, **fields | {"site": site})

    def joined(self, new: "Data") -> "Data":
        """Return, on the host, these measurements at points followed by others.

        Those at one place share a site, if they have the same `source`.
        """
        names = (name for name in ("covariates", "std", "source", "offset") if getattr(self, name) is not None)
        both: dict[str, Any] = {
            name: np.concatenate([getattr(self, name), getattr(new, name)]) for name in ("response", *names)
        }
        places = np.concatenate([self.places, new.places])
        first, site = label_sites(np.column_stack([places, both["source"]]) if "source" in both else places)
        return Data(places[first], site=None if len(first) == len(site) else site, **both)

    def with_columns(self, count: int) -> Self:
        """Pad the covariates with zeros, or undo that, on the host."""
        names = (name for name in ("covariates", "footprint_covariates") if getattr(self, name) is not None)
        return replaced(self, **{name: resized(getattr(self, name), count) for name in names})

    @property
    def count(self) -> Any:
        """The number of measurements, without the masked ones."""
        return self.response.shape[-1] if self.mask is None else self.mask.sum(axis=-1, dtype=np.int32)

    @property
    def places(self) -> Any:
        """The coordinates of each measurement at a point."""
        return self.coords if self.site is None else self.coords[self.site]

    @property
    def less_offset(self) -> Any:
        """The response, less any offset."""
        return self.response if self.offset is None else self.response - self.offset

    @property
    def periods(self) -> int:
        """The number of times that the basis is used over."""
        return 1

    @property
    def identified(self) -> bool:
        """Whether anything weighs the fine-scale variance and the error differently."""
        return any(x is not None for x in (self.std, self.site, self.fine_scale_weight, self.source, self.footprints))

    @property
    def points(self) -> int:
        """The number of measurements at points."""
        return self.response.shape[-1] - (0 if self.footprints is None else self.footprints.count)

    @property
    def point_sites(self) -> int:
        """A number of leading sites that includes those of all points."""
        return min(self.points, self.coords.shape[-2])


class Working(Data):
    """Gaussian measurements that stand in for others, less any offset.

    Attributes:
        slopes: Replace the weights of the footprints.
        ridge: The precision of a weak prior on β, around the model's.
    """

    slopes: Float[AnyArray, " nonzeros"] = eqx.field(kw_only=True)
    ridge: Float[AnyArray, "p p"] = eqx.field(kw_only=True)

    def with_columns(self, count: int) -> Self:
        return replaced(super().with_columns(count), ridge=resized(resized(self.ridge, count).T, count))


def trend_columns(data: Data, beta: Float[AnyArray, " p"]) -> Float[Array, "n p+1"]:
    """Return [X, Z − Xβ], less any offset. Subtracting a good trend first keeps later sums from cancelling."""
    if data.censored is not None:
        raise ValueError("Censored data needs a model with a family. For Gaussian data that is `Normal`.")
    xp = namespace(data.response, data.offset, data.covariates, beta)
    covariates = xp.zeros((len(data.response), 0), beta.dtype) if data.covariates is None else data.covariates
    if covariates.shape[1] != len(beta):
        raise ValueError(f"The data has {covariates.shape[1]} covariates, but the model's beta has {len(beta)} values.")
    trend = covariates @ beta if xp is np else einsum("np,p->n", covariates, beta)
    return xp.column_stack([covariates, data.less_offset - trend])
