"""What the user has chosen of a model and its fit, and the problem that is posed from that."""

import dataclasses
import math
import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from jaxfrk.basis.abstract import AbstractBasis
from jaxfrk.basis.custom import Custom
from jaxfrk.basis.empty import Empty
from jaxfrk.basis.predictive import AbstractKriged
from jaxfrk.defaults.kernels import KERNELS
from jaxfrk.defaults.warps import Warp
from jaxfrk.encoding.columns import check_choice
from jaxfrk.encoding.encoder import Encoding
from jaxfrk.encoding.frame import Frame
from jaxfrk.engines.neighbours.model import MOST_NEIGHBOURS
from jaxfrk.errors import JaxfrkError
from jaxfrk.features import Feature, Features, present
from jaxfrk.geometry.manifolds import AbstractManifold
from jaxfrk.inference.em import EM
from jaxfrk.inference.loop import AbstractMethod, Estimate
from jaxfrk.inference.mle import MLE
from jaxfrk.inference.sampling.adaptive import Adaptive
from jaxfrk.inference.sampling.nuts import NUTS
from jaxfrk.kernels.abstract import Kernel
from jaxfrk.models.data import Data
from jaxfrk.priors.abstract import AbstractPrior

Method: TypeAlias = AbstractMethod | NUTS | Adaptive

_APPROXIMATIONS = {"ep": Feature.EP, "laplace": Feature.LAPLACE}
_METHODS = {"auto": None, "mle": MLE(), "laplace": None, "em": EM(), "nuts": NUTS(), "adaptive": Adaptive(), "ep": None}


@dataclasses.dataclass(frozen=True)
class Choices:
    """The options of `fit` that concern the model and its fit. A `method` of None is the model's default.

    Attributes:
        wide: Whether the arithmetic is in float64.
        approximation: That of a family's likelihood, if the option `method` names one.
    """

    basis: AbstractBasis | str | None = None
    prior: AbstractPrior | str | None = None
    resolution: float = 1.0
    dynamics: str = "auto"
    conditional: Any = None
    warp: Warp = None
    method: Method | None = None
    wide: bool = True
    seed: int = 0
    neighbours: int | str = "auto"
    kernel: Kernel | str | None = None
    approximation: Feature | None = None

    def __post_init__(self) -> None:
        if isinstance(self.warp, str):
            check_choice("warp", self.warp, ["auto"])
        if not (isinstance(self.resolution, numbers.Real) and 0 < self.resolution < math.inf):
            raise JaxfrkError(f"`resolution` must be a positive number, such as 0.5 or 2; got {self.resolution!r}.")
        if not isinstance(self.seed, numbers.Integral):
            raise JaxfrkError(f"`seed` must be an integer; got {self.seed!r}.")
        count = self.neighbours
        if not (
            count == "auto"
            if isinstance(count, str)
            else isinstance(count, numbers.Integral) and 0 <= count <= MOST_NEIGHBOURS
        ):
            raise JaxfrkError(f"`neighbours` takes 'auto' or a number from 0 to {MOST_NEIGHBOURS}; got {count!r}.")
        if not (self.kernel in KERNELS if isinstance(self.kernel, str) else isinstance(self.kernel, Kernel | None)):
            names = ", ".join(map(repr, KERNELS))
            raise JaxfrkError(f"`kernel` takes {names} or an object from `jaxfrk.kernels`; got {self.kernel!r}.")
        if self.kernel is not None and count == 0:
            raise JaxfrkError(
                "A `kernel` needs `neighbours` above 0. With a basis alone, `prior` gives the covariance."
            )
        if self.approximation is Feature.EP and count == 0:
            raise JaxfrkError("method='ep' needs `neighbours` above 0. For a basis alone, leave `method` out.")
        if self.basis == "none" and (self.prior is not None or self.resolution != 1):
            raise JaxfrkError("With basis='none' there is no `prior` or `resolution`. Leave them out.")

    @property
    def has_field(self) -> bool:
        """Whether the model has a spatial field, and not just a trend and effects."""
        return not (self.basis == "none" and self.neighbours == 0)

    @property
    def manifold(self) -> AbstractManifold | None:
        """The manifold of a basis that is given, if it knows where it lives."""
        given = self.basis
        return given.manifold if isinstance(given, AbstractBasis) and not isinstance(given, Custom | Empty) else None

    @property
    def samples(self) -> bool:
        """Whether the method is a sampler."""
        return isinstance(self.method, NUTS | Adaptive)

    @property
    def features(self) -> Features:
        """What these options ask for."""
        predictive = self.basis in ("predictive_process", "mra") or isinstance(self.basis, AbstractKriged)
        asked = {
            Feature.NAMED_BASIS: isinstance(self.basis, str),
            Feature.PREDICTIVE_PROCESS: predictive,
            Feature.NEIGHBOURS: self.neighbours not in ("auto", 0) or (self.basis == "none" and self.has_field),
            Feature.EP: self.approximation is Feature.EP,
            Feature.KERNEL: self.kernel is not None,
            Feature.PRIOR: self.prior is not None,
            Feature.UNSTRUCTURED: self.prior == "unstructured",
            Feature.DYNAMICS: self.dynamics != "auto",
            Feature.CONDITIONAL: self.conditional is not None,
            Feature.WARP: self.warp is not None,
            Feature.FLOAT32: not self.wide,
        }
        return present(asked).union(() if self.method is None else self.method.needs)


class Problem(NamedTuple):
    """A model at its starting values, and its data.

    Attributes:
        names: Those of several variables.
        solved: The estimate of a constant, which needs no fit.
        rivals: The same model at other starting values.
        notes: Lines for the summary, by their headings.
        amount: For a hurdle, the problem of the amounts. This one is then that of the presences.
    """

    model: Any
    data: Data
    encodings: Sequence[Encoding]
    choices: Choices
    names: tuple[str, ...] = ()
    solved: Estimate | None = None
    rivals: Sequence[Any] = ()
    notes: tuple[tuple[str, str], ...] = ()
    amount: "Problem | None" = None

    @property
    def frame(self) -> Frame:
        """The coordinates."""
        return self.encodings[0].support.frame

    @property
    def manifold(self) -> AbstractManifold:
        """Where the sites lie."""
        return self.frame.manifold

    @property
    def given(self) -> tuple[Any, ...]:
        """What tells it from other problems, without the starting values and the sums, which a device computed."""
        data = [getattr(self.data, field.name, None) for field in dataclasses.fields(Data)]
        model, choices = self.model, self.choices
        options = choices.prior, choices.warp, choices.resolution, choices.seed, choices.kernel, choices.dynamics
        return data, self.data.periods, jax.tree.map(np.shape, model), model.basis, model.family, options

    @property
    def paddable(self) -> bool:
        """Whether masked rows can be added to its data."""
        mixed = self.names and self.model.family is not None
        return type(self.data) is Data and not (self.data.footprints or mixed or self.model.stepwise)


def choose_method(method: str | Method) -> tuple[Method | None, Feature | None]:
    """Read the option `method`, as the `method` and the `approximation` of `Choices`."""
    if isinstance(method, Method):
        return method, None
    check_choice("method", method, _METHODS)
    return _METHODS[method], _APPROXIMATIONS.get(method)


def is_wide(dtype: Any) -> bool:
    """Read the option `dtype`: whether it is float64."""
    name = np.dtype(dtype).name if isinstance(dtype, type | np.dtype) else dtype
    check_choice("dtype", name, ["float64", "float32"])
    return name == "float64"
