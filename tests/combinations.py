"""Writes docs/combinations.md, by asking `jaxfrk.fit` for every pair of options: python -m tests.combinations"""

import importlib
import itertools
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import shapely

import jaxfrk
from jaxfrk import core, warping

PAGE = Path(__file__).parents[1] / "docs" / "combinations.md"
INTRODUCTION = """# What combines

Most options of `fit` work together. To look up a pair, find one of them in the rows, and the letter of the other in the
columns. The diagonal has each option alone.

**N** means that the fit uses [neighbours](neighbours.md), and **B** that it uses [a basis](model.md). A number
means that the pair is refused, with the message of that number below the table. For example, row n and column j say
that polygons do not work with a `kernel`. `python -m tests.combinations` writes this page, by trying every pair.
"""
# Each option's letter, its name, its guide, and the arguments of `fit`. The key `term` is added to the formula.
OPTIONS = {
    "a": ("a family", "guides/families.md", {"family": "gamma"}),
    "b": ("censored values", "guides/surveys.md#detection-limits", {"censored": "below"}),
    "c": ("`std`", "guides/predictions.md#the-process-and-the-nugget", {"std": "std"}),
    "d": ("`time`", "guides/time.md", {"time": "t"}),
    "e": ("fields of periods", "guides/surveys.md#a-field-for-each-period", {"time": "t", "dynamics": "ar1"}),
    "f": ("several variables", "guides/variables.md", {"responses": ["u", "v"]}),
    "g": ("several data sets", "guides/support.md", {"halves": True}),
    "h": ("effects", "guides/formulas.md#effects", {"term": "s(w) + (1 | level)"}),
    "i": ("the sphere", "guides/support.md#the-sphere", {"manifold": "sphere"}),
    "j": ("`kernel`", "guides/kernels.md", {"kernel": "matern32"}),
    "k": ("`warp`", "guides/nonstationary.md#warping", {"warp": [warping.Affine(2)]}),
    "l": ("`varying`", "guides/nonstationary.md#variance-and-range", {"varying": "variance"}),
    "m": ("NUTS", "guides/families.md#the-full-posterior", {"method": core.NUTS(1, 20, 20)}),
    "n": ("polygons", "guides/support.md", {"polygons": True}),
    "o": ("`barrier`", "guides/nonstationary.md#barriers", {"barrier": shapely.box(4.5, 0, 5, 5)}),
    "p": ("`basis`", "catalogue.md", {"basis": "bisquare"}),
}


class PosedError(Exception):
    """Stops a fit once its model is chosen."""


def arguments(*letters):
    """Return those of a small fit that has these options."""
    options = {name: value for letter in letters for name, value in OPTIONS[letter][2].items()}
    rng = np.random.default_rng(0)
    table = pd.DataFrame(10 * rng.random((120, 3)), columns=["x", "y", "w"])
    field = np.sin(table.x / 2) + np.cos(table.y / 3)
    table = table.assign(t=np.arange(120) % 4, level=rng.choice(list("abcde"), 120), std=rng.uniform(0.2, 0.4, 120))
    table = table.assign(**{name: 5 + field + rng.normal(0, 0.3, 120) for name in "uv"}, below=rng.random(120) < 0.1)
    formulas = [f"{name} ~ {options.get('term', 1)}" for name in options.get("responses", "u")]
    coords = None if options.get("polygons") else ("x", "y")
    if coords is None:
        table["geometry"] = shapely.box(table.x - 0.5, table.y - 0.5, table.x + 0.5, table.y + 0.5)
    data = {"first": table[:60], "second": table[60:]} if options.get("halves") else table
    given = {name: x for name, x in options.items() if name not in ("term", "responses", "polygons", "halves")}
    if len(formulas) > 1 and options.get("halves"):
        data = {"u": data, "v": table}
    return {"formula": formulas if len(formulas) > 1 else formulas[0], "data": data, "coords": coords} | given


def outcome(*letters):
    """Return the letter of the engine, or the error's message."""

    def stop(problem, *_):
        raise PosedError("N" if isinstance(problem.model, core.Vecchia) else "B")

    with mock.patch.object(importlib.import_module("jaxfrk.api.fit"), "solve", stop), warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxfrk.JaxfrkWarning)
        try:
            jaxfrk.fit(**arguments(*letters))
        except (PosedError, jaxfrk.JaxfrkError) as error:
            return str(error)
    raise AssertionError("The fit was not stopped.")


def page():
    found = {pair: outcome(*pair) for pair in itertools.combinations_with_replacement(OPTIONS, 2)}
    lines, reasons = ["| | " + " | ".join(OPTIONS) + " |", "|---" * (len(OPTIONS) + 1) + "|"], {}
    for row, (name, guide, _) in OPTIONS.items():
        cells = [found.get((column, row), "") for column in OPTIONS]
        cells = [x if len(x) < 2 else str(reasons.setdefault(x, len(reasons) + 1)) for x in cells]
        lines.append(f"| {row}. [{name}]({guide}) | " + " | ".join(cells) + " |")
    return "\n".join([INTRODUCTION, *lines, "", *(f"{number}. {reason}" for reason, number in reasons.items()), ""])


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
