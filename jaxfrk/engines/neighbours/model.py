"""The model for points: a field with any kernel, beside a trend and any small basis."""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxfrk.basis.abstract import AbstractBasis
from jaxfrk.basis.effects.additive import first_field
from jaxfrk.basis.empty import Empty
from jaxfrk.engines.neighbours.conditioned import ByNeighbours, Ordered
from jaxfrk.engines.neighbours.with_family import ByPropagation, without_family
from jaxfrk.families.abstract import Family
from jaxfrk.features import Feature, Scope
from jaxfrk.geometry.manifolds import AbstractManifold, Euclidean
from jaxfrk.kernels.abstract import Kernel, covariances_with
from jaxfrk.kernels.parameters import FlatKernel
from jaxfrk.kernels.periods import PeriodFields
from jaxfrk.kernels.scales import Scales
from jaxfrk.linalg.arrays import AnyArray, ladder, namespace
from jaxfrk.linalg.static import Constant, replaced
from jaxfrk.models.abstract import AbstractModel, Expected
from jaxfrk.models.axes import Axes
from jaxfrk.models.conditioned import Conditioned
from jaxfrk.models.data import Data, Working
from jaxfrk.models.deformation import Deformation
from jaxfrk.models.fields import FieldCovariance, basis_covariance
from jaxfrk.models.local import LocalScale
from jaxfrk.models.noise import Noise
from jaxfrk.models.posterior import Posterior
from jaxfrk.priors.abstract import AbstractPrior, by_resolution
from jaxfrk.priors.independent import Independent

MOST_NEIGHBOURS = 500
_FEWEST_AROUND = 47


