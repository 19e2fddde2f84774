"""A fit as text."""

import math
import textwrap

import pandas as pd

from jaxfrk.basis.splines import Splines
from jaxfrk.models.data import Data
from jaxfrk.models.model import Model
from jaxfrk.tables.encoding import Encoding


class Summary(str):
    """Text that shows as itself at a prompt."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str(self)


def summarise(
    encoding: Encoding,
    model: Model,
    data: Data,
    outcome: dict[str, str],
    coefficients: pd.DataFrame,
    parameters: pd.DataFrame,
) -> Summary:
    """Lay out the facts, the tables and what the data could identify."""
    facts = {
        "Formula": encoding.formula,
        "Data": f"{len(data.response):,} rows at {len(data.coords):,} sites in ({', '.join(encoding.coords)})",
        "Basis": f"{model.basis.size:,} functions, {model.solver} solver",
    }
    if isinstance(model.basis, Splines):
        for level, grid in enumerate(model.basis.grids, 1):
            cell = " x ".join(f"{width * grid.stride:.4g}" for width in model.basis.spacing)
            near = "" if grid.kept is None else ", near the sites only"
            facts[f"  resolution {level}"] = f"{grid.size:,} on cells of {cell}{near}"
    sections = ["\n".join(f"{name:<16}{value}" for name, value in (facts | outcome).items())]
    for title, table in (("Trend", coefficients), ("Variance parameters", parameters)):
        if len(table):
            sections.append(table.rename_axis(columns=title).to_string(float_format="{:.5g}".format))
    return Summary("\n\n".join([*sections, textwrap.fill(_identification(encoding, model, data), 90)]))


def _identification(encoding: Encoding, model: Model, data: Data) -> str:
    if encoding.std is not None:
        return f"The measurement error is known, from column {encoding.std!r}."
    if data.site is not None:
        return f"The error variance is estimated from {len(data.response) - len(data.coords):,} repeated measurements."
    fine_scale = 0 if model.noise.log_fine_scale is None else math.exp(model.noise.log_fine_scale)
    return (
        "Without `std` or repeated sites, only the sum of the fine-scale and the error variance is identified."
        f" Judging by the roughness of the field, {fine_scale:.3g} of it is counted as part of the process."
        " Target 'mean' relies on that division; target 'observation' does not."
    )
