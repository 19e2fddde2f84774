"""Empirical orthogonal functions."""

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike

from jaxfrk.basis.tabulated import AbstractTabulated, tabulate
from jaxfrk.geometry.manifolds import AbstractManifold
from jaxfrk.geometry.mesh import Mesh
from jaxfrk.linalg.static import Constant


class EOF(AbstractTabulated):
    """The leading principal components of earlier maps, each scaled by its standard deviation."""

    mesh: Mesh = eqx.field(static=True)
    table: Constant = eqx.field(static=True)

    def __init__(self, coords: ArrayLike, fields: ArrayLike, count: int, manifold: AbstractManifold | None = None):
        """Take distinct sites, and maps × sites values. The mean map is removed: make it a covariate."""
        sites, maps = np.asarray(coords, float), np.asarray(fields, float)
        if maps.shape[1:] != (len(sites),) or not np.isfinite(maps).all():
            raise ValueError(f"`fields` needs one row per map and {len(sites)} columns, one per site, with no gap.")
        if not 0 < count < min(len(maps), len(sites) + 1):
            raise ValueError(f"{len(maps)} maps on {len(sites)} sites cannot give {count} functions. Ask for fewer.")
        vectors, deviations, _ = np.linalg.svd((maps - maps.mean(axis=0)).T, full_matrices=False)
        self.mesh, self.table = Mesh.around(sites, manifold), tabulate(vectors[:, :count] * deviations[:count])
