"""The smooths, random effects and varying coefficients of a formula, each a block of the basis and the prior."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxfrk.basis.effects.additive import Additive, Term
from jaxfrk.basis.effects.levels import Levels
from jaxfrk.basis.effects.sheet import Sheet
from jaxfrk.basis.effects.slopes import Slopes
from jaxfrk.basis.effects.smooth import Smooth
from jaxfrk.basis.indicators import Indicators
from jaxfrk.basis.stacked import Stacked
from jaxfrk.defaults.geography import Geography
from jaxfrk.defaults.priors import named_prior
from jaxfrk.defaults.problem import Problem
from jaxfrk.defaults.spacetime import MOST_STATIONS
from jaxfrk.defaults.spatial import spatial_basis, starting_values, with_unresolved
from jaxfrk.encoding.formulas.effects import coefficients_for, with_inputs
from jaxfrk.encoding.formulas.formula import parse
from jaxfrk.encoding.formulas.terms import Effect
from jaxfrk.encoding.frame import Frame
from jaxfrk.encoding.sample import Sample
from jaxfrk.encoding.training import Response, Training
from jaxfrk.engines.lattices.model import Model
from jaxfrk.geometry.sites import label_sites
from jaxfrk.linalg.room import check_numbers
from jaxfrk.linalg.static import Constant, replaced
from jaxfrk.models.noise import Noise
from jaxfrk.priors.abstract import AbstractPrior
from jaxfrk.priors.blocks import Blocks
from jaxfrk.priors.covarying import Covarying
from jaxfrk.priors.independent import Independent

_SHARE = 0.2  # of the variance about the trend, for each effect at the start
_KNOTS, _KNOTS_BY_LEVEL, _SHEET_KNOTS = 20, 10, 40
_WIDER = 2.5  # times the gaps between the sites: a slope takes more rows to see than a level does
_FUNCTIONS = 250, 2500  # the most of a varying coefficient: beside neighbours, and beside a sparse basis
_MOST_DENSE = 400  # coefficients of random effects, beyond which neighbours are slower than a lattice
_SPLIT = 0.9  # places for each site, below which the fine scale of a place is a term of its own


def has_few_levels(training: Training) -> bool:
    """Say whether the random effects are few enough for neighbours, beside which their coefficients are dense."""
    encoding = training.responses[0].encoding
    effects, members = (each for each in parse(encoding.formula)[1].effects if each.groups), encoding.members or {}
    return sum(len(members[x.group]) * (x.intercept + len(x.covariates)) for x in effects) <= _MOST_DENSE


def with_effects(problem: Problem, training: Training) -> Problem:
    """Add them to a problem that was posed without."""
    (_, sample, given), model, d = training.responses[0], problem.model, len(training.frame.coords)
    assert sample.inputs is not None
    variance, axes, noise = starting_values(sample, problem.data, given)[1], sample.coords.shape[1], model.noise
    is_sum = isinstance(model.basis, Additive)
    terms = list(model.basis.parts) if is_sum else [Term(model.basis, 0, axes)]
    priors = list(model.prior.priors) if is_sum else [model.prior]
    if (places := None if model.correlated or axes > d else _split_places(sample, noise)) is not None:
        terms.append(Term(Indicators(places, model.basis.manifold), 0, d))
        priors.append(Independent(terms[-1].sizes, np.exp(noise.log_fine_scale)))
        noise = Noise(error=None if noise.log_error is None else np.exp(noise.log_error))
        noise = (
            noise if problem.choices.samples else with_unresolved(noise, sample, model.family, model.basis, model.prior)
        )
    apart = is_sum and model.basis.apart
    own = effect_terms(training.responses[0], training.frame, axes, variance, model.solver == "sparse" and not apart)
    basis, prior = summed([*zip(terms, priors, strict=True), *own], apart)
    if not model.correlated:
        model = Model(basis, prior, noise, model.beta, family=model.family)
        return problem._replace(model=model, data=sample.data(basis))
    data = (sample if problem.data.source is None else sample.with_sites_by_dataset()).data(None)
    if noise.log_fine_scale is None and data.source is None:
        noise = starting_values(sample, data, given)[2]
    changes = {"basis": basis, "prior": prior, "noise": noise, "by_place": True}
    first, *rivals = (
        replaced(start, axes=replaced(start.axes, effects=sample.inputs.shape[1]), **changes)
        for start in (model, *problem.rivals)
    )
    return problem._replace(model=first, rivals=rivals, data=data)


def _split_places(sample: Sample, noise: Noise) -> Constant | None:
    """Return the places whose rows share a ξ, if the effects have made them different sites."""
    places = sample.coords[label_sites(sample.coords)[0]]
    few = len(places) <= min(_SPLIT * len(sample.coords), MOST_STATIONS)
    return Constant(places) if few and noise.log_fine_scale is not None and sample.at_point.all() else None


def effect_terms(
    response: Response, frame: Frame, first: int, variance: float, is_sparse: bool
) -> list[tuple[Term, AbstractPrior]]:
    """Return the term and the prior of each effect of a response.

    Args:
        response: Its formula and its rows.
        frame: Where those lie.
        first: The column of a site's coordinates at which the inputs of effects begin.
        variance: That of the response about its trend, roughly.
        is_sparse: Whether the model's solver is.
    """
    (encoding, sample, _), found = response, list[tuple[Term, AbstractPrior]]()
    if sample.inputs is None:
        return found
    for effect, inputs in with_inputs(parse(encoding.formula)[1].effects, sample.inputs):
        if effect.kind == "field":
            found.append(_varying_coefficient(inputs[:, 0], first, _SHARE * variance, sample, frame, is_sparse))
        elif effect.kind == "group":
            found.append(_random_effect(effect, inputs, first, _SHARE * variance))
        else:
            found.append(_smooth(effect, inputs, first, _SHARE * variance, encoding.trend.levels.get(effect.by or "")))
        first += effect.width
    return found


def _smooth(
    effect: Effect, inputs: np.ndarray, axis: int, variance: float, levels: Sequence[Any] | None
) -> tuple[Term, AbstractPrior]:
    if len(effect.covariates) == 2:
        term = Term(Sheet.over(inputs, effect.knots or _SHEET_KNOTS), axis, axis + 2)
    elif levels is not None:
        term = Term(Stacked(Smooth.over(inputs[:, 0], effect.knots or _KNOTS_BY_LEVEL), len(levels)), axis, axis + 2)
    elif effect.by is not None:
        term = Term(Smooth.over(inputs[:, 0], effect.knots or _KNOTS), axis, axis + 1, axis + 1, np.zeros(()))
        variance /= np.mean(inputs[:, 1] ** 2)
    else:
        term = Term(Smooth.over(inputs[:, 0], effect.knots or _KNOTS), axis, axis + 1)
    return term, Independent(term.sizes, variance)


def _random_effect(effect: Effect, inputs: np.ndarray, axis: int, variance: float) -> tuple[Term, AbstractPrior]:
    """Beside a slope, the intercept is that at the mean of its covariate."""
    levels, covariates = Levels(coefficients_for(int(inputs[:, 0].max()) + 1)), inputs[:, 1:]
    if not effect.covariates:
        return Term(levels, axis, axis + 1), Independent(levels.sizes, variance)
    origins = effect.intercept * covariates.mean(axis=0)
    squares = np.r_[[1.0] * effect.intercept, np.mean((covariates - origins) ** 2, axis=0)]
    term = Term(Slopes(levels, origins, effect.intercept), axis, axis + effect.width)
    return term, Covarying.of(variance / squares, levels.count)


def _varying_coefficient(
    values: np.ndarray, axis: int, variance: float, sample: Sample, frame: Frame, is_sparse: bool
) -> tuple[Term, AbstractPrior]:
    d = 2 if frame.manifold.spherical else min(len(frame.coords), 3)
    sites = sample.coords[label_sites(sample.coords[:, :d])[0], :d]
    geography = Geography.of(sites, sample.anchors[:, :d], None, frame.manifold)
    geography = dataclasses.replace(
        geography, spacing=_WIDER * geography.gap(), budget=_FUNCTIONS[is_sparse], single=True
    )
    space = spatial_basis(None, None, geography, 1, False)
    prior = named_prior(None, space, variance / (values.var() or 1), sites)
    return Term(space, 0, d, axis, np.asarray(values.mean())), prior


def summed(parts: Sequence[tuple[Term, AbstractPrior]], apart: bool = False) -> tuple[Additive, Blocks]:
    """Join a field and the terms that follow it, or raise if they would not fit in memory."""
    terms, priors = zip(*parts, strict=True)
    everywhere, size = sum(each.size for each in terms[1:] if not each.compact), sum(each.size for each in terms)
    check_numbers(40 * everywhere * size, "Join levels of the random effects, or lower `resolution`.", "these effects")
    return Additive(terms, apart), Blocks(priors)