class Vecchia(AbstractModel):
    """The model with neighbours: a Gaussian process under Vecchia's approximation.

    Z(s) = x(s)'β + φ(s)'η + ξ(s) + ε, where ξ has the covariance of `kernel`, plus any white part in `noise`.

    The sites are ordered from coarse to fine and cut into tiles of near ones. Each tile's ξ + ε is conditioned on some
    earlier sites. With a `family` there is no ε, and the rest is the latent value of a measurement.

    Attributes:
        neighbours: The number of those earlier sites.
        tile: The number of sites in a tile.
        axes: What the columns of the coordinates hold, and so what the kernel sees.
        pool: How many near sites, on average, are replaced by their mean for prediction.
        by_place: Whether sites at one place share their ξ, though their data sets or the inputs of effects differ.
        deformation: What moves the points before the kernel sees them, and gives each any variance or range.
    """

    kernel: Kernel
    noise: Noise
    beta: Float[Array, " p"]
    basis: AbstractBasis
    prior: AbstractPrior
    neighbours: int = eqx.field(static=True)
    tile: int = eqx.field(static=True)
    axes: Axes = eqx.field(static=True)
    pool: int = eqx.field(static=True, default=1, kw_only=True)
    by_place: bool = eqx.field(static=True, default=False, kw_only=True)
    local: LocalScale | None = eqx.field(static=True, default=None, kw_only=True)
    family: Family | None = eqx.field(default=None, kw_only=True)
    deformation: Deformation | None = eqx.field(default=None, kw_only=True)
    engine: ClassVar[type[Conditioned]] = ByNeighbours
    solver: ClassVar[str] = "dense"  # type: ignore[misc]
    correlated: ClassVar[bool] = True
    scope: ClassVar[Scope] = Scope.all_but(
        "A fine-scale term with `neighbours`",
        *(Feature.BARRIER, Feature.ADAPTIVE, Feature.LAPLACE, Feature.FOOTPRINTS),
        *(Feature.DYNAMICS, Feature.BAUS, Feature.OWN_METRIC, Feature.EM),
        remedy="That needs a basis, so leave out `neighbours`, `kernel`, basis='none' and method='ep'.",
    )

    def __init__(
        self,
        kernel: Kernel | None = None,
        noise: Noise | None = None,
        beta: ArrayLike | None = None,
        *,
        family: Family | None = None,
        neighbours: int = 23,
        tile: int = 1,
        smooth: tuple[AbstractBasis, AbstractPrior] | None = None,
        manifold: AbstractManifold | None = None,
        scales: Scales | None = None,
    ):
        """Assemble a model.

        Args:
            kernel: Any kernel from `jaxfrk.kernels`, or `Scales`.
            noise: The error, and any white part of ξ.
            beta: One value for each covariate.
            family: The distribution of a measurement that is not Gaussian. The noise then has no `error`.
            neighbours: How many earlier sites a tile is conditioned on.
            tile: A power of two. In the plane, 16 with 32 neighbours is as accurate as the default, and quicker.
            smooth: A basis of up to some hundred functions, and its prior.
            manifold: With `Sphere()` the coordinates are a longitude, a latitude and any time. The kernel then sees
                three Euclidean axes in km, and the time.
            scales: Another name for `kernel`.
        """
        kernel = scales if kernel is None else kernel
        if not (isinstance(kernel, Kernel) and isinstance(noise, Noise)):
            raise ValueError("It needs a `Kernel`, such as `jaxfrk.kernels.Matern(1.5)`, and a `Noise`.")
        self.kernel, self.noise, self.neighbours, self.tile = kernel, noise, int(neighbours), int(tile)
        self.axes, xp = Axes(manifold or getattr(kernel, "manifold", Euclidean())), namespace(beta)
        self.axes = replaced(self.axes, timed=isinstance(kernel, Scales) and kernel.timed and kernel.axes is None)
        self.beta = xp.atleast_1d(xp.asarray(() if beta is None else beta)) * 1.0
        self.basis, self.prior = smooth or (Empty(), Independent([], np.ones(0, self.beta.dtype)))
        if neighbours < 1 or self.basis.size != self.prior.size:
            raise ValueError("It needs at least one neighbour, and a prior of the basis's size.")
        if family is not None and not (isinstance(family, Family) and noise.log_error is None):
            raise ValueError("`family` takes an object such as `Poisson()`. It has the error, so give the noise none.")
        self.family = family
        if tile != ladder(tile, 1):
            raise ValueError(f"`tile` must be a power of two, such as 1 or 16; got {tile}.")

    @property
    def scales(self) -> Any:
        """Another name for `kernel`."""
        return self.kernel

    @property
    def around(self) -> int:
        """The number of sites that a new point is kriged from, where there are too many to use all."""
        return max(2 * self.neighbours + 1, _FEWEST_AROUND) if self.tile == 1 else 2 * (self.tile + self.neighbours)

    @property
    def form(self) -> str:
        return self.kernel.kind if isinstance(self.kernel, PeriodFields) else "a covariance in space and time"

    @property
    def extent(self) -> str:
        return " and ".join([super().extent] * bool(self.basis.size) + [f"a field of {self.neighbours} neighbours"])

    @property
    def facts(self) -> dict[str, str]:
        tiles = f" for each tile of {self.tile} sites" * (self.tile > 1)
        pools = f"; predictions use means of about {self.pool} sites" * (self.pool > 1)
        return {"Covariance": f"{self.kernel.title}, {self.neighbours} neighbours{tiles}{pools}"}

    def inputs(self, coords: Float[AnyArray, "n columns"]) -> Any:
        """Return the points that the kernel sees at some coordinates."""
        points = self.axes.embed(coords)
        return points if self.deformation is None else self.deformation(points)

    def describe(self) -> dict[str, Float[Array, ""]]:
        own = {} if self.family is None else self.family.describe()
        return own | self.noise.describe() | self.kernel.describe() | by_resolution(self.prior)

    def plan(self, data: Data | None = None) -> Any:
        """Return the ranks of the sites in each block."""
        assert data is not None
        return ByNeighbours(self.stationary, data if self.family is None else without_family(data)).blocks

    def condition(self, data: Data, posterior: Any = None) -> Conditioned:
        engine = self.engine if self.family is None or isinstance(data, Working) else ByPropagation
        return engine(self.stationary, data, posterior, self.local)

    def prepared(self, data: Data) -> Data:
        fields: Any = vars(data) | {"blocks": Constant(np.asarray(self.plan(data)))}
        return Ordered(**fields | {"sizes": (len(data.coords), self.neighbours, self.tile)})

    def shapes(self, data: Data, posterior: Posterior) -> Expected:
        if not (0 < self.neighbours <= MOST_NEIGHBOURS and 0 < self.tile == ladder(self.tile, 1) <= MOST_NEIGHBOURS):
            raise ValueError("it has an impossible number of neighbours")
        r, point = self.basis.size, self.inputs(data.coords[:1])
        self.kernel.search_spaces(point)  # which raises if the kernel does not suit the point
        variance = jax.eval_shape(lambda flat: flat.kernel()(point[0], point[0]), FlatKernel.of(self.kernel))
        shapes: Expected = [(posterior.gain, (r, len(self.beta))), (posterior.covariance, (r, r)), (variance, ())]
        if self.family is None:
            return shapes
        if posterior.working is None or not np.array_equal(posterior.working.site, data.site):  # type: ignore[arg-type]
            raise ValueError("its stand-ins do not match its rows")
        names = "coords", "response", "covariates", "fine_scale_weight"
        shapes += [(getattr(posterior.working, name), np.shape(getattr(data, name))) for name in names]
        return [*shapes, (posterior.working.std, data.response.shape)]

    def fields(self, centre: np.ndarray, axes: Axes) -> dict[str, FieldCovariance]:
        periods = self.kernel if isinstance(self.kernel, PeriodFields) else None
        centre = centre if periods is None else centre[:-1]

        def of_kernel(kernel: Kernel) -> Callable[[np.ndarray], np.ndarray]:
            embed = replaced(
                self, axes=replaced(self.axes, effects=0, timed=self.axes.timed and periods is None)
            ).inputs
            return lambda coords: covariances_with(kernel, embed(centre[None])[0], embed(coords))

        if periods is not None:
            changing = "Change in a step" if periods.kind == "random_walk" else "Changing field"
            fields = {changing: periods.changing, "Lasting field": periods.lasting}
            return {name: FieldCovariance(centre, of_kernel(kernel), True) for name, kernel in fields.items()}
        whole, parts = [of_kernel(self.kernel)], {name: of_kernel(term) for name, term in self.kernel.terms().items()}
        if (basis := first_field(self.basis)).size:
            prior = self.prior if basis is self.basis else self.prior.priors[0]  # type: ignore[attr-defined]
            whole.append(basis_covariance(basis, prior, centre).at)
            parts = (parts or {"kernel": whole[0]}) | {"basis": whole[1]}
        named = {"Field": lambda coords: np.sum([at(coords) for at in whole], axis=0)}
        named |= {f"  {name}": at for name, at in parts.items() if len(parts) > 1}
        return {name: FieldCovariance(centre, at, not basis.size) for name, at in named.items()}
