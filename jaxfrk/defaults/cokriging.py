"""The default model of several variables at points: one kernel for them all, with neighbours among them all."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxfrk.basis.effects.additive import Term
from jaxfrk.defaults.effects import effect_terms, summed
from jaxfrk.defaults.kernels import with_variance_times
from jaxfrk.defaults.neighbours import axes_for, kernels_for, names_a_basis, starting_point
from jaxfrk.defaults.problem import Choices, Problem
from jaxfrk.defaults.spacetime import stations_of
from jaxfrk.defaults.spatial import NOISE_SHARE, rough_values
from jaxfrk.defaults.variables import encodings_of, joined_samples, numbered_parents, sources_of
from jaxfrk.encoding.sample import Sample
from jaxfrk.encoding.training import Training
from jaxfrk.engines.neighbours.model import Vecchia
from jaxfrk.engines.neighbours.propagation import HALO, HALO_TILE
from jaxfrk.errors import JaxfrkError
from jaxfrk.families.mixed import Mixed
from jaxfrk.geometry.sites import label_sites
from jaxfrk.kernels.abstract import Kernel
from jaxfrk.kernels.scales import Scales
from jaxfrk.kernels.variables import ConditionalKernel, JointKernel
from jaxfrk.linalg.static import Constant, replaced
from jaxfrk.linalg.symmetric import angles_of
from jaxfrk.models.noise import Noise

_SCALES = 2  # since variables are seldom as closely related from one site to the next as across the map
_TILE, _NEIGHBOURS = 16, 64
_FEWEST_SHARED = 5  # sites, from which two variables can be seen to be the same
_DOUBT = 10  # sites: a correlation from this many is halved, for the start
_LEAST_OWN = 0.05  # the least share of its variance that a variable has to itself, at the start


def cokriging_model(training: Training, choices: Choices) -> Problem:
    """Complete the model, with one rival for each further starting kernel."""
    responses, frame, names = training.responses, training.frame, training.names
    if names_a_basis(choices):
        raise JaxfrkError(
            "Several variables take either neighbours or a basis. Leave out `neighbours`, `kernel` and method='ep', or"
            " else `basis`, `prior` and `resolution`."
        )
    parents = None if choices.conditional is None else numbered_parents(choices.conditional, names)
    bare = [x if x.sample.inputs is None else x._replace(sample=x.sample.without_inputs()) for x in responses]
    sites = np.concatenate([each.sample.coords for each in bare])
    sites = sites[label_sites(sites)[0]]
    axes = axes_for(frame, choices, sites)
    betas, variances, noises, families = zip(*(starting_point(x, x.sample.data(None), axes) for x in bare), strict=True)
    is_latent, sources, variances = families[0] is not None, sources_of(responses), np.array(variances)
    nuggets = NOISE_SHARE * variances * [0.5 if not is_latent else x.log_fine_scale is not None for x in noises]

    samples, shares = [each.sample for each in responses], [1.0] * len(responses)
    sample = joined_samples(samples, shares, 0 * sources if is_latent else sources)
    residuals = [
        rough_values(x, own) - x.covariates @ beta for x, own, beta in zip(samples, families, betas, strict=True)
    ]
    correlation = _correlation(samples, residuals, names)
    longest = max(bare, key=lambda each: len(each.sample.response)).sample
    shared = kernels_for(longest, points := axes.embed(sites), axes, frame, choices, 1.0, _SCALES)
    if axes.timed and stations_of(longest, len(sites)) is not None:
        # What sets a station apart goes with the other variables otherwise than the changes from day to day do.
        shared = [x.with_lasting_scale(np.ptp(points[:, -1])) if isinstance(x, Scales) else x for x in shared]
    kernels = [
        JointKernel.of(each, variances, angles_of(correlation), nuggets)
        if parents is None
        else _conditional(each, parents, variances, correlation, nuggets)
        for each in shared
    ]
    options: dict[str, Any] = _block_sizes(choices, is_latent)
    if is_latent:
        options["family"] = Mixed(families, Constant(sample.dataset), Constant(sample.dataset[:0]))
    noise = Noise(error=nuggets[sources >= 0] if sources.max() >= 0 else None)
    starts = [Vecchia(kernel, noise, np.concatenate(betas), **options) for kernel in kernels]

    inputs, width = 0 if sample.inputs is None else sample.inputs.shape[1], sample.coords.shape[1]
    fields: dict[str, Any] = {"axes": replaced(axes, several_variables=True, effects=inputs), "by_place": bool(inputs)}
    if inputs:
        terms = [
            (replaced(term, only=(width - 1, k)), prior)
            for k, each in enumerate(responses)
            for term, prior in effect_terms(each, frame, width, variances[k], False)
        ]
        fields["basis"], fields["prior"] = summed([(Term(starts[0].basis, 0, width), starts[0].prior), *terms])
    first, *rivals = (replaced(start, **fields) for start in starts)
    return Problem(first, sample.data(None), encodings_of(responses, shares), choices, names, rivals=rivals)


def _block_sizes(choices: Choices, is_latent: bool) -> dict[str, int]:
    if choices.neighbours != "auto":
        return {"tile": 1, "neighbours": int(choices.neighbours)}
    return {"tile": HALO_TILE, "neighbours": HALO} if is_latent else {"tile": _TILE, "neighbours": _NEIGHBOURS}


def _correlation(samples: Sequence[Sample], residuals: Sequence[np.ndarray], names: Sequence[str]) -> np.ndarray:
    """Guess that of the variables from the sites that they share, or raise if two of them are the same."""
    first, site = label_sites(np.concatenate([each.anchors for each in samples]))
    found, values = np.eye(len(samples)), np.full((2, len(samples), len(first)), np.nan)
    for k, own in enumerate(np.split(site, np.cumsum([len(each.anchors) for each in samples[:-1]]))):
        values[:, k, own] = samples[k].response / samples[k].scale, residuals[k]
    for i, j in itertools.combinations(range(len(samples)), 2):
        both = values[:, [i, j]][:, :, np.isfinite(values[0, i] + values[0, j])]
        if both.shape[2] < _FEWEST_SHARED or not np.ptp(both, axis=2).all():
            continue
        of_values, of_residuals = (np.corrcoef(each)[0, 1] for each in both)
        if abs(of_values) > 1 - 1e-10 and len(np.unique(both[0, 0])) >= _FEWEST_SHARED:
            raise JaxfrkError(
                f"The variables {names[i]!r} and {names[j]!r} are the same, but for their units, wherever both are"
                " measured. Leave one out, or join them into one column."
            )
        found[i, j] = found[j, i] = of_residuals * both.shape[2] / (both.shape[2] + _DOUBT)
    found += max(_LEAST_OWN - np.linalg.eigvalsh(found)[0], 0) * np.eye(len(found))
    return found / found[0, 0]


def _conditional(
    kernel: Kernel, parents: dict[int, list[int]], variances: np.ndarray, correlation: np.ndarray, nuggets: np.ndarray
) -> ConditionalKernel:
    """Start from the regression of each variable on its parents, given a kernel of variance 1."""
    slopes, own = [np.zeros(0)], np.ones(len(variances))
    for child, its in parents.items():
        slopes.append(np.linalg.solve(correlation[np.ix_(its, its)], correlation[its, child]))
        own[child] -= slopes[-1] @ correlation[its, child]
    return ConditionalKernel(
        log_nugget=np.log((own * nuggets)[nuggets > 0]),
        error=np.zeros(len(variances)),
        with_nugget=tuple(np.flatnonzero(nuggets).tolist()),
        kernels=tuple(with_variance_times(kernel, each) for each in own * variances),
        slopes=np.concatenate(slopes),
        units=np.sqrt(variances),
        edges=tuple((child, parent) for child, its in parents.items() for parent in its),
    )
