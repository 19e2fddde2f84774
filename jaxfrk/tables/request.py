"""The options of a fit, checked, and the model that they make of some tables."""

import dataclasses
import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxfrk.basis.abstract import AbstractBasis
from jaxfrk.basis.custom import Custom
from jaxfrk.errors import JaxfrkError
from jaxfrk.inference.adaptive import Adaptive
from jaxfrk.inference.em import EM
from jaxfrk.inference.estimate import Estimate
from jaxfrk.inference.loop import AbstractMethod
from jaxfrk.inference.mle import MLE
from jaxfrk.inference.nuts import NUTS, Chains
from jaxfrk.models.data import Data
from jaxfrk.tables.adaptive import global_model
from jaxfrk.tables.baus import BAUs
from jaxfrk.tables.clock import Clock
from jaxfrk.tables.columns import check_choice
from jaxfrk.tables.constant import CONSTANT, constant_estimate
from jaxfrk.tables.defaults import default_model
from jaxfrk.tables.devices import check_narrow
from jaxfrk.tables.encoding import Encoding
from jaxfrk.tables.fitted import Fit
from jaxfrk.tables.frame import Coords, Frame, Manifold
from jaxfrk.tables.joint_fit import JointFit
from jaxfrk.tables.optimising import infer
from jaxfrk.tables.responses import read_response, read_variables
from jaxfrk.tables.spacetime import space_time_model
from jaxfrk.tables.summary import label_parameters
from jaxfrk.tables.surfaces import Surfaces
from jaxfrk.tables.variables import joint_model, name_formulas, parents_of

_METHODS = {"auto": None, "mle": MLE(), "laplace": None, "em": EM(), "nuts": NUTS(), "adaptive": Adaptive()}


class Problem(NamedTuple):
    """A model at its starting values, and its data. Only several variables have `names`, and a constant is `solved`."""

    model: Any
    data: Data
    encodings: list[Encoding]
    names: list[str]
    solved: Estimate | None = None

    @property
    def manifold(self) -> Any:
        """Where the sites lie."""
        return self.encodings[0].support.frame.manifold


