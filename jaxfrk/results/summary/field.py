"""The covariance that a fitted model gives its field, in the user's own units, and the figures that describe it."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxfrk.basis.effects.additive import Additive
from jaxfrk.defaults.constant import CONSTANT
from jaxfrk.fitting.outcome import Outcome, term_names
from jaxfrk.geometry.manifolds import AbstractManifold, Stereographic
from jaxfrk.models.fields import FieldCovariance, basis_covariance

CORRELATION = 0.13  # at the range, as in INLA and sdmTMB
_FOR_SHAPE = 0.5  # the correlation whose contour gives the anisotropy
_DIRECTIONS = np.pi * np.arange(6) / 6
_NEAREST, _FAR = 1e-5, 50  # times the extent of the sites, between which a formula's range is sought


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
        sides[:2] = np.full(2, min(np.ptp(frame.manifold.embed(sites), axis=0).max(), 2 * frame.manifold.radius))  # type: ignore[attr-defined]
    if outcome.axes.timed:
        centre, sides = np.r_[centre, np.median(outcome.steps)], np.r_[sides, np.ptp(outcome.steps)]
    if outcome.variables:
        numbered = enumerate(outcome.variables)
        named = {f"Field of {name}": model.fields(np.r_[centre, k], outcome.axes)["Field"] for k, name in numbered}
    else:
        named = model.fields(centre, outcome.axes) | dict(_among_effects(outcome, centre[:d]))
    for name, covariance in named.items():
        far = _FAR if covariance.unbounded else 1
        yield name, Field(frame.manifold, covariance.centre, sides[: len(covariance.centre)], covariance.at, far)


def nugget(outcome: Outcome) -> float:
    """Return the variance of ξ, and of the error of an average measurement at a point."""
    model, data = outcome.estimate.model, outcome.data
    found = 0 if model.noise.log_fine_scale is None else np.exp(model.noise.log_fine_scale)
    if model.family is not None or not data.points:
        return float(found)
    factors = np.append(1 if model.noise.log_error is None else np.exp(model.noise.log_error), 1)
    errors = factors[0 if data.source is None else data.source] * (1 if data.std is None else data.std**2)
    return float(found + np.mean(np.ravel(errors)[: data.points]))


def _among_effects(outcome: Outcome, centre: np.ndarray) -> Iterator[tuple[str, FieldCovariance]]:
    """Yield the fields among the later terms of a sum."""
    model = outcome.estimate.model
    if not isinstance(model.basis, Additive):
        return
    names = term_names(model.basis, outcome.encodings)
    for name, term, prior in zip(names, model.basis.parts, model.prior.priors, strict=True):
        if name == "lasting field" or (term.factor is not None and term.start == 0):
            yield name if term.factor else name.capitalize(), basis_covariance(term.basis, prior, centre[: term.stop])
