"""A simulated survey, and a basis that is quick to fit it with."""

import numpy as np
import pandas as pd

import jaxfrk
from benchmarks.surveys import catches
from jaxfrk import core

XY, BASIS = ("x", "y"), core.Splines.covering([0, 0], [1, 1], 0.25, padding=0)
VESSELS = dict(zip("abcdefghij", np.linspace(-0.9, 0.9, 10), strict=True))


def hauls(n=400, seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"x": rng.random(n), "y": rng.random(n), "w": rng.uniform(-2, 2, n), "u": rng.normal(size=n)})
    table = table.assign(vessel=rng.choice(list(VESSELS), n), year=rng.choice([2001, 2002, 2004, 2005], n))
    table = table.assign(swept=rng.uniform(0.5, 2, n), field=np.sin(4 * table.x) * np.cos(3 * table.y))
    table["effects"] = 0.6 * np.sin(2 * table.w) + table.vessel.map(VESSELS) + 2 * table.u * (table.x - 0.5)
    table["z"] = table.field + table.effects + rng.normal(0, 0.3, n)
    table["catch"] = catches(rng, table.swept * np.exp(table.field), 1.5)
    return table


HAULS, NEW = hauls(), hauls(200, seed=1).assign(w=lambda table: table.w.clip(-1.9, 1.9))


def fit(formula, table=HAULS, **options):
    return jaxfrk.fit(formula, table, XY, **{"basis": BASIS} | options)
