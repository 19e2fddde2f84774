"""A fit as text."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxfrk.basis.abstract import AbstractBasis
from jaxfrk.basis.concatenated import Concatenated
from jaxfrk.basis.effects.additive import Term, first_field
from jaxfrk.basis.effects.periods import Periods
from jaxfrk.basis.effects.sheet import Sheet
from jaxfrk.basis.effects.smooth import Smooth
from jaxfrk.basis.empty import Empty, NoField
from jaxfrk.basis.splines import Splines
from jaxfrk.basis.stacked import Stacked
from jaxfrk.basis.tensor import Tensor
from jaxfrk.basis.tents import Tents
from jaxfrk.basis.warped import find_warped
from jaxfrk.basis.wrappers import AbstractWrapper
from jaxfrk.defaults.constant import CONSTANT
from jaxfrk.encoding.baus import BAUs
from jaxfrk.encoding.columns import count
from jaxfrk.encoding.datasets import Dataset
from jaxfrk.encoding.encoder import Encoding
from jaxfrk.encoding.formulas.formula import parse
from jaxfrk.engines.lattices.sums import Summed
from jaxfrk.families.abstract import Family
from jaxfrk.families.binomial import Binomial
from jaxfrk.families.box_cox import BoxCox
from jaxfrk.families.mixed import Mixed
from jaxfrk.fitting.nugget import judge
from jaxfrk.fitting.outcome import Outcome, resolution_names
from jaxfrk.geometry.sites import label_sites
from jaxfrk.kernels.variables import ConditionalKernel
from jaxfrk.linalg.static import replaced
from jaxfrk.models.abstract import AbstractModel
from jaxfrk.models.data import Data
from jaxfrk.priors.abstract import AbstractPrior
from jaxfrk.priors.blocks import Blocks
from jaxfrk.priors.conditional import Conditional
from jaxfrk.priors.varying_range import VaryingRange
from jaxfrk.priors.varying_variance import VaryingVariance
from jaxfrk.results.residuals import can_leave_out, left_out_rows, left_out_scores
from jaxfrk.results.summary.field_lines import describe_fields

_MOST_SCORED = 10_000  # rows


class Summary(str):
    """Text that shows as itself at a prompt."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str(self)


def summarise(
    outcome: Outcome, converged: bool, aic: float, coefficients: pd.DataFrame, parameters: pd.DataFrame
) -> Summary:
    """Lay out the facts, the tables and what the data could identify."""
    model, chains, effort = outcome.estimate.model, outcome.chains, f"{outcome.estimate.steps} steps"
    found = {"Log-likelihood": f"{float(outcome.estimate.log_likelihood):.2f}", "AIC": f"{aic:.2f}"}
    if chains is not None:
        effort = "{} chains of {:,} draws".format(*chains.diverging.shape)
        if (bumps := chains.ensemble.bumps) is None:
            effort += f", {chains.diverging.sum():,} divergent"
        else:
            found = {"Local knots": f"in {len(bumps.partition.available)} regions"}
            model = replaced(model, noise=jax.tree.map(np.mean, chains.ensemble.parts["noise"]))
    facts, note = (_of_several if outcome.variables else _of_one)(outcome, model)
    facts["Method"] = f"{outcome.method}, {'converged' if converged else 'NOT CONVERGED'} after {effort}"
    with outcome.precision():
        described, variances = ({}, []) if chains is not None else describe_fields(outcome)
        blocks = facts | outcome.notes | found, described, _of_residuals(outcome)
    sections = ["\n".join(map(_line, block.items())) for block in blocks if block]
    others = _not_yet_shown(parameters, variances) if described else parameters
    for title, table in (("Trend", coefficients), ("Other parameters" if described else "Parameters", others)):
        if len(table):
            sections.append(table.rename_axis(columns=title).to_string(float_format="{:.5g}".format))
    return Summary("\n\n".join([*sections, textwrap.fill(note, 90)]))


def _line(fact: tuple[str, str]) -> str:
    """Lay out a heading and its text, which may have several lines."""
    return (f"{fact[0]:<15} " + fact[1].replace("\n", "\n" + " " * 16)).rstrip()


def _not_yet_shown(parameters: pd.DataFrame, variances: list[float]) -> pd.DataFrame:
    """Drop the parameters that the lines about the fields have given: ranges, tilts, and the `variances` there."""
    names = parameters.index
    is_shape = names.str.contains(r"(?:^|: )(?:range(?:$| in cells|, axis| along axis)|tilt, axes)")
    is_shape &= ~names.str.contains(r"factor \d+: ")  # a product has no line for each of its factors
    is_variance = np.isclose(parameters.estimate.to_numpy()[:, None], np.array([variances]), 1e-4, 0).any(axis=1)
    # A field with one resolution has a line, and the variance of its coefficients would only repeat that.
    is_only_resolution = names.isin(["changing field: variance", "lasting field: variance"])
    is_only_resolution |= (names == "resolution 1: variance") & (not names.str.startswith("resolution 2").any())
    return parameters[~(is_shape | (is_variance & names.str.contains("variance")) | is_only_resolution)]


