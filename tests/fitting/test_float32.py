import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jaxfrk
from jaxfrk import JaxfrkError, JaxfrkWarning
from tests.problems import survey

NEW = survey(50, seed=1)


@pytest.mark.parametrize(
    ("solver", "options"),
    [
        ("dense", {"method": "em"}),
        ("sparse", {"resolution": 2}),
        ("dense", {"std": 0.1, "stream": True}),
        ("dense", {"family": "poisson", "resolution": 0.4}),
    ],
)
@pytest.mark.slow
def test_it_agrees_with_float64(solver, options, tmp_path):
    table = survey(150)
    table = table.assign(z=np.random.default_rng(0).poisson(np.exp(table.truth - 5))) if "family" in options else table
    wide, narrow = (jaxfrk.fit("z ~ depth", table, ("x", "y"), dtype=x, **options) for x in (np.float64, "float32"))
    assert (narrow.model.solver, narrow._stored.estimate.posterior.mean.dtype) == (solver, np.float32)
    expected, found = wide.predict(NEW), narrow.predict(NEW)
    assert_allclose(found.sub(expected).div(expected.sd, axis=0), 0, atol=0.05)
    narrow.save(tmp_path / "model")
    assert_frame_equal(jaxfrk.load(tmp_path / "model").predict(NEW), found, check_exact=True)
    assert narrow.simulate(NEW, 2, "observation").notna().all(axis=None)


@pytest.mark.slow
def test_groups_in_float32():
    table = pd.concat([survey(120, seed=k).assign(area=k) for k in range(2)])
    fits = jaxfrk.fit("z ~ depth + soil", table, ("x", "y"), by="area", dtype="float32")
    assert fits[1]._stored.estimate.posterior.mean.dtype == np.float32
    assert np.std(fits.predict(table)["mean"] - table.truth) < 0.15


@pytest.mark.parametrize(("unit", "offset"), [(1, 1e8), (1e-12, 0), (1e9, 0)])
@pytest.mark.slow
def test_utm_coordinates_and_any_usual_units_give_the_map_of_float64(unit, offset):
    table, new = (
        each.eval(f"x = 5e5 + 30 * x\ny = 5e6 + 30 * y\nz = {offset} + {unit} * z") for each in (survey(), NEW)
    )
    wide, narrow = (jaxfrk.fit("z ~ depth + soil", table, ("x", "y"), dtype=x) for x in ("float64", "float32"))
    expected = wide.predict(new)
    assert narrow.converged
    assert_allclose(narrow.predict(new).sub(expected).div(expected.sd, axis=0), 0, atol=0.01)
    assert_allclose(narrow.residuals().residual, wide.residuals().residual, atol=0.01)
    assert_allclose(narrow.simulate(new, 400).std(axis=1).div(expected.sd).mean(), 1, atol=0.05)


def test_a_field_too_smooth_for_float32_names_float64():
    table = survey().eval("z = sin(3 * x) * cos(2 * y) + depth")
    with pytest.warns(JaxfrkWarning) as caught:
        jaxfrk.fit("z ~ depth + soil", table, ("x", "y"), dtype="float32")
    assert any("too smooth" in str(each.message) and "float64" in str(each.message) for each in caught)


def test_what_float32_would_round_away_is_refused():
    with pytest.raises(JaxfrkError, match="a coordinate is too large"):
        jaxfrk.fit("z ~ 1", survey().eval("x = x + 1e6"), ("x", "y"), dtype="float32", neighbours=0)
    with pytest.raises(JaxfrkError, match="Change its units, or use float64"):
        jaxfrk.fit("z ~ 1", survey().eval("z = z * 1e15"), ("x", "y"), dtype="float32")
    with pytest.raises(JaxfrkError, match="A sampler needs float64"):
        jaxfrk.fit("z ~ 1", survey(), ("x", "y"), dtype="float32", method="nuts")
