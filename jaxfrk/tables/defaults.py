"""The default model and its starting values, from the training data alone."""

import math

import numpy as np

from jaxfrk.basis.abstract import AbstractBasis
from jaxfrk.basis.splines import Splines
from jaxfrk.errors import JaxfrkError, warn
from jaxfrk.geometry.sites import label_sites
from jaxfrk.models.data import Data
from jaxfrk.models.model import Model
from jaxfrk.models.noise import Noise
from jaxfrk.priors.abstract import AbstractPrior
from jaxfrk.priors.blocks import Blocks
from jaxfrk.priors.independent import Independent
from jaxfrk.priors.lattice import Lattice
from jaxfrk.tables.kriging import beyond_reach
from jaxfrk.tables.lattices import Sizing, choose_sizing
from jaxfrk.tables.memory import check_basis, check_resolution

_NOISE_SHARE = 0.1  # of the variance about the trend
_ROUGHNESS = 0.7  # a lattice's variance starts in proportion to this power of its spacing
_CROWDED_SITES, _CROWDED_SHARE = 30, 0.05


def default_model(data: Data, resolution: float, basis: AbstractBasis | None, prior: AbstractPrior | None) -> Model:
    """Complete whatever the user has not given."""
    if basis is None:
        if prior is not None:
            raise JaxfrkError("`prior` needs the `basis` that it was built for. Pass both, or neither.")
        sizing = choose_sizing(np.asarray(data.coords))
        check_resolution(sizing, resolution, data)
        _check_crowding(sizing)
        basis = sizing.scaled(resolution).basis()
    elif resolution != 1:
        raise JaxfrkError("`resolution` sizes the default basis. Leave it out when you pass `basis`.")
    else:
        check_basis(basis, data)
        _check_reach(basis, data)

    covariates, response = np.asarray(data.covariates), np.asarray(data.response)
    beta = np.linalg.lstsq(covariates, response)[0]
    variance = float(np.mean((response - covariates @ beta) ** 2))
    if data.std is not None:
        variance = max(variance - float(np.median(np.square(data.std))), _NOISE_SHARE * variance)
        noise = Noise(fine_scale=_NOISE_SHARE * variance)
    elif data.site is not None:
        noise = Noise(fine_scale=_NOISE_SHARE * variance / 2, error=_NOISE_SHARE * variance / 2)
    else:
        noise = Noise(error=_NOISE_SHARE * variance)
    return Model(basis, _default_prior(basis, variance) if prior is None else prior, noise, beta)


def _check_crowding(sizing: Sizing) -> None:
    basis = sizing.basis()
    fullest = np.bincount(label_sites(np.floor((sizing.sites - basis.origin) / basis.spacing))[1]).max()
    if fullest > max(_CROWDED_SITES, _CROWDED_SHARE * len(sizing.sites)):
        warn(
            f"{fullest:,} of the {len(sizing.sites):,} sites fall in one cell of the basis, so the map cannot tell them"
            " apart. Look for a wrong coordinate far from the others, or fit distant regions separately."
        )


def _check_reach(basis: AbstractBasis, data: Data) -> None:
    try:
        outside = np.count_nonzero(beyond_reach(basis, data.coords))
    except ValueError as error:
        raise JaxfrkError(f"`basis` does not suit `coords`. {error}") from None
    if outside:
        raise JaxfrkError(
            f"`basis` does not reach {outside:,} of the sites. Build it around all of them, in their units."
        )


def _default_prior(basis: AbstractBasis, variance: float) -> AbstractPrior:
    """Put a Markov field on each whole lattice, and independent coefficients on each pruned one."""
    if not isinstance(basis, Splines):
        raise JaxfrkError(f"There is no default prior for {type(basis).__name__}. Pass `prior` too.")
    shares = np.array([grid.stride**_ROUGHNESS for grid in basis.grids])
    variances = variance * shares / shares.sum()
    pruned = [grid.size for grid in basis.grids if grid.kept is not None]
    shapes = [grid.shape for grid in basis.grids[len(pruned) :]]
    if not shapes:
        return Independent(pruned, variances)
    # With cells that are not square, the field may be isotropic in cells or in the coordinates' units.
    doubt = math.log(np.max(basis.spacing) / np.min(basis.spacing))
    whole = Lattice(
        shapes, variances[len(pruned) :], range=2.0, smoothness=0.7, anisotropy_spread=0.4 + min(round(doubt), 2)
    )
    return Blocks((Independent(pruned, variances[: len(pruned)]), whole)) if pruned else whole
