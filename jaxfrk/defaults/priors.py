"""Priors by name, with starting values that suit a basis and the variance of the data."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from jaxfrk.basis.abstract import AbstractBasis, evaluated
from jaxfrk.basis.concatenated import Concatenated
from jaxfrk.basis.indicators import without_outposts
from jaxfrk.basis.radial import Radial
from jaxfrk.basis.splines import Splines
from jaxfrk.basis.tents import Tents
from jaxfrk.basis.wrappers import AbstractWrapper
from jaxfrk.errors import JaxfrkError
from jaxfrk.geometry.manifolds import AbstractManifold
from jaxfrk.geometry.mesh import Mesh
from jaxfrk.geometry.sites import neighbour_graph, neighbours
from jaxfrk.priors.abstract import AbstractPrior
from jaxfrk.priors.autoregressive import CAR, SAR
from jaxfrk.priors.blocks import Blocks
from jaxfrk.priors.exponential import BlockExponential
from jaxfrk.priors.independent import Independent
from jaxfrk.priors.lattice import Lattice
from jaxfrk.priors.matern import Matern
from jaxfrk.priors.unstructured import Unstructured

PRIORS = ["independent", "unstructured", "block_exponential", "lattice", "car", "sar", "matern"]
_ROUGHNESS = 0.7  # a resolution's variance starts in proportion to this power of its spacing
_RANGE, _SMOOTHNESS, _CORRELATION = 2.0, 0.7, 0.8
_STRIP = 2.5  # times as long as it is wide
_PROBES = 256


def named_prior(name: str | None, basis: AbstractBasis, variance: float, sites: NDArray[np.floating]) -> AbstractPrior:
    """Give every resolution the named prior, or by default the one that suits its kind."""
    if (near := without_outposts(basis)) is not basis and name != "unstructured":
        return Blocks((named_prior(name, near, variance, sites), Independent(basis.sizes[-1:], variance)))
    pieces = _pieces(basis)
    if name in (None, "lattice") and len(pieces) == 1 and isinstance(splines := pieces[0], Splines):
        shares = np.array([grid.stride**_ROUGHNESS for grid in splines.grids])
        return _for_splines(splines, variance * shares / shares.sum())
    shares = np.array(basis.sizes, float) ** (-_ROUGHNESS / sites.shape[1])
    variances = variance * shares / shares.sum()
    if not all(isinstance(piece, Tents) for piece in pieces):
        variances /= _squares(basis, sites)
    if name == "unstructured":
        return Unstructured(np.diag(np.repeat(variances, basis.sizes)))
    priors: list[AbstractPrior] = []
    for piece, own in zip(pieces, np.split(variances, np.cumsum([len(p.sizes) for p in pieces])), strict=False):
        priors += _for_piece(name, piece, own, piece is pieces[-1])
    return priors[0] if len(priors) == 1 else Blocks(tuple(priors))


def _for_piece(name: str | None, piece: AbstractBasis, variances: np.ndarray, last: bool) -> list[AbstractPrior]:
    if name in (None, "lattice") and isinstance(piece, Splines):
        return [_for_splines(piece, variances)]
    if name in (None, "matern") and isinstance(piece, Tents):
        # Long ranges belong to the coarsest mesh, as to the coarsest lattice.
        smoothness, spread = _SMOOTHNESS if name is None else None, 1.0 if last else 0.5
        return [Matern(piece.mesh, variances[0], _RANGE * piece.mesh.spacing, smoothness, spread)]
    if name is None and isinstance(piece, Radial) and piece.shape != "thin_plate":
        name = "sar"
    if name in (None, "independent"):
        return [Independent(piece.sizes, variances)]
    if (centres := piece.centres()) is None:
        raise JaxfrkError(
            f"The prior {name!r} needs functions with centres, and {type(piece).__name__} has none. Use"
            " 'independent' or 'unstructured'."
        )
    levels = zip(np.split(centres, np.cumsum(piece.sizes[:-1])), variances, strict=True)
    return [_on_centres(str(name), level, variance, piece.manifold) for level, variance in levels]


def _on_centres(name: str, centres: np.ndarray, variance: float, manifold: AbstractManifold) -> AbstractPrior:
    if len(centres) == 1:
        return Independent([1], variance)
    if name == "block_exponential":
        return BlockExponential([centres], variance, np.median(neighbours(centres, manifold, 1)[1]), manifold)
    if name == "matern":
        return Matern(mesh := Mesh.delaunay(centres, manifold), variance, _RANGE * mesh.spacing)
    if name == "lattice":
        axes = [np.unique(column) for column in centres.T]
        whole = math.prod(map(len, axes)) == len(centres) and np.all(np.diff(np.lexsort(centres.T[::-1])) == 1)
        if not whole:
            raise JaxfrkError("The prior 'lattice' needs centres that fill a flat lattice, in order. Use 'sar'.")
        return Lattice([tuple(map(len, axes))], variance, _RANGE, _SMOOTHNESS)
    kind: Callable[..., AbstractPrior] = CAR if name == "car" else SAR
    graph = neighbour_graph(centres, manifold)
    return kind(graph, float(kind(graph, 1.0, _CORRELATION).variance()[0]) / variance, _CORRELATION)


def _for_splines(basis: Splines, variances: np.ndarray) -> AbstractPrior:
    """Put a Markov field on each whole lattice, and independent coefficients on each pruned one."""
    pruned = [grid.size for grid in basis.grids if grid.kept is not None]
    shapes = [grid.shape for grid in basis.grids[len(pruned) :]]
    if not shapes:
        return Independent(pruned, variances)
    # With cells that are not square, the field may be isotropic in cells or in the coordinates' units.
    # Nor is a long strip, such as a road or a river, much like itself along and across.
    doubt = math.log(max(np.max(basis.spacing) / np.min(basis.spacing), max(shapes[0]) / min(shapes[0]) / _STRIP))
    whole = Lattice(shapes, variances[len(pruned) :], _RANGE, _SMOOTHNESS, 0.4 + min(round(doubt), 2))
    return Blocks((Independent(pruned, variances[: len(pruned)]), whole)) if pruned else whole


def _pieces(basis: AbstractBasis) -> list[AbstractBasis]:
    if isinstance(basis, AbstractWrapper):
        return _pieces(basis.basis)
    return [piece for part in basis.parts for piece in _pieces(part)] if isinstance(basis, Concatenated) else [basis]


def _squares(basis: AbstractBasis, sites: NDArray[np.floating]) -> NDArray[np.floating]:
    """Return each resolution's sum of squared values at an average site, or 1 if that is zero."""
    probes = sites[np.lexsort(sites.T)[:: math.ceil(len(sites) / _PROBES)]]
    index, value = (
        np.asarray(x)[: len(probes)] for x in evaluated(basis, np.resize(probes, (_PROBES, sites.shape[1])))
    )
    level = np.searchsorted(np.cumsum(basis.sizes), index.ravel(), side="right")
    squares = np.bincount(level, value.ravel() ** 2, len(basis.sizes)) / len(probes)
    return np.where(squares > 0, squares, 1)
