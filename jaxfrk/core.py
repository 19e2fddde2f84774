"""The pure core: pytrees of arrays, and functions of them that `jit`, `vmap` and `grad` apply to."""

from jaxfrk.basis.abstract import AbstractBasis, Row, Shortfall
from jaxfrk.basis.concatenated import Concatenated
from jaxfrk.basis.custom import Custom
from jaxfrk.basis.eof import EOF
from jaxfrk.basis.fourier import Fourier
from jaxfrk.basis.moran import Moran
from jaxfrk.basis.predictive import MultiResolution, PredictiveProcess
from jaxfrk.basis.radial import Radial
from jaxfrk.basis.splines import Splines
from jaxfrk.basis.stacked import Stacked
from jaxfrk.basis.tensor import Tensor
from jaxfrk.basis.tents import Tents
from jaxfrk.basis.warped import Warped
from jaxfrk.basis.wavelets import Wavelets
from jaxfrk.basis.wrappers import Normalised
from jaxfrk.dynamics.abstract import AbstractPropagator
from jaxfrk.dynamics.advection import Advection
from jaxfrk.dynamics.diagonal import Diagonal
from jaxfrk.dynamics.full import Full
from jaxfrk.dynamics.scalar import Scalar
from jaxfrk.engines.kalman.filtering import kalman_filter
from jaxfrk.engines.kalman.model import Dynamic
from jaxfrk.engines.kalman.statespace import Series
from jaxfrk.engines.lattices.model import Model
from jaxfrk.engines.lattices.sums import sum_chunks
from jaxfrk.engines.neighbours.model import Vecchia
from jaxfrk.families.abstract import Family
from jaxfrk.families.beta import Beta
from jaxfrk.families.binomial import Binomial
from jaxfrk.families.box_cox import BoxCox
from jaxfrk.families.gamma import Gamma
from jaxfrk.families.inverse_gaussian import InverseGaussian
from jaxfrk.families.links import Link
from jaxfrk.families.lognormal import LogNormal
from jaxfrk.families.negative_binomial import NegativeBinomial
from jaxfrk.families.normal import Normal
from jaxfrk.families.poisson import Poisson
from jaxfrk.families.student_t import StudentT
from jaxfrk.families.tweedie import Tweedie
from jaxfrk.families.zero_inflated import ZeroInflatedNegativeBinomial, ZeroInflatedPoisson
from jaxfrk.geometry.manifolds import Euclidean, Metric, Sphere
from jaxfrk.geometry.mesh import Mesh
from jaxfrk.inference.em import EM
from jaxfrk.inference.estimate import estimate
from jaxfrk.inference.loop import AbstractMethod, Estimate, Status
from jaxfrk.inference.mle import MLE
from jaxfrk.inference.sampling.adaptive import Adaptive
from jaxfrk.inference.sampling.hyperpriors import field
from jaxfrk.inference.sampling.latent import latent
from jaxfrk.inference.sampling.nuts import NUTS, sample_posterior
from jaxfrk.kernels.scales import Scales
from jaxfrk.linalg.sharding import sharded
from jaxfrk.models.abstract import log_likelihood, predict, simulate
from jaxfrk.models.data import Data
from jaxfrk.models.footprints import Footprints
from jaxfrk.models.noise import Noise
from jaxfrk.models.targets import Points, Regions
from jaxfrk.priors.abstract import AbstractPrior, Terms
from jaxfrk.priors.autoregressive import CAR, SAR
from jaxfrk.priors.blocks import Blocks
from jaxfrk.priors.conditional import Conditional
from jaxfrk.priors.coregional import Coregional
from jaxfrk.priors.exponential import BlockExponential
from jaxfrk.priors.independent import Independent
from jaxfrk.priors.lattice import Lattice
from jaxfrk.priors.matern import Matern
from jaxfrk.priors.temporal import Temporal
from jaxfrk.priors.unstructured import Unstructured
from jaxfrk.priors.varying_range import VaryingRange
from jaxfrk.priors.varying_variance import VaryingVariance

__all__ = [name for name in dir() if not name.startswith("_")]