@dataclasses.dataclass(frozen=True)
class Request:
    """The arguments of `fit`.

    Attributes:
        response: The options of `read_response`.
        changing: The `warp`, what is `varying` and the `barrier`.
        wide: Whether the arithmetic is in float64.
    """

    formula: Any
    coords: Coords
    response: dict[str, Any]
    changing: dict[str, Any]
    resolution: float
    time: str | None
    dynamics: str
    conditional: Any
    method: Any
    manifold: Manifold
    baus: BAUs | None
    basis: Any
    prior: Any
    seed: int
    wide: bool

    def __post_init__(self) -> None:
        _check_options(self.resolution, self.method, self.seed, self.changing["warp"])
        given, timed = self.departures, self.time is not None
        refuse("Several formulas do not work", self.several, given | {"`time`": timed})
        refuse("`time` does not work", timed, given)
        by_em = {"method='em'": isinstance(self.chosen, EM)}
        refuse("A warp needs gradient steps, and does not work", given["`warp`"], by_em)
        refuse("One formula does not work", not self.several, {"`conditional`": self.conditional is not None})
        refuse("Without `time`, a fit does not work", not timed, {"`dynamics`": self.dynamics != "auto"})
        refuse("A sampler needs float64, and does not work", self.samples, {"float32": not self.wide})

    @property
    def chosen(self) -> AbstractMethod | NUTS | Adaptive | None:
        """The method, or None for the model's default."""
        return _METHODS[self.method] if isinstance(self.method, str) else self.method

    @property
    def samples(self) -> bool:
        """Whether the method is a sampler."""
        return isinstance(self.chosen, NUTS | Adaptive)

    @property
    def several(self) -> bool:
        """Whether there are several variables."""
        return isinstance(self.formula, Mapping | list | tuple)

    @property
    def departures(self) -> dict[str, bool]:
        """Which of the options for a field that is not stationary are given."""
        given = {f"`{name}`": value is not None for name, value in self.changing.items()}
        return given | {"method='adaptive'": isinstance(self.chosen, Adaptive)}

    def fit(self, tables: Mapping[Any, pd.DataFrame], report: Callable[[str], None]) -> Fit:
        """Fit one model."""
        return self.solve(self.pose(tables), report)

    def pose(self, tables: Mapping[Any, pd.DataFrame], may_be_constant: bool = False) -> Problem:
        """Read the tables, and build the model."""
        with jax.enable_x64(True):
            problem = self._pose(tables, self._frame(tables), may_be_constant)
        if not self.wide:
            check_narrow(problem.data)
        return problem

    def solve(self, problem: Problem, report: Callable[[str], None]) -> Fit:
        """Estimate or sample."""
        if problem.solved is not None:
            return self.wrap(problem, problem.solved, None, CONSTANT)
        mixing, warped = np.concatenate([each.whitening for each in problem.encodings]), self.departures["`warp`"]
        with jax.enable_x64(self.wide):
            found = infer(problem.model, problem.data, self.chosen, problem.manifold, mixing, warped, self.seed, report)
        return self.wrap(problem, *found)

    def wrap(self, problem: Problem, result: Estimate, chains: Chains | None, label: str) -> Fit:
        """Return what users hold."""
        model, data, encodings, names, _ = problem
        result = dataclasses.replace(result, names=label_parameters(result.names, encodings, names, model))
        if chains is not None and isinstance(self.chosen, NUTS):
            chains = dataclasses.replace(chains, names=result.names[: len(chains.names)])
        parts = encodings[0], data, result, chains, label, int(self.seed)
        return JointFit(*parts, dict(zip(names, encodings, strict=True))) if self.several else Fit(*parts)

    def _frame(self, tables: Mapping[Any, pd.DataFrame]) -> Frame:
        basis, baus = self.basis, self.baus
        implied = basis.manifold if isinstance(basis, AbstractBasis) and not isinstance(basis, Custom) else None
        owners = {f"data set {name!r}": table for name, table in tables.items()}
        frame = Frame.choose(owners, self.coords, self.manifold, None if baus is None else baus._frame, implied)
        return dataclasses.replace(frame, clock=_clock(self.time, tables, baus))

    def _pose(self, tables: Mapping[Any, pd.DataFrame], frame: Frame, may_be_constant: bool) -> Problem:
        chosen, (warp, varying, barrier) = self.chosen, self.changing.values()
        if self.several:
            formulas = name_formulas(self.formula)
            responses, names = read_variables(formulas, tables, frame, self.baus, self.response), list(formulas)
        else:
            options = self.response | {"may_be_constant": may_be_constant}
            responses, names = [read_response(self.formula, tables, frame, self.baus, **options)], []
        encoding, sample, family = responses[0]
        if (value := sample.constant(family)) is not None:
            solved, data = constant_estimate(sample, family, value)
            return Problem(solved.model, data, [encoding], names, solved)
        surfaces = Surfaces.of(varying, barrier, tables.values(), frame, self.baus)
        by_em = {"method='em'": isinstance(chosen, EM)}
        refuse(f"The family {type(family).__name__} does not work", family is not None, by_em)
        manifold, resolution, basis, prior = frame.manifold, self.resolution, self.basis, self.prior
        model: Any
        if self.several:
            parents = None if self.conditional is None else parents_of(self.conditional, names)
            model, data, encodings = joint_model(responses, manifold, resolution, basis, prior, parents)
            return Problem(model, data, encodings, names)
        if frame.clock is not None:
            obstacles = {
                "method='nuts'": isinstance(chosen, NUTS),
                "fine-scale weights": bool(np.any(sample.fine_scale_weight != 1)),
            }
            model, data = space_time_model(
                sample, manifold, frame.clock, resolution, basis, prior, family, self.dynamics, obstacles
            )
        elif isinstance(chosen, Adaptive):
            model, data = global_model(sample, manifold, resolution, basis, family, self.changing | {"prior": prior})
        else:
            model, data = default_model(sample, manifold, resolution, basis, prior, family, warp, surfaces)
        return Problem(model, data, [encoding], names)


def _check_options(resolution: float, method: object, seed: int, warp: object) -> None:
    if isinstance(warp, str):
        check_choice("warp", warp, ["auto"])
    if not (isinstance(resolution, numbers.Real) and math.isfinite(resolution) and resolution > 0):
        raise JaxfrkError(f"`resolution` must be a positive number, such as 0.5 or 2; got {resolution!r}.")
    if not isinstance(seed, numbers.Integral):
        raise JaxfrkError(f"`seed` must be an integer; got {seed!r}.")
    if not isinstance(method, AbstractMethod | NUTS | Adaptive):
        check_choice("method", method, _METHODS)


def refuse(subject: str, applies: bool, options: Mapping[str, Any]) -> None:
    """If the subject applies, raise for the first of these options that is given."""
    for option in filter(options.__getitem__, options if applies else ()):
        raise JaxfrkError(f"{subject} with {option}. Leave that out.")


def _clock(time: str | None, tables: Mapping[Any, pd.DataFrame], baus: BAUs | None) -> Clock | None:
    if baus is None or (own := baus._frame.clock) is None:
        return None if time is None else Clock.of(time, tables.values())
    if time != own.column:
        raise JaxfrkError(f"The BAUs have periods. Pass time={own.column!r}.")
    return own
