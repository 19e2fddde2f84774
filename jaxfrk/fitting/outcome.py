"""What a fit leaves: all that predictions, summaries and the model file are made from."""

import contextlib
import dataclasses
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from jaxfrk.basis.abstract import AbstractBasis
from jaxfrk.basis.effects.additive import Additive
from jaxfrk.basis.effects.periods import Periods
from jaxfrk.defaults.problem import Problem
from jaxfrk.encoding.encoder import Encoding
from jaxfrk.encoding.formulas.formula import parse
from jaxfrk.encoding.frame import Frame
from jaxfrk.geometry.manifolds import canonical
from jaxfrk.inference.loop import Estimate
from jaxfrk.inference.sampling.nuts import Chains
from jaxfrk.linalg.static import replaced
from jaxfrk.models.abstract import AbstractModel
from jaxfrk.models.axes import Axes
from jaxfrk.models.conditioned import Conditioned
from jaxfrk.models.data import Data


@dataclasses.dataclass(frozen=True, eq=False)
class Outcome:
    """One fitted model.

    Attributes:
        method: What a summary calls it.
        variables: With several, the encoding of each. `encoding` is then that of one of them.
        notes: Further lines of the summary, by their headings.
        amount: For a hurdle, the outcome of the amounts. This one is then that of the presences.
    """

    encoding: Encoding
    data: Data
    estimate: Estimate
    chains: Chains | None
    method: str
    seed: int
    variables: dict[str, Encoding] = dataclasses.field(default_factory=dict)
    notes: dict[str, str] = dataclasses.field(default_factory=dict)
    amount: "Outcome | None" = None

    @classmethod
    def of(cls, problem: Problem, estimate: Estimate, chains: Chains | None, method: str) -> Self:
        """Join a problem and its solution."""
        estimate = dataclasses.replace(estimate, names=_labelled(estimate.names, problem))
        if chains is not None and chains.ensemble.bumps is None:
            chains = dataclasses.replace(chains, names=estimate.names[: len(chains.names)])
        variables = dict(zip(problem.names, problem.encodings, strict=False))
        seed, notes = int(problem.choices.seed), dict(problem.notes)
        return cls(problem.encodings[0], problem.data, estimate, chains, method, seed, variables, notes)

    @property
    def encodings(self) -> list[Encoding]:
        """The encoding of each variable."""
        return list(self.variables.values()) or [self.encoding]

    @property
    def frame(self) -> Frame:
        """The coordinates."""
        return self.encoding.support.frame

    @property
    def axes(self) -> Axes:
        """What the columns of the data's coordinates hold."""
        return self.encoding.axes

    @property
    def sites(self) -> np.ndarray:
        """The places of the training data, with longitudes that do not jump within them."""
        sites = self.axes.place(np.asarray(self.data.coords))
        return canonical(sites, self.encoding.support.west) if self.frame.manifold.spherical else sites

    @property
    def steps(self) -> np.ndarray:
        """The time of each site."""
        return self.axes.time(np.asarray(self.data.coords))

    @property
    def anchors(self) -> np.ndarray:
        """One such place for each measurement: for a footprint, the mean of its sites."""
        sites, data = self.sites, self.data
        points = sites[: data.points] if data.site is None else sites[data.site]
        if (areal := data.footprints) is None:
            return points
        sums = np.column_stack([np.bincount(areal.row, axis[areal.site]) for axis in sites.T])
        return np.r_[points, sums / np.bincount(areal.row)[:, None]]

    @property
    def trend(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the covariance of β."""
        if self.chains is not None:
            draws = np.reshape(self.chains.beta, (np.prod(self.chains.beta.shape[:2]), -1))
            return draws.mean(axis=0), np.atleast_2d(np.cov(draws.T))
        posterior, sway = self.estimate.posterior, self.estimate.sway
        return posterior.beta, posterior.beta_covariance + (0 if sway is None else sway)

    def conditioned(self) -> Conditioned:
        """Return the fitted model given its data. Use it in the fit's `precision`."""
        return self.estimate.model.condition(self.data, self.estimate.posterior)

    def precision(self) -> contextlib.AbstractContextManager[Any]:
        """Return a context that computes as the fit did."""
        return jax.enable_x64(self.estimate.posterior.beta_covariance.dtype != np.float32)

    def with_model(self, model: AbstractModel) -> Self:
        """Return a copy with another model."""
        return dataclasses.replace(self, estimate=replaced(self.estimate, model=model))


class Groups(NamedTuple):
    """For each value of the column `by`, its outcome or why it has none."""

    by: str
    outcomes: dict[str, Outcome | str]


def term_names(basis: Additive, encodings: Sequence[Encoding]) -> list[str]:
    """Name the terms of a sum."""
    effects = [name for name, _ in _effects(encodings)]
    fields = ["changing field", "lasting field"] if isinstance(basis.parts[0].basis, Periods) else ["resolution"]
    return [*fields, *["places"] * (len(basis.parts) - len(fields) - len(effects)), *effects]


def resolution_names(basis: AbstractBasis, encodings: Sequence[Encoding], name: str = "resolution") -> list[str]:
    """Name the resolutions of any basis."""
    is_sum, named = isinstance(basis, Additive), dict(_effects(encodings))
    parts = zip(term_names(basis, encodings), basis.parts, strict=True) if is_sum else [(name, basis)]  # type: ignore[arg-type, attr-defined]
    return [
        f"{own}, {named[own][k]}" if named.get(own) else f"{own} {k + 1}" if own == name or len(part.sizes) > 1 else own
        for own, part in parts
        for k in range(len(part.sizes))
    ]


def _effects(encodings: Sequence[Encoding]) -> Iterator[tuple[str, list[str]]]:
    """Name each effect, and its parts if it has several."""
    for encoding in encodings:
        owner = "" if encoding.variable is None else f"{encoding.datasets[0].name}, "
        for effect in parse(encoding.formula)[1].effects:
            parts = [str(level).removesuffix(".0") for level in encoding.trend.levels.get(effect.by or "", ())]
            parts += ["intercept"] * effect.intercept + list(effect.covariates) if effect.groups else []
            yield owner + effect.text, parts * (len(parts) > 1)


def _labelled(names: Sequence[str], problem: Problem) -> tuple[str, ...]:
    """Put the names of data sets and variables in place of their numbers."""
    model, encodings, variables = problem.model, problem.encodings, problem.names
    estimated = [each.name for encoding in encodings for each in encoding.datasets if each.error == "estimated"]

    def resolution(match: re.Match[str]) -> str:
        variable, level = divmod(int(match[1]) - 1, len(model.basis.space.sizes))
        return f"{variables[variable]}, resolution {level + 1}"

    def part(match: re.Match[str]) -> str:
        effect = next(name for name in parts if match[0].startswith(f"{name}, "))
        return match[0].removesuffix(f"part {match[3]}") + parts[effect][int(match[3]) - 1]

    names = [
        re.sub(r"^error variance (\d+)", lambda match: f"error variance: {estimated[int(match[1])]}", x) for x in names
    ]
    if isinstance(model.basis, Additive):
        levels, parts = resolution_names(model.basis, encodings), dict(_effects(encodings))
        names = [re.sub(r"^resolution (\d+)", lambda match: levels[int(match[1]) - 1], name) for name in names]
        names = [re.sub(r"^(.*\)), (.*: correlation with )part (\d+)$", part, name) for name in names]
    if variables:
        names = [re.sub(r"^resolution (\d+)", resolution, name) for name in names]
        names = [re.sub(r"\bvariable (\d+)", lambda match: variables[int(match[1]) - 1], name) for name in names]
    return tuple(names)
