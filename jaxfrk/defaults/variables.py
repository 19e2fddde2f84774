"""Several responses as one model on lattices, and what that shares with the one for points."""

import dataclasses
import graphlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from jaxfrk.basis.stacked import Stacked
from jaxfrk.defaults.geography import Geography
from jaxfrk.defaults.lattices import budget_for
from jaxfrk.defaults.memory import check_functions
from jaxfrk.defaults.priors import named_prior
from jaxfrk.defaults.problem import Choices, Problem
from jaxfrk.defaults.spatial import detail, spatial_basis, starting_values
from jaxfrk.encoding.columns import listing
from jaxfrk.encoding.encoder import Encoding, Variable
from jaxfrk.encoding.sample import Sample
from jaxfrk.encoding.training import Response, Training
from jaxfrk.engines.lattices.model import Model
from jaxfrk.errors import JaxfrkError, explaining
from jaxfrk.families.mixed import Mixed
from jaxfrk.geometry.sites import label_sites
from jaxfrk.linalg.arrays import resized
from jaxfrk.linalg.static import Constant
from jaxfrk.models.noise import Noise
from jaxfrk.priors.abstract import AbstractPrior
from jaxfrk.priors.conditional import Conditional
from jaxfrk.priors.coregional import Coregional

_ABSENT = 1e-8  # the share of ξ that a variable has when its own error does that work


def numbered_parents(conditional: Mapping[str, str | Sequence[str]], names: Sequence[str]) -> dict[int, list[int]]:
    """Check the graph of the conditional form, and number its variables."""
    if not isinstance(conditional, Mapping):
        raise JaxfrkError("`conditional` takes a dict from a variable to those that it depends on.")
    graph = {name: [parents] if isinstance(parents, str) else list(parents) for name, parents in conditional.items()}
    if unknown := [name for child, parents in graph.items() for name in (child, *parents) if name not in names]:
        raise JaxfrkError(f"`conditional` names {listing(unknown)}, but the variables are {listing(names, 20)}.")
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        raise JaxfrkError(f"`conditional` has a cycle: {' -> '.join(error.args[1])}. Remove one link.") from None
    return {names.index(child): list(map(names.index, parents)) for child, parents in graph.items()}


def joint_model(training: Training, choices: Choices) -> Problem:
    """Complete the model, and point each response's encoding at its part."""
    responses, manifold, names = training.responses, training.frame.manifold, training.names
    resolution, basis, prior = choices.resolution, choices.basis, choices.prior
    parents = None if choices.conditional is None else numbered_parents(choices.conditional, names)
    if isinstance(prior, AbstractPrior):
        raise JaxfrkError("With several variables, `prior` takes a name. The core's `Coregional` takes objects.")
    samples, count = [each.sample for each in responses], len(responses)
    sites, anchors = (np.concatenate([getattr(each, name) for each in samples]) for name in ("coords", "anchors"))
    geography = Geography.of(sites[label_sites(sites)[0]], anchors, None, manifold)
    fine = resolution * max(detail(each.sample, each.family) for each in responses)
    space = spatial_basis(basis, prior, geography, fine)
    if (
        excess := space.size * count**2 / budget_for(geography.count, sites.shape[1])[0]
    ) > 2 * fine**2 and basis is None:
        space = spatial_basis(basis, prior, geography, fine * (2 * fine**2 / excess) ** (1 / sites.shape[1]))
    check_functions(space.size * count**2, resolution)

    starts = [starting_values(each.sample, each.sample.data(space), each.family) for each in responses]
    betas, variances, noises, families = zip(*starts, strict=True)
    latent = families[0] is not None
    estimated = (sources := sources_of(responses)) >= 0
    # Where all rows have one estimated error, that does the work of ξ.
    fine_scales = [
        0.0 if own and np.all(each.std == 1) else float(noise.fine_scale)
        for own, each, noise in zip(estimated, samples, noises, strict=True)
    ]
    shares, has_fine = (
        [x or _ABSENT * variance for x, variance in zip(fine_scales, variances, strict=True)],
        any(fine_scales),
    )
    errors = [float(noise.error + noise.fine_scale) for noise, own in zip(noises, estimated, strict=True) if own]
    noise = Noise(fine_scale=1.0 if has_fine else None, error=np.array(errors) if errors else None)

    stacked, sample = Stacked(space, count), joined_samples(samples, shares, 0 * sources if latent else sources)
    data, family = sample.data(stacked), None
    if latent:
        rows = sample.dataset[np.argsort(~sample.at_point, kind="stable")]
        entries = rows[:0] if data.footprints is None else rows[data.points + data.footprints.row]
        family = Mixed(families, Constant(rows), Constant(entries))
    with explaining("`prior` does not suit `basis`."):
        priors, scales = [named_prior(prior, space, x, geography.sites) for x in variances], np.sqrt(variances).tolist()
        coupled = Coregional(priors[0], scales) if parents is None else Conditional(priors, parents, scales)
        model = Model(stacked, coupled, noise, np.concatenate(betas), family=family)
    return Problem(model, data, encodings_of(responses, shares), choices, names)


