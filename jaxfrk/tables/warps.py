"""The warp of a fit: its layers, the basis under it, and whether the data bear it out."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import numpy as np

from jaxfrk.basis.abstract import AbstractBasis
from jaxfrk.basis.warped import Warped
from jaxfrk.basis.wrappers import Projected
from jaxfrk.errors import JaxfrkError, explaining
from jaxfrk.geometry.manifolds import Euclidean
from jaxfrk.inference.estimate import Estimate
from jaxfrk.inference.loop import Status
from jaxfrk.inference.warps import STEPS, learn_warp
from jaxfrk.linalg.static import replaced
from jaxfrk.models.data import Data
from jaxfrk.models.model import Model
from jaxfrk.tables.survey import Survey
from jaxfrk.warping import AbstractWarp, Affine, Axial, Mobius, Radial
from jaxfrk.warping.composition import OVERSHOOT

Warp: TypeAlias = str | AbstractWarp | Sequence[AbstractWarp] | None

_MARGIN = 0.02  # of the box of the sites, on every side
_FEWEST_SITES = 20
_SITES_FOR_DETAIL = 400


def warped_basis(
    warp: Warp, survey: Survey, basis: AbstractBasis | Callable[[Survey], AbstractBasis]
) -> Warped | Projected:
    """Put a warp over a given basis, or over one that is built to fill the box of the sites."""
    if isinstance(basis, Projected):
        return Projected(warped_basis(warp, survey.on(basis.projection), basis.basis), basis.projection)
    if not isinstance(basis, AbstractBasis) and (flat := survey.projected()) is not None:
        return Projected(warped_basis(warp, flat[1], basis), flat[0])
    if not isinstance(survey.manifold, Euclidean):
        raise JaxfrkError(
            "A warp needs a line, a plane, a volume, or a region of the sphere that one map can show. Fit regions"
            " separately, or pass varying='variance'."
        )
    if len(survey.anchors) < _FEWEST_SITES:
        raise JaxfrkError(f"A warp needs {_FEWEST_SITES} sites, and there are {len(survey.anchors)}. Leave `warp` out.")
    lower, sides = survey.sites.min(axis=0), np.ptp(survey.sites, axis=0)
    if sides.min() <= 1e-9 * sides.max():
        raise JaxfrkError("A warp needs sites that vary in every coordinate. Leave the constant one out of `coords`.")
    lower, sides = lower - _MARGIN * sides, (1 + 2 * _MARGIN) * sides
    if not isinstance(basis, AbstractBasis):
        basis = basis(survey.filling(lower - OVERSHOOT * sides, lower + (1 + OVERSHOOT) * sides))
    with explaining("`warp` cannot be used."):
        layers = _layers(len(survey.anchors), len(sides)) if isinstance(warp, str) or warp is None else warp
        warped = Warped(basis, layers, lower, lower + sides)
        jax.eval_shape(warped.move, lower)
    return warped


def _layers(sites: int, axes: int) -> list[AbstractWarp]:
    """Choose as much detail as the sites can inform."""
    if axes == 1:
        return [Axial(0, int(np.clip(sites // 3, 8, 200)))]
    stretches = [Axial(axis, 16) for axis in range(axes)]
    if axes > 2:
        return [*stretches, Radial(3, axes), Affine(axes)]
    swellings = [Radial(across, twist=True) for across in ((3, 9) if sites >= _SITES_FOR_DETAIL else (3,))]
    return [*stretches, *swellings, Mobius(), Affine()]


def fit_warp(
    model: Model, data: Data, run: Callable[[Model, Data], Estimate], seed: int, report: Callable[[str], None]
) -> Estimate:
    """Learn the warp of the model's basis. Keep its starting value unless the evidence favours the new one."""
    chart = model.basis if isinstance(model.basis, Projected) else None
    warped = model.basis if chart is None else chart.basis
    assert isinstance(warped, Warped)
    flat = data if chart is None else replaced(data, coords=np.asarray(chart.projection.embed(data.coords)))

    def run_at(warped: Warped, start: Model) -> Estimate:
        return run(start, replaced(flat, coords=np.asarray(jax.jit(Warped.move_within)(warped, flat.coords))))

    def progress(steps: int, value: float) -> None:
        report(f"Warping, step {steps} of {STEPS}: log-likelihood {value:,.2f}")

    best = run_at(warped, replaced(model, basis=warped.basis))
    if best.status == Status.NOT_FINITE:
        return best
    learnt = learn_warp(replaced(warped, basis=best.model.basis), best.model, flat, jax.random.key(seed), progress)
    trial = run_at(learnt.basis, learnt.model)
    if trial.log_likelihood - best.log_likelihood > learnt.cost:
        best, warped = replaced(trial, unnamed=trial.unnamed + learnt.freedom), learnt.basis
    warped, posterior = replaced(warped, basis=best.model.basis), best.posterior
    if posterior.working is not None:
        posterior = replaced(posterior, working=replaced(posterior.working, coords=data.coords))
    basis = warped if chart is None else replaced(chart, basis=warped)
    return replaced(best, model=replaced(best.model, basis=basis), posterior=posterior)
