"""Splitting the rows of a hurdle model into presences and amounts, which share one encoding of the columns."""

import dataclasses

import numpy as np
import scipy.linalg

from jaxfrk.encoding.checks.degenerate import check_variation, whitening, with_half_events
from jaxfrk.encoding.columns import count, listing
from jaxfrk.encoding.encoder import Encoding
from jaxfrk.encoding.evaluation import FEWEST_SITES
from jaxfrk.encoding.training import Response, Training
from jaxfrk.errors import JaxfrkError, warn
from jaxfrk.families.binomial import Binomial
from jaxfrk.families.hurdle import Hurdle, Parts
from jaxfrk.geometry.sites import label_sites


def split_hurdle(training: Training) -> Parts:
    """Return the training data of each part. An exposure and any limits concern the amounts alone."""
    encoding, sample, family = training.responses[0]
    assert isinstance(family, Hurdle)
    present, ones, name = sample.response > 0, np.ones(len(sample.response)), encoding.response.names[0]
    if sample.censored is not None and np.any(sample.censored[~present] > 0):
        raise JaxfrkError(f"In a hurdle, a zero of {name!r} is exact. Do not mark it as 'right'.")
    if (sites := len(label_sites(sample.anchors[present])[0])) < FEWEST_SITES:
        raise JaxfrkError(
            f"Too few rows: {name!r} is above zero at {count(sites, 'site')}, and a hurdle needs {FEWEST_SITES}."
        )
    if present.all():
        warn(f"The response {name!r} has no zeros, so the hurdle takes presence as certain.")
    own = sample.taken(present).as_patchy()
    events = ones if present.all() else with_half_events(present * 1.0, ones, sample.covariates, True)
    datasets = tuple(dataclasses.replace(each, size=None) for each in encoding.datasets)
    exposures = sample.scale[np.argsort(~sample.at_point, kind="stable")]
    presence = Response(
        dataclasses.replace(encoding, datasets=datasets, per_unit=False, exposures=exposures),
        dataclasses.replace(sample, response=events, size=ones, censored=None, carrying=own.carrying),
        Binomial(),
    )
    mixing = _identified(sample.covariates, present, encoding)
    if own.censored is not None and own.censored.all():
        raise JaxfrkError(f"Every value of {name!r} above zero is censored, so the amounts are unknown.")
    check_variation(own.response / own.scale, own.covariates, name)
    trend = {key: getattr(own, key) @ mixing for key in ("covariates", "entry_covariates")}
    encoding = dataclasses.replace(encoding, whitening=encoding.whitening @ mixing)
    amount = Response(encoding, dataclasses.replace(own, **trend), family.amount)
    return Parts(*(training._replace(responses=(each,)) for each in (presence, amount)))


def _identified(covariates: np.ndarray, present: np.ndarray, encoding: Encoding) -> np.ndarray:
    """Return what makes the trend orthonormal over the amounts. Where they leave it open, it is as even as can be."""
    unknown = scipy.linalg.null_space(np.linalg.qr(covariates[present], mode="r"), 1e-9) if covariates.size else None
    kept = np.eye(covariates.shape[1])
    if unknown is not None and unknown.size:
        kept, centred = scipy.linalg.null_space(unknown.T), covariates - covariates.mean(axis=0)
        kept = kept - unknown @ np.linalg.lstsq(centred @ unknown, centred @ kept)[0]
        size = np.abs(encoding.whitening @ unknown).max(axis=1)
        names = np.array(encoding.trend.names)[size > 1e-6 * size.max()].tolist()
        warn(
            f"The rows above zero leave the coefficients of {listing(names)} open, as at a level with only zeros."
            " The amount there is taken to be like the others."
        )
    return kept @ whitening(covariates[present] @ kept, encoding.trend.names)