def sources_of(responses: Sequence[Response]) -> np.ndarray:
    """Number the Gaussian variables whose error is estimated, and give the others −1."""
    estimated = np.array([each.family is None and each.sample.source[0] >= 0 for each in responses])
    return np.where(estimated, estimated.cumsum() - 1, -1).astype(np.int32)


def encodings_of(responses: Sequence[Response], shares: Sequence[float]) -> list[Encoding]:
    """Point the encoding of each response at its part of the model. `shares` multiply the variance of ξ."""
    ends, sources = np.cumsum([each.sample.covariates.shape[1] for each in responses]), sources_of(responses)
    columns, inputs = np.split(np.eye(ends[-1]), ends[:-1]), max(each.encoding.axes.effects for each in responses)
    return [
        dataclasses.replace(
            each.encoding,
            whitening=each.encoding.whitening @ columns[k],
            variable=Variable(k, shares[k], int(sources[k]), inputs),
        )
        for k, each in enumerate(responses)
    ]


def joined_samples(samples: Sequence[Sample], shares: Sequence[float], sources: np.ndarray) -> Sample:
    """Join those of the variables. A site gets one more coordinate, which is the number of its variable."""
    inputs = [each.coords[:, :0] if each.inputs is None else each.inputs for each in samples]
    width = max(each.shape[1] for each in inputs)
    offsets = [np.zeros(len(each.std)) if each.offset is None else each.offset for each in samples]

    def numbered(name: str) -> np.ndarray:
        parts = [getattr(each, name) for each in samples]
        return np.concatenate([np.column_stack([part, np.full(len(part), k)]) for k, part in enumerate(parts)])

    def joined(name: str, join: Any = lambda *parts: np.concatenate(parts)) -> Any:
        parts = [getattr(each, name) for each in samples]
        return None if parts[0] is None else join(*parts)

    return Sample(
        coords=numbered("coords"),
        fine_scale_weight=np.concatenate([x * each.fine_scale_weight for x, each in zip(shares, samples, strict=True)]),
        weights=scipy.sparse.csr_array(scipy.sparse.block_diag([each.weights for each in samples])),
        anchors=numbered("anchors"),
        response=joined("response"),
        covariates=joined("covariates", scipy.linalg.block_diag),
        std=joined("std"),
        dataset=np.repeat(np.arange(len(samples)), [len(each.response) for each in samples]),
        source=sources,
        size=joined("size"),
        censored=np.concatenate([np.zeros(len(x.std), np.int8) if x.censored is None else x.censored for x in samples]),
        entry_covariates=joined("entry_covariates", scipy.linalg.block_diag),
        inputs=np.concatenate([resized(each, width) for each in inputs]) if width else None,
        offset=np.concatenate(offsets) if any(each.offset is not None for each in samples) else None,
    )