def _of_residuals(outcome: Outcome) -> dict[str, str]:
    if outcome.method == CONSTANT or not can_leave_out(outcome):
        return {}
    rows, family, facts = len(outcome.data.response), outcome.estimate.model.family, {}
    found = left_out_rows(outcome, np.sort(np.random.default_rng(0).permutation(rows)[:_MOST_SCORED]))
    for k, encoding in enumerate(outcome.encodings):
        own = family.families[k] if isinstance(family, Mixed) else family
        binary = isinstance(own, Binomial) and not encoding.per_unit
        if len(part := found[found.variable == k].dropna()):
            text = ", ".join(f"{x} {value:.4g}" for x, value in left_out_scores(part, own is None, binary).items())
            name = f"  {list(outcome.variables)[k]}" if outcome.variables else "Leave-one-out"
            facts[name] = text + f", on {len(part):,} rows" * (rows > _MOST_SCORED)
    return {"Leave-one-out": ""} | facts if facts else {}


def _of_one(outcome: Outcome, model: Any) -> tuple[dict[str, str], str]:
    encoding, data = outcome.encoding, outcome.data
    frame, basis = encoding.support.frame, model.basis
    where = f"({', '.join(frame.coords)}){' on the sphere' if frame.manifold.spherical else ''}"
    areal = "" if data.footprints is None else f", {data.footprints.count:,} of them over polygons,"
    places = (
        label_sites(outcome.axes.without_effects(data.coords))[0]
        if outcome.axes.effects or data.source is not None
        else data.coords
    )
    sites = "from a stream" if isinstance(data, Summed) else f"at {len(places):,} sites"
    facts = {"Formula": encoding.formula, "Data": f"{int(data.count):,} rows{areal} {sites} in {where}"}
    if frame.clock is not None:
        facts["Time"] = frame.clock.describe()
        facts |= {"Form": model.form} if model.has_field else {}
    if data.censored is not None:
        below, above = (int(np.sum(np.asarray(data.censored) == side)) for side in (-1, 1))
        facts["Censored"] = f"{count(below, 'row')} at most the response, and {above:,} at least"
    if model.family is not None:
        facts["Family"] = _family(model.family)
    if isinstance(cells := encoding.support.cells, BAUs):
        facts["Cells"] = f"{len(cells):,} BAUs"
    elif cells.origin is not None:
        facts["Cells"] = f"squares of {cells.spacing:.4g}"
    facts |= model.facts
    facts |= {} if model.has_field else {"Field": "none"}
    facts |= _basis(model.bases, model.solver, [encoding])
    deformation = getattr(model, "deformation", None)
    if (warp := getattr(deformation or find_warped(basis), "warp", None)) is not None:
        layers = ", ".join(type(layer).__name__ for layer in warp.layers)
        learnt = any(np.any(leaf) for leaf in jax.tree.leaves(warp))
        facts["Warp"] = layers if learnt else "the identity, since the data favour no other"
    if changes := [each.quantity for each in deformation.factors] if deformation else _changes(model.prior):
        facts["Varying"] = ", ".join(changes)
    return facts, _identification(encoding, model, data)


def _of_several(outcome: Outcome, model: Any) -> tuple[dict[str, str], str]:
    is_conditional = isinstance(model.kernel if model.correlated else model.prior, Conditional | ConditionalKernel)
    facts = {"Form": "conditional" if is_conditional else "joint", "Data": f"{len(outcome.data.response):,} rows"}
    for k, (name, encoding) in enumerate(outcome.variables.items()):
        family = "" if model.family is None else f"; {_family(model.family.families[k])}"
        facts[f"  {name} "] = encoding.formula + family
    if (clock := outcome.frame.clock) is not None:
        facts["Time"] = clock.describe()
    if not model.correlated:
        note = "Each variable has its own copy of the basis. A nugget that is estimated is counted as error."
        return facts | _basis({"resolution": model.basis.space}, model.solver, [outcome.encoding]), note
    facts |= model.facts | _basis(model.bases, model.solver, outcome.encodings)
    if not np.any(errors := model.kernel.error):
        return facts, "The nugget is variation that the variables share at one place."
    share = np.max(errors / np.diagonal(model.kernel.matrices()[-1]))
    return facts, (
        f"Without `std` or repeated sites, the nugget includes the error. {share:.0%} of it is counted as error, which"
        " is all that its correlations allow. Target 'mean' relies on that division; target 'observation' does not."
    )


def _family(family: Family) -> str:
    if isinstance(family, BoxCox):
        return f"BoxCox of response / {family.scale:.5g}" + (
            f", power {family.fixed:g}" if family.power is None else ""
        )
    return f"{type(family).__name__}, {family.link.name} link"


