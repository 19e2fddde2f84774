"""A fit as text."""

import math
import re
import textwrap
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxfrk.basis.abstract import AbstractBasis
from jaxfrk.basis.concatenated import Concatenated
from jaxfrk.basis.splines import Splines
from jaxfrk.basis.tensor import Tensor
from jaxfrk.basis.tents import Tents
from jaxfrk.basis.warped import find_warped
from jaxfrk.basis.wrappers import AbstractWrapper
from jaxfrk.families.abstract import Family
from jaxfrk.families.box_cox import BoxCox
from jaxfrk.models.data import Data
from jaxfrk.models.dynamic import Dynamic
from jaxfrk.models.model import Model
from jaxfrk.models.summed import Summed
from jaxfrk.priors.abstract import AbstractPrior
from jaxfrk.priors.conditional import Conditional
from jaxfrk.priors.varying_range import VaryingRange
from jaxfrk.priors.varying_variance import VaryingVariance
from jaxfrk.tables.baus import BAUs
from jaxfrk.tables.datasets import Dataset
from jaxfrk.tables.encoding import Encoding
from jaxfrk.tables.nugget import identified, judge


class Summary(str):
    """Text that shows as itself at a prompt."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str(self)


def summarise(
    encoding: Encoding,
    model: Model | Dynamic,
    data: Data,
    outcome: dict[str, str],
    coefficients: pd.DataFrame,
    parameters: pd.DataFrame,
) -> Summary:
    """Lay out the facts, the tables and what the data could identify."""
    frame, basis = encoding.support.frame, model.basis
    where = f"({', '.join(frame.coords)}){' on the sphere' if frame.manifold.spherical else ''}"
    areal = "" if data.footprints is None else f", {data.footprints.count:,} of them over polygons,"
    sites = "from a stream" if isinstance(data, Summed) else f"at {len(data.coords):,} sites"
    facts = {
        "Formula": encoding.formula,
        "Data": f"{int(data.count):,} rows{areal} {sites} in {where}",
    }
    if frame.clock is not None:
        facts["Time"] = frame.clock.describe()
        facts["Form"] = f"dynamic, {type(model.propagator).__name__}" if isinstance(model, Dynamic) else "descriptive"
    if model.family is not None:
        facts["Family"] = _family(model.family)
    if isinstance(cells := encoding.support.cells, BAUs):
        facts["Cells"] = f"{len(cells):,} BAUs"
    elif cells.origin is not None:
        facts["Cells"] = f"squares of {cells.spacing:.4g}"
    facts |= _basis(basis, model.solver)
    if isinstance(model, Dynamic) and model.lasting is not None:
        facts |= {f"  lasting {level}": text for level, text in enumerate(_resolutions(model.lasting.basis), 1)}
    if (warped := find_warped(basis)) is not None:
        layers = ", ".join(type(layer).__name__ for layer in warped.warp.layers)
        learnt = any(np.any(leaf) for leaf in jax.tree.leaves(warped.warp))
        facts["Warp"] = layers if learnt else "the identity, since the data favour no other"
    if changes := _changes(model.prior):
        facts["Varying"] = ", ".join(changes)
    return _laid_out(facts | outcome, coefficients, parameters, _identification(encoding, model, data))


def summarise_variables(
    variables: dict[str, Encoding],
    model: Any,
    data: Data,
    outcome: dict[str, str],
    coefficients: pd.DataFrame,
    parameters: pd.DataFrame,
) -> Summary:
    """Do the same for several variables."""
    facts = {
        "Form": "conditional" if isinstance(model.prior, Conditional) else "joint",
        "Data": f"{len(data.response):,} rows",
    }
    for k, (name, encoding) in enumerate(variables.items()):
        facts[f"  {name} "] = encoding.formula + (
            "" if model.family is None else f"; {_family(model.family.families[k])}"
        )
    note = "Each variable has its own copy of the basis. A nugget that is estimated is counted as error."
    return _laid_out(facts | _basis(model.basis.space, model.solver) | outcome, coefficients, parameters, note)


def label_parameters(
    names: Sequence[str], encodings: Sequence[Encoding], variables: Sequence[str], model: Any
) -> tuple[str, ...]:
    """Put the names of data sets and variables in place of their numbers."""
    estimated = [each.name for encoding in encodings for each in encoding.datasets if each.error == "estimated"]

    def resolution(match: re.Match[str]) -> str:
        variable, level = divmod(int(match[1]) - 1, len(model.basis.space.sizes))
        return f"{variables[variable]}, resolution {level + 1}"

    names = [
        re.sub(r"^error variance (\d+)", lambda match: f"error variance: {estimated[int(match[1])]}", x) for x in names
    ]
    if variables:
        names = [re.sub(r"^resolution (\d+)", resolution, name) for name in names]
        names = [re.sub(r"\bvariable (\d+)", lambda match: variables[int(match[1]) - 1], name) for name in names]
    return tuple(names)


def _laid_out(facts: dict[str, str], coefficients: pd.DataFrame, parameters: pd.DataFrame, note: str) -> Summary:
    sections = ["\n".join(f"{name:<16}{value}" for name, value in facts.items())]
    for title, table in (("Trend", coefficients), ("Variance parameters", parameters)):
        if len(table):
            sections.append(table.rename_axis(columns=title).to_string(float_format="{:.5g}".format))
    return Summary("\n\n".join([*sections, textwrap.fill(note, 90)]))


def _family(family: Family) -> str:
    if isinstance(family, BoxCox):
        return f"BoxCox of response / {family.scale:.5g}" + (
            f", power {family.fixed:g}" if family.power is None else ""
        )
    return f"{type(family).__name__}, {family.link.name} link"


def _basis(basis: AbstractBasis, solver: str) -> dict[str, str]:
    levels = {f"  resolution {level}": text for level, text in enumerate(_resolutions(basis), 1)}
    return {"Basis": f"{basis.size:,} functions, {solver} solver"} | levels


def _changes(prior: AbstractPrior) -> list[str]:
    if isinstance(prior, VaryingVariance):
        return ["variance", *_changes(prior.prior)]
    if not isinstance(prior, VaryingRange):
        return []
    return ["range"] * bool(prior.log_stretch.weights.size) + ["a barrier"] * (not prior.linked.array.all())


def _resolutions(basis: AbstractBasis) -> list[str]:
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


def _identification(encoding: Encoding, model: Model | Dynamic, data: Data) -> str:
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
    if identified(data):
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
