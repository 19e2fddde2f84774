"""The format's own names for the records that a model file holds, and for their fields.

A class may move or be renamed: only its path here changes. A field may be renamed with no change at all, since keys
that name no field are matched to the remaining fields in order. A basis, prior, family, warp, propagator or kernel that
is not listed is saved under its path, so list it, with that path as its kind, before you move it.
"""

import dataclasses
import functools
import importlib
import inspect
from collections.abc import Sequence
from typing import Any

from jaxfrk.basis.abstract import AbstractBasis
from jaxfrk.dynamics.abstract import AbstractPropagator
from jaxfrk.families.abstract import Family
from jaxfrk.kernels.abstract import Kernel
from jaxfrk.priors.abstract import AbstractPrior
from jaxfrk.warping.abstract import AbstractWarp

VERSION = 7
_FAMILIES = (
    "Beta Binomial BoxCox Gamma Hurdle InverseGaussian LogNormal Mixed NegativeBinomial Normal Poisson StudentT Tweedie"
    " ZeroInflatedNegativeBinomial ZeroInflatedPoisson"
).split()
# For each version after the first, the keys that it added, with the values that earlier files stand for.
ADDED: dict[int, dict[str, dict[str, Any]]] = {
    2: {
        "Chains": {"energy": None, "kept": None},
        "Dataset": {"unit_weight": None},
        "Encoding": {"rows": None, "spans": None},
        "Estimate": {"covariance": None, "sway": None, "left_out": None},
        "Lattice": {"grain": None},
        **{kind: {"local": None} for kind in ("Model", "Dynamic")},
    },
    3: {
        "Encoding": {"members": None, "ends": None, "censored": None, "exposures": None},
        "Scales": {"axes": None},
        **{kind: {"censored": None} for kind in ("Data", "Working", "Series", "Summed")},
    },
    4: {
        "Encoding": {"extremes": None, "codes": None, "times": None},
        "Level": {"grain": 0.0},
        "Vecchia": {"tile": 1, "pool": 1, "by_place": False},
    },
    5: {
        "Link": {"average": 1.0},
        "Vecchia": {"family": None},
        **{kind: {"log_softness": None} for kind in _FAMILIES},
    },
    6: {
        "Term": {"only": None},
        "Variable": {"inputs": 0},
        "Vecchia": {"deformation": None},
        **{kind: {"offset": None} for kind in ("Data", "Working", "Series", "Summed")},
    },
    7: {"Encoding": {"unit": None}},
}
# The kind, and then the path of its class within the package and its keys.
_RECORDS = {
    "Concatenated": "basis.concatenated.Concatenated parts boxes",
    "Additive": "basis.effects.additive.Additive parts boxes apart",
    "Term": "basis.effects.additive.Term basis start stop factor centre only",
    "Levels": "basis.effects.levels.Levels count",
    "Periods": "basis.effects.periods.Periods space times linked",
    "Sheet": "basis.effects.sheet.Sheet origin scales knots mixing",
    "Slopes": "basis.effects.slopes.Slopes levels origins intercept",
    "Smooth": "basis.effects.smooth.Smooth ends knots values curvatures",
    "Empty": "basis.empty.Empty",
    "NoField": "basis.empty.NoField",
    "EOF": "basis.eof.EOF mesh table",
    "Fourier": "basis.fourier.Fourier lower upper frequencies",
    "Indicators": "basis.indicators.Indicators sites space",
    "Outposts": "basis.indicators.Outposts sites space",
    "Moran": "basis.moran.Moran mesh table",
    "PredictiveProcess": "basis.predictive.PredictiveProcess log_range shape knots space",
    "MultiResolution": "basis.predictive.MultiResolution log_range shape knots space cuts",
    "Radial": "basis.radial.Radial shape balls",
    "Splines": "basis.splines.Splines origin spacing grids",
    "Stacked": "basis.stacked.Stacked space variables",
    "Tensor": "basis.tensor.Tensor space start spacing knots lasting",
    "Tents": "basis.tents.Tents mesh",
    "Warped": "basis.warped.Warped basis warp lower upper",
    "Wavelets": "basis.wavelets.Wavelets lower upper cells levels",
    "Normalised": "basis.wrappers.Normalised basis",
    "Projected": "basis.wrappers.Projected basis projection",
    "Advection": "dynamics.advection.Advection atanh_persistence sizes velocity log_diffusion lattices spacing",
    "Diagonal": "dynamics.diagonal.Diagonal atanh_persistence sizes departures",
    "Full": "dynamics.full.Full atanh_persistence sizes departures",
    "Scalar": "dynamics.scalar.Scalar atanh_persistence sizes",
    "BAUs": "encoding.baus.BAUs frame cells columns average",
    "Dataset": "encoding.datasets.Dataset name aggregate error column squared_std size unit_weight",
    "Encoding": "encoding.encoder.Encoding formula support datasets levels trend response whitening per_unit variable"
    " rows spans members ends censored exposures extremes codes times unit",
    "Variable": "encoding.encoder.Variable number fine_scale_weight source inputs",
    "Memory": "encoding.formulas.formula.Memory transforms levels names",
    "Frame": "encoding.frame.Frame coords named manifold reference clock",
    "Reference": "encoding.places.Reference name geographic",
    "Support": "encoding.support.Support frame cells borrowed west",
    "Clock": "encoding.times.Clock column kind origin step regular edges",
    "Beta": "families.beta.Beta link log_softness log_dispersion",
    "Binomial": "families.binomial.Binomial link log_softness",
    "BoxCox": "families.box_cox.BoxCox link log_softness log_dispersion power fixed scale",
    "Gamma": "families.gamma.Gamma link log_softness log_dispersion",
    "Hurdle": "families.hurdle.Hurdle link log_softness amount",
    "InverseGaussian": "families.inverse_gaussian.InverseGaussian link log_softness log_dispersion",
    "Link": "families.links.Link name floor average",
    "LogNormal": "families.lognormal.LogNormal link log_softness log_dispersion",
    "Mixed": "families.mixed.Mixed link log_softness families rows entries",
    "NegativeBinomial": "families.negative_binomial.NegativeBinomial link log_softness log_dispersion",
    "Normal": "families.normal.Normal link log_softness log_dispersion",
    "Poisson": "families.poisson.Poisson link log_softness",
    "StudentT": "families.student_t.StudentT link log_softness log_dispersion log_excess",
    "Tweedie": "families.tweedie.Tweedie link log_softness log_dispersion logit_excess",
    "ZeroInflatedNegativeBinomial": "families.zero_inflated.ZeroInflatedNegativeBinomial link log_softness"
    " log_dispersion logit_inflation",
    "ZeroInflatedPoisson": "families.zero_inflated.ZeroInflatedPoisson link log_softness logit_inflation",
    "Balls": "geometry.boxes.Balls centres radii manifold",
    "Outlines": "geometry.cells.Outlines manifold centres areas binary ends",
    "Rectangles": "geometry.cells.Rectangles manifold centres areas origin spacing index",
    "Continuum": "geometry.continuum.Continuum manifold spacing step origin",
    "GlobalHexagons": "geometry.hexagons.GlobalHexagons manifold centres areas others",
    "Euclidean": "geometry.manifolds.Euclidean",
    "Sphere": "geometry.manifolds.Sphere radius",
    "Stereographic": "geometry.manifolds.Stereographic longitude latitude radius",
    "Mesh": "geometry.mesh.Mesh vertices simplices manifold",
    "Partition": "geometry.partition.Partition tiles region candidates available",
    "Estimate": "inference.loop.Estimate model posterior log_likelihood names values errors unnamed steps status path"
    " covariance sway left_out",
    "Chains": "inference.sampling.nuts.Chains names values beta diverging steps ensemble fitted energy kept",
    "KernelProduct": "kernels.abstract.Product parts axes",
    "PeriodFields": "kernels.periods.PeriodFields changing lasting logit_correlation kind origin axes",
    "KernelSum": "kernels.abstract.Sum parts axes",
    "MaternKernel": "kernels.stationary.Matern log_variance log_range smoothness axes",
    "PeriodicKernel": "kernels.stationary.Periodic log_variance log_range period axes",
    "SquaredExponentialKernel": "kernels.stationary.SquaredExponential log_variance log_range axes",
    "JointKernel": "kernels.variables.JointKernel log_nugget error with_nugget kernel log_variance angles"
    " nugget_angles axes",
    "ConditionalKernel": "kernels.variables.ConditionalKernel log_nugget error with_nugget kernels slopes units edges"
    " axes",
    "VaryingKernel": "kernels.varying.Varying kernel has_sd stretched axes",
    "Deformation": "models.deformation.Deformation warp factors lower sides",
    "Factor": "models.deformation.Factor weights maps orders amplitudes quantity names",
    "Axes": "models.axes.Axes manifold timed several_variables effects time_unit",
    "Constant": "linalg.static.Constant array",
    "Data": "models.data.Data coords response covariates std site fine_scale_weight source footprints"
    " size footprint_covariates mask censored offset",
    "Working": "models.data.Working coords response covariates std site fine_scale_weight source"
    " footprints size footprint_covariates mask censored offset slopes ridge",
    "Filtered": "engines.kalman.filtering.Filtered state log_likelihood beta beta_covariance mean covariance",
    "Information": "engines.kalman.filtering.Information precision shift square log_det centre",
    "Dynamic": "engines.kalman.model.Dynamic basis prior propagator noise beta lasting local",
    "Series": "engines.kalman.statespace.Series coords response covariates std site fine_scale_weight"
    " source footprints size footprint_covariates mask censored offset schedule",
    "Bumps": "engines.lattices.ensemble.Bumps partition knots weights sharpness",
    "Ensemble": "engines.lattices.ensemble.Ensemble parts coefficients field bumps",
    "Footprints": "models.footprints.Footprints row site weight reach boxes",
    "LeftOut": "models.left_out.LeftOut mean variance error",
    "Level": "models.local.Level centres count size ceiling reach grain",
    "LocalScale": "models.local.LocalScale manifold origin metric levels slopes",
    "Model": "engines.lattices.model.Model basis prior noise beta family solver local",
    "Vecchia": "engines.neighbours.model.Vecchia kernel noise beta basis prior neighbours tile axes pool"
    " by_place local family deformation",
    "Scales": "kernels.scales.Scales log_variance logit_smoothness log_range shape units search manifold timed axes",
    "Noise": "models.noise.Noise log_fine_scale log_error",
    "Areal": "models.posterior.Areal mean gain across own",
    "Posterior": "models.posterior.Posterior beta beta_covariance mean gain covariance areal working",
    "Summed": "engines.lattices.sums.Summed coords response covariates std site fine_scale_weight source"
    " footprints size footprint_covariates mask censored offset sums beta scaled",
    "Sums": "engines.lattices.sums.Sums gram links cross square log_det rows",
    "CAR": "priors.autoregressive.CAR log_precision logit_correlation edges weights nodes",
    "SAR": "priors.autoregressive.SAR log_precision logit_correlation edges weights nodes",
    "Blocks": "priors.blocks.Blocks priors",
    "Conditional": "priors.conditional.Conditional priors slopes edges scales operators",
    "Coregional": "priors.coregional.Coregional space log_factors slopes scales edges operators",
    "Covarying": "priors.covarying.Covarying log_variance angles levels",
    "BlockExponential": "priors.exponential.BlockExponential log_variance log_range centres manifold",
    "Independent": "priors.independent.Independent log_variance counts",
    "Standard": "priors.independent.Standard log_variance counts",
    "Lattice": "priors.lattice.Lattice log_variance log_range logit_smoothness anisotropy shapes anisotropy_spread"
    " grain",
    "Matern": "priors.matern.Matern log_variance log_range logit_smoothness mesh range_spread",
    "Serial": "priors.serial.Serial space logit_correlation kind times origin",
    "Surface": "priors.surface.Surface weights design names",
    "Temporal": "priors.temporal.Temporal space log_range knots spacing",
    "Unstructured": "priors.unstructured.Unstructured log_scale mixing ridge",
    "VaryingRange": "priors.varying_range.VaryingRange prior log_stretch linked",
    "VaryingVariance": "priors.varying_variance.VaryingVariance prior log_scale",
    "AffineWarp": "warping.affine.Affine factors shift",
    "AxialWarp": "warping.axial.Axial log_stretch axis",
    "CompositionWarp": "warping.composition.Composition layers",
    "MobiusWarp": "warping.mobius.Mobius bend",
    "RadialWarp": "warping.radial.Radial swelling twist across axes",
}
_KINDS = {entry.split()[0]: kind for kind, entry in _RECORDS.items()}
_PIECES = AbstractBasis, AbstractPrior, Family, AbstractWarp, AbstractPropagator, Kernel
_FOLDERS = {piece.__module__.split(".")[1] for piece in _PIECES}


