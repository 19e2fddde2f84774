"""Faults that users of spatial tools keep meeting. test_tables.py has those of order, transforms and pickling."""

import subprocess
import sys

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jaxfrk
from jaxfrk import JaxfrkError
from tests.problems import survey

NEW = survey(60, seed=1)
LARGE_GRID = """
import sys
import jaxfrk
grid = jaxfrk.load(sys.argv[1]).predict_grid((1000, 1000))
assert grid["sd"].shape == (1000, 1000) and (grid["sd"] > 0).all()
# On Linux, ru_maxrss would include the parent's own peak.
if sys.platform == "linux":
    peak = next(int(line.split()[1]) for line in open("/proc/self/status") if line.startswith("VmHWM"))
    assert peak < 1.5e6, peak
"""


def test_one_level_an_unseen_level_and_another_order_of_columns(fitted):
    sand = NEW[NEW.soil == "sand"]
    assert_frame_equal(
        fitted.predict(sand[sand.columns[::-1]].astype({"soil": "category"})), fitted.predict(NEW).loc[sand.index]
    )
    with pytest.raises(JaxfrkError, match="'peat'"):
        fitted.predict(NEW.assign(soil="peat"))


@pytest.mark.parametrize(
    ("move", "options"),
    [
        (lambda t: (t.x.round(1), 0 * t.y + (t.y > 0.5)), {}),
        (lambda t: (t.x, 0 * t.y + 3), {}),
        (lambda t: (t.x, 2 * t.x), {"resolution": 0.3}),
        (lambda t: (1000 * t.x, t.y), {}),
        (lambda t: ((10 * t.x + 355) % 360 - 180, 10 * t.y), {"manifold": "sphere"}),
    ],
    ids=["coincident", "on an axis", "on a diagonal", "long and thin", "across the date line"],
)
@pytest.mark.slow
def test_awkward_sites(move, options):
    table, new = (
        each.assign(truth=np.sin(5 * each.x), **dict(zip("xy", move(each), strict=True))) for each in (survey(), NEW)
    )
    table["z"] = table.truth + np.random.default_rng(0).normal(0, 0.1, len(table))
    fit = jaxfrk.fit("z ~ 1", table, ("x", "y"), **options)
    found = fit.predict(new)
    assert (found.sd > 0).all()
    assert np.std(found["mean"] - new.truth) < 0.17
    if options.get("manifold"):
        assert_allclose(fit.predict_grid(10).x[[0, -1]], [175.5, 184.5], atol=0.2)


@pytest.mark.slow
def test_a_log_link_predicts_nothing_negative():
    table = survey().assign(z=lambda t: np.random.default_rng(0).gamma(0.7, np.exp(9 * t.x - 9)))
    fit = jaxfrk.fit("z ~ 1", table, "x", family="gamma", resolution=0.05)
    for target in ("mean", "observation"):
        assert (fit.predict(NEW, target, level=0.999) > 0).all(axis=None)


@pytest.mark.slow
def test_a_fit_goes_to_another_process_with_joblib(fitted):
    (found,) = joblib.Parallel(2, "loky")([joblib.delayed(fitted.predict)(NEW)])
    assert_frame_equal(found, fitted.predict(NEW))


@pytest.mark.slow
def test_a_million_cells_take_little_memory(tmp_path):
    jaxfrk.fit("z ~ x", survey(), ("x", "y")).save(tmp_path / "model")
    subprocess.run([sys.executable, "-c", LARGE_GRID, tmp_path / "model"], check=True)
