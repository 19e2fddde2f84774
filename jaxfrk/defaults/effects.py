"""The smooths, random intercepts and varying coefficients of a formula, each a block of the basis and the prior."""

import dataclasses
from typing import Any

import numpy as np

from jaxfrk.basis.effects.additive import Additive, Term
from jaxfrk.basis.effects.levels import Levels
from jaxfrk.basis.effects.smooth import Smooth
from jaxfrk.basis.indicators import Indicators
from jaxfrk.defaults.geography import Geography
from jaxfrk.defaults.priors import named_prior
from jaxfrk.defaults.problem import Problem
from jaxfrk.defaults.spacetime import MOST_STATIONS
from jaxfrk.defaults.spatial import spatial_basis, starting_values, with_unresolved
from jaxfrk.encoding.formulas.effects import Effect, coefficients_for
from jaxfrk.encoding.formulas.formula import parse
from jaxfrk.encoding.sample import Sample
from jaxfrk.encoding.training import Training
from jaxfrk.engines.lattices.model import Model
from jaxfrk.geometry.sites import label_sites
from jaxfrk.linalg.room import check_numbers
from jaxfrk.linalg.static import Constant, replaced
from jaxfrk.models.noise import Noise
from jaxfrk.priors.abstract import AbstractPrior
from jaxfrk.priors.blocks import Blocks
from jaxfrk.priors.independent import Independent

_SHARE = 0.2  # of the variance about the trend, for each effect at the start
_WIDER = 2.5  # times the gaps between the sites: a slope takes more rows to see than a level does
_FUNCTIONS = 250, 2500  # the most of a varying coefficient: beside neighbours, and beside a sparse basis
_MOST_DENSE = 400  # coefficients of random intercepts, beyond which neighbours are slower than a lattice
_SPLIT = 0.9  # places for each site, below which the fine scale of a place is a term of its own


def has_few_levels(training: Training) -> bool:
    """Say whether the random intercepts are few enough for neighbours, beside which their coefficients are dense."""
    return sum(map(len, (training.responses[0].encoding.members or {}).values())) <= _MOST_DENSE


def with_effects(problem: Problem, training: Training) -> Problem:
    """Add them to a problem that was posed without."""
    (encoding, sample, given), model, d = training.responses[0], problem.model, len(training.frame.coords)
    assert sample.inputs is not None
    variance, axes, noise = starting_values(sample, problem.data, given)[1], sample.coords.shape[1], model.noise
    summed = isinstance(model.basis, Additive)
    terms = list(model.basis.parts) if summed else [Term(model.basis, 0, axes)]
    priors = list(model.prior.priors) if summed else [model.prior]
    if (places := None if model.correlated or axes > d else _split_places(sample, noise)) is not None:
        terms.append(Term(Indicators(places, model.basis.manifold), 0, d))
        priors.append(Independent(terms[-1].sizes, np.exp(noise.log_fine_scale)))
        noise = Noise(error=None if noise.log_error is None else np.exp(noise.log_error))
        noise = (
            noise if problem.choices.samples else with_unresolved(noise, sample, model.family, model.basis, model.prior)
        )
    for axis, (effect, values) in enumerate(
        zip(parse(encoding.formula)[1].effects, sample.inputs.T, strict=True), axes
    ):
        term, prior = _block(effect, axis, values, _SHARE * variance, training, model)
        terms, priors = [*terms, term], [*priors, prior]
    everywhere, size = sum(each.size for each in terms[1:] if not each.compact), sum(each.size for each in terms)
    check_numbers(40 * everywhere * size, "Join levels of the random effects, or lower `resolution`.", "these effects")
    basis, prior = Additive(terms, summed and model.basis.apart), Blocks(tuple(priors))
    if not model.correlated:
        model = Model(basis, prior, noise, model.beta, family=model.family)
        return problem._replace(model=model, data=sample.data(basis))
    data = sample.data(None)
    noise = noise if noise.log_fine_scale is not None else starting_values(sample, data, given)[2]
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


def _block(
    effect: Effect, axis: int, values: np.ndarray, variance: float, training: Training, model: Any
) -> tuple[Term, AbstractPrior]:
    if effect.kind != "field":
        smooth = effect.kind == "s"
        own = Smooth.over(values, effect.knots) if smooth else Levels(coefficients_for(int(values.max()) + 1))
        return Term(own, axis, axis + 1), Independent(own.sizes, variance)
    sample, d = training.responses[0].sample, len(training.frame.coords)
    sites = sample.coords[label_sites(sample.coords[:, :d])[0], :d]
    geography = Geography.of(sites, sample.anchors[:, :d], None, training.frame.manifold)
    most = _FUNCTIONS[model.solver == "sparse" and not getattr(model.basis, "apart", False)]
    geography = dataclasses.replace(geography, spacing=_WIDER * geography.gap(), budget=most, single=True)
    space = spatial_basis(None, None, geography, 1, False)
    prior = named_prior(None, space, variance / (values.var() or 1), sites)
    return Term(space, 0, d, axis, np.asarray(values.mean())), prior