def kind_of(record: type) -> tuple[str, dict[str, str]] | None:
    """Return the kind of a class and the field behind each of its keys, or None if it cannot be saved."""
    package, _, path = f"{record.__module__}.{record.__qualname__}".partition(".")
    if package != "jaxfrk" or not (path in _KINDS or _is_piece(record, path)):
        return None
    keys = _RECORDS[_KINDS[path]].split()[1:] if path in _KINDS else [x.name for x in dataclasses.fields(record)]
    return _KINDS.get(path, path), fields_behind(keys, record)


@functools.cache
def class_of(kind: str) -> type:
    """Return one of the package's own classes, or raise."""
    path = _RECORDS.get(kind, kind).split()[0]
    module, _, name = path.rpartition(".")
    if kind in _RECORDS or (module.partition(".")[0] in _FOLDERS and "._" not in path):
        record = getattr(importlib.import_module(f"jaxfrk.{module}"), name)
        if kind in _RECORDS or _is_piece(record, path):
            return record
    raise ValueError(f"it holds a {kind}")


def fields_behind(keys: Sequence[str], record: type) -> dict[str, str]:
    """Match keys to the fields of a class: by name, and the others in order."""
    fields = {field.name.lstrip("_"): field.name for field in dataclasses.fields(record)}
    renamed = [key for key in keys if key not in fields], [x for name, x in fields.items() if name not in keys]
    if len(keys) != len(fields):
        raise ValueError(f"{record.__name__} has the fields {', '.join(fields)}, and the format {', '.join(keys)}")
    return {key: (fields | dict(zip(*renamed, strict=True)))[key] for key in keys}


def _is_piece(record: Any, path: str) -> bool:
    own = isinstance(record, type) and f"{record.__module__}.{record.__qualname__}" == f"jaxfrk.{path}"
    return own and issubclass(record, _PIECES) and not inspect.isabstract(record)