def _basis(bases: dict[str, AbstractBasis], solver: str, encodings: Sequence[Encoding]) -> dict[str, str]:
    levels = {
        f"  {level}": text
        for name, basis in bases.items()
        for level, text in zip(resolution_names(basis, encodings, name), _resolutions(basis), strict=True)
    }
    for encoding in encodings:
        owner = "" if encoding.variable is None else f"{encoding.datasets[0].name}, "
        for effect in (each for each in parse(encoding.formula)[1].effects if each.groups):
            text = count(len((encoding.members or {})[effect.group]), "level")
            levels |= {name: text for name in levels if name.startswith(f"  {owner}{effect.text}")}
    if isinstance(first_field(bases["resolution"]), Empty | NoField):
        effects = {name: text for name, text in levels.items() if text}
        return {"Effects": ""} | effects if effects else {}
    return {"Basis": f"{bases['resolution'].size:,} functions, {solver} solver"} | levels


def _changes(prior: AbstractPrior) -> list[str]:
    if isinstance(prior, Blocks):
        return _changes(prior.priors[0])
    if isinstance(prior, VaryingVariance):
        return ["variance", *_changes(prior.prior)]
    if not isinstance(prior, VaryingRange):
        return []
    return ["range"] * bool(prior.log_stretch.weights.size) + ["a barrier"] * (not prior.linked.array.all())


def _resolutions(basis: AbstractBasis) -> list[str]:
    if isinstance(basis, NoField):
        return [""]
    if isinstance(basis, Term):
        return _resolutions(basis.basis)
    if isinstance(basis, Periods):
        return [f"{text}, in each of {len(basis.times):,} periods" for text in _resolutions(basis.space)]
    if isinstance(basis, Stacked):
        return _resolutions(basis.space) * basis.variables
    if isinstance(basis, Sheet):
        return [f"{len(basis.knots)} knots"]
    if isinstance(basis, Smooth):
        return [f"{len(basis.knots)} knots from {basis.ends[0]:.4g} to {basis.ends[1]:.4g}"]
    if isinstance(basis, AbstractWrapper):
        return [f"{text}, {type(basis).__name__.lower()}" for text in _resolutions(basis.basis)]
    if isinstance(basis, Tensor):
        return [
            text + (", lasting" if basis.lasting else f", at {basis.knots:,} times")
            for text in _resolutions(basis.space)
        ]
    if isinstance(basis, Concatenated):
        return [text for part in basis.parts for text in _resolutions(part)]
    if isinstance(basis, Tents):
        return [f"{basis.size:,} tents, {basis.mesh.spacing:.4g} apart"]
    if not isinstance(basis, Splines):
        shape = getattr(basis, "shape", None)
        return [f"{size:,} {shape if isinstance(shape, str) else type(basis).__name__}" for size in basis.sizes]
    return [
        f"{grid.size:,} on cells of {' x '.join(f'{width * grid.stride:.4g}' for width in basis.spacing)}"
        + ("" if grid.kept is None else ", near the sites only")
        for grid in basis.grids
    ]


def _identification(encoding: Encoding, model: AbstractModel, data: Data) -> str:
    if not model.has_field:
        return "The model has no field, so rows are independent given the trend and any effects."
    if not jax.tree.leaves(model.noise) and model.basis.size == 1:
        return "The response never varies, so that value is predicted everywhere, with no uncertainty."
    if model.family is not None:
        absent = ", with no fine-scale variation" if model.noise.log_fine_scale is None else ""
        separated = (
            " The trend could predict some counts perfectly, as at a level with no events. Jeffreys' prior keeps it"
            " finite, by half an event for each such coefficient."
        )
        return f"The trend and the field are on the link scale{absent}." + separated * bool(
            model.family.counts and np.any(np.asarray(data.response) % 1)
        )
    if data.identified:
        several = len(encoding.datasets) > 1
        return " ".join(
            f"The measurement error{f' of data set {each.name!r}' if several else ''} is {_origin(each, data)}."
            for each in encoding.datasets
        )
    text = "Without `std` or repeated sites, only the sum of the fine-scale and the error variance is identified."
    if model.noise.log_fine_scale is None:
        return f"{text} All of it is counted as error."
    return (
        f"{text} Judging by {judge(model)}, {math.exp(model.noise.log_fine_scale):.3g} of it is counted as part of"
        " the process. Target 'mean' relies on that division; target 'observation' does not."
    )


def _origin(dataset: Dataset, data: Data) -> str:
    if dataset.error == "column":
        return f"known, from column {dataset.column!r}"
    if dataset.error != "estimated":
        source = "as given" if dataset.error == "constant" else "from the variogram"
        return f"{math.sqrt(dataset.squared_std):.4g}, {source}"
    if dataset.column is not None:
        return f"estimated at the weight {dataset.unit_weight:g}. Its variance is inverse to {dataset.column!r}"
    if repeats := 0 if data.site is None else len(data.site) - len(np.unique(data.site)):
        return f"estimated from {repeats:,} repeated measurements"
    return "estimated, but without repeated sites it is hard to tell from fine-scale variation; pass `std` if you can"
