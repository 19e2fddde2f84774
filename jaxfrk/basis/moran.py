"""Moran's I functions."""

import equinox as eqx
import numpy as np
import scipy.sparse
from jaxtyping import ArrayLike

from jaxfrk.basis.tabulated import AbstractTabulated, tabulate
from jaxfrk.geometry.manifolds import AbstractManifold, Euclidean
from jaxfrk.geometry.mesh import Mesh
from jaxfrk.geometry.sites import neighbour_graph
from jaxfrk.linalg.static import Constant


class Moran(AbstractTabulated):
    """The leading eigenvectors of an adjacency matrix with the covariates projected out.

    They are the smoothest patterns on the graph that the trend cannot explain.
    """

    mesh: Mesh = eqx.field(static=True)
    table: Constant = eqx.field(static=True)

    def __init__(
        self,
        coords: ArrayLike,
        count: int,
        covariates: ArrayLike | None = None,
        adjacency: "ArrayLike | scipy.sparse.sparray | None" = None,
        manifold: AbstractManifold | None = None,
    ):
        """Take distinct sites. By default the covariate is a constant, and each site joins its nearest ones."""
        from scipy.sparse.linalg import LinearOperator, eigsh  # slow to import

        sites, manifold = np.asarray(coords, float), manifold or Euclidean()
        graph = scipy.sparse.csr_array(
            neighbour_graph(sites, manifold) if adjacency is None else adjacency, dtype=float
        )
        trend = np.linalg.qr(np.ones((len(sites), 1)) if covariates is None else np.asarray(covariates, float))[0]
        if not 0 < count < len(sites) - trend.shape[1] or graph.shape != (len(sites), len(trend)):
            raise ValueError("Moran's I functions need fewer functions than sites, and one row per site in each array.")
        shift = abs(graph).sum(axis=1).max()  # ranks every other eigenvalue above the covariates' zeros

        def multiply(x: np.ndarray) -> np.ndarray:
            x = x - trend @ (trend.T @ x)
            x = graph @ x + shift * x
            return x - trend @ (trend.T @ x)

        start = np.random.default_rng(0).normal(size=len(sites))
        vectors = eigsh(LinearOperator(graph.shape, multiply, dtype=float), count, which="LA", v0=start)[1]
        self.mesh, self.table = Mesh.around(sites, manifold), tabulate(vectors[:, ::-1])
