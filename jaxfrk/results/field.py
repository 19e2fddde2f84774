"""The covariance that a fitted model gives its field, in the user's own units, and the figures that describe it."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from jaxfrk.basis.abstract import AbstractBasis, evaluated
from jaxfrk.basis.effects.additive import Additive, first_field, places_in
from jaxfrk.basis.effects.periods import Periods
from jaxfrk.basis.tensor import Tensor
from jaxfrk.defaults.constant import CONSTANT
from jaxfrk.fitting.outcome import Outcome, term_names
from jaxfrk.geometry.manifolds import AbstractManifold, Stereographic
from jaxfrk.linalg.compiling import Program
from jaxfrk.models.neighbours.blocks import matern
from jaxfrk.models.neighbours.scales import Scales
from jaxfrk.priors.abstract import AbstractPrior, traced_terms
from jaxfrk.priors.serial import Serial
from jaxfrk.priors.temporal import Temporal

CORRELATION = 0.13  # at the range, as in INLA and sdmTMB
_FOR_SHAPE = 0.5  # the correlation whose contour gives the anisotropy
_DIRECTIONS = np.pi * np.arange(6) / 6
_NEAREST, _FAR = 1e-5, 50  # times the extent of the sites, between which a formula's range is sought
_AT_ONCE = 256  # points, as for the starting values, whose program then serves
_Part = tuple[str, AbstractBasis, AbstractPrior, list[int]]  # with any coordinate that follows the place


class Extent(NamedTuple):
    """How far a field reaches. A range is infinite if it exceeds what the model covers.

    Attributes:
        range: Along the grain, on the map or the line.
        direction: That of the grain, in degrees anticlockwise from the first axis, or from east.
        ratio: Of that range to the one across the grain; NaN if it cannot be seen.
        further: The ranges along any third coordinate, and any time in its steps.
    """

    sd: float
    range: float
    direction: float
    ratio: float
    further: list[float]


@dataclasses.dataclass(frozen=True)
class Field:
    """The covariance between a site in the middle of the data and other places.

    Attributes:
        sides: Those of the box of the sites, in the units of a step.
        at: From coordinates to their covariances with the `centre`.
        far: How many times the extent of the sites that holds for.
    """

    manifold: AbstractManifold
    centre: np.ndarray
    sides: np.ndarray
    at: Callable[[np.ndarray], np.ndarray]
    far: float = 1.0

    def covariance(self, steps: np.ndarray) -> np.ndarray:
        """Return it for steps along the first axes. On the sphere they lead east and north, in its own unit."""
        coords = self.centre[None] + np.pad(steps, [(0, 0), (0, len(self.centre) - steps.shape[1])])
        if self.manifold.spherical:
            radius, length = self.manifold.radius, np.hypot(steps[:, 0], steps[:, 1]) + 1e-300  # type: ignore[attr-defined]
            mapped = steps[:, :2] * (2 * radius * np.tan(length / (2 * radius)) / length)[:, None]
            coords[:, :2] = Stereographic(self.centre[0], self.centre[1], radius).invert(mapped)
        return self.at(coords)

    def extent(self, axes: int) -> Extent:
        """Measure it, where the map has this many axes."""
        eye, variance = np.eye(len(self.sides)), float(self.covariance(np.zeros((1, len(self.sides))))[0])
        diagonal = float(np.linalg.norm(self.sides[:axes]))

        def reach(along: np.ndarray, level: float, longest: float = diagonal) -> float:
            curved = self.manifold.spherical and along[:2].any()
            lengths = longest * np.geomspace(_NEAREST, min(self.far, 1.5) if curved else self.far, 128)
            found = self.covariance(np.outer(np.r_[lengths, -lengths], along)).reshape(2, -1).mean(axis=0) / variance
            if not (below := np.flatnonzero(found < level)).size:
                return np.inf
            both = [below[0], max(below[0] - 1, 0)]
            return float(np.interp(level, found[both], lengths[both]))

        further = [reach(eye[k], CORRELATION, self.sides[k]) for k in range(axes, len(eye))]
        if axes == 1:
            return Extent(variance**0.5, reach(eye[0], CORRELATION), 0, 1, further)
        units = np.column_stack([np.cos(_DIRECTIONS), np.sin(_DIRECTIONS)])
        for _ in range(2):  # the second time, along directions that are even in the metric that the first found
            lengths = np.array([reach(unit @ eye[:2], _FOR_SHAPE) for unit in units])
            x, y = (units * np.minimum(lengths, self.far * diagonal)[:, None]).T
            a, b, c = np.linalg.lstsq(np.column_stack([x * x, 2 * x * y, y * y]), np.ones(len(x)))[0]
            values, vectors = np.linalg.eigh([[a, b], [b, c]])
            values = np.maximum(values, 1e-4 * values[1])
            units = np.column_stack([np.cos(_DIRECTIONS), np.sin(_DIRECTIONS)]) / np.sqrt(values) @ vectors.T
            units /= np.linalg.norm(units, axis=1, keepdims=True)
        ratio, direction = float(np.sqrt(values[1] / values[0])), np.degrees(np.arctan2(*vectors[::-1, 0])) % 180
        across, seen = reach(vectors[:, 1] @ eye[:2], CORRELATION), np.isfinite(lengths).sum() > 2
        across *= across > 2 * _NEAREST * diagonal  # the effects of stations reach nowhere
        return Extent(variance**0.5, ratio * across, float(direction), ratio if seen else np.nan, further)


def fields(outcome: Outcome) -> Iterator[tuple[str, Field]]:
    """Name each field of a fit. That of a spatial model is first whole, and then by any scales. Use its precision."""
    model, data, frame = outcome.estimate.model, outcome.data, outcome.frame
    if outcome.method == CONSTANT:
        return
    sites, d = outcome.sites[:: 1 + len(data.coords) // 10_000], len(frame.coords)
    sides = np.ptp(sites, axis=0)
    centre = sites[(np.abs(sites - np.median(sites, axis=0)) / (sides + 1e-300)).sum(axis=1).argmin()]
    if frame.manifold.spherical:
        sides = np.full(2, min(np.ptp(frame.manifold.embed(sites), axis=0).max(), 2 * frame.manifold.radius))  # type: ignore[attr-defined]
    summed = isinstance(model.basis, Additive)
    basis, prior = first_field(model.basis), model.prior.priors[0] if summed else model.prior
    if model.correlated:
        times = places_in(model.basis, np.asarray(data.coords))[:, d:]
        middle, box = np.r_[centre, np.median(times, axis=0)], np.r_[sides, np.ptp(times, axis=0)]
        scales = (functools.partial(_of_scale, model.scales, k, middle) for k in range(len(model.scales.log_range)))
        parts: dict[str, Any] = {f"  scale {k}": at for k, at in enumerate(scales, 1)}
        parts |= {"  basis": _of_basis(basis, prior, middle)} if basis.size else {}
        field = functools.partial(Field, frame.manifold, middle, box, far=1 if basis.size else _FAR)
        yield "Field", field(lambda coords: np.sum([at(coords) for at in parts.values()], axis=0))
        yield from ((name, field(at)) for name, at in parts.items() if len(parts) > 1)
    others = [*(() if model.correlated else _parts(outcome, basis, prior)), *(_further(outcome) if summed else ())]
    for name, basis, prior, last in others:
        yield name, Field(frame.manifold, own := np.r_[centre, last], sides, _of_basis(basis, prior, own))


def nugget(outcome: Outcome) -> float:
    """Return the variance of ξ, and of the error of an average measurement at a point."""
    model, data = outcome.estimate.model, outcome.data
    found = 0 if model.noise.log_fine_scale is None else np.exp(model.noise.log_fine_scale)
    if model.family is not None or not data.points:
        return float(found)
    factors = np.append(1 if model.noise.log_error is None else np.exp(model.noise.log_error), 1)
    errors = factors[0 if data.source is None else data.source] * (1 if data.std is None else data.std**2)
    return float(found + np.mean(np.ravel(errors)[: data.points]))


def _parts(outcome: Outcome, basis: AbstractBasis, prior: AbstractPrior) -> Iterator[_Part]:
    model = outcome.estimate.model
    if outcome.variables:
        yield from ((f"Field of {name}", basis, prior, [k]) for k, name in enumerate(outcome.variables))
    elif model.stepwise:
        yield "Change in a step", basis, prior, []
        yield from (("Lasting field", x.basis, x.prior, []) for x in [model.lasting] if x is not None)
    elif outcome.frame.clock is None:
        yield "Field", basis, prior, []
    elif isinstance(basis, Periods) and isinstance(prior, Serial):
        yield "Change in a step" if prior.kind == "random_walk" else "Changing field", basis.space, prior.space, []
    else:
        for part, own in zip(getattr(basis, "parts", ()), getattr(prior, "priors", ()), strict=False):
            if isinstance(part, Tensor):
                changing = isinstance(own, Temporal)
                yield ["Lasting field", "Changing field"][changing], part.space, getattr(own, "space", own), []


def _further(outcome: Outcome) -> Iterator[_Part]:
    """Yield the fields among the later terms of a sum."""
    model = outcome.estimate.model
    for name, term, prior in zip(
        term_names(model.basis, outcome.encoding), model.basis.parts, model.prior.priors, strict=True
    ):
        if name == "lasting field" or term.factor is not None:
            yield name if term.factor else name.capitalize(), term.basis, prior, []


def _of_scale(scales: Scales, k: int, centre: np.ndarray, coords: np.ndarray) -> np.ndarray:
    steps = scales.embed(coords) - scales.embed(centre[None])
    return matern(scales.variances()[k], np.linalg.norm(steps @ scales.metrics()[k], axis=1))


def _of_basis(basis: AbstractBasis, prior: AbstractPrior, centre: np.ndarray) -> Callable[[np.ndarray], Any]:
    from scipy.sparse.linalg import splu  # slow to import

    def rows(coords: np.ndarray) -> list[np.ndarray]:
        padded = np.resize(coords, (len(coords) + -len(coords) % _AT_ONCE, coords.shape[1]))
        parts = [evaluated(basis, part) for part in np.split(padded, len(padded) // _AT_ONCE)]
        return [np.concatenate(each)[: len(coords)] for each in zip(*parts, strict=True)]

    first, second, term, weight = map(np.asarray, traced_terms(prior))
    entries = np.asarray(Program(type(prior).coefficients, light=True)(prior), float)[term] * weight
    half = scipy.sparse.csc_array((entries / (1 + (first == second)), (first, second)), (prior.size,) * 2)
    index, value = rows(centre[None])
    factor = splu(half + half.T, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
    column = factor.solve(np.bincount(index[0], value[0], prior.size))

    def at(coords: np.ndarray) -> np.ndarray:
        index, value = rows(coords)
        return np.sum(column[index] * value, axis=1)

    return at
