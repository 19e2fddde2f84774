import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from typer.testing import CliRunner

import jaxfrk
from jaxfrk import JaxfrkError, JaxfrkWarning, core
from jaxfrk.cli.app import app
from jaxfrk.encoding import streams
from jaxfrk.io.writing import write_chunks
from jaxfrk.results import grids
from tests import oracle
from tests.problems import problem, survey

pytestmark = pytest.mark.slow
FORMULA, COORDS, NEW = "z ~ depth + soil", ("x", "y"), survey(40, seed=1)


@pytest.fixture(autouse=True)
def short_chunks(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(streams, "_CHUNK", 50)
    monkeypatch.setattr("jaxfrk.fitting.streams._CHUNKS_PER_CHECKPOINT", 2)


def test_sums_of_chunks_stand_for_the_rows():
    model, data = problem("plane", "sparse")
    data = dataclasses.replace(data, std=np.linspace(0.5, 2, 90))
    summed = core.sum_chunks(model, (jax.tree.map(lambda x, k=k: x[k : k + 40], data) for k in (0, 40, 80)))
    other = core.Model(model.basis, model.prior, core.Noise(error=0.3), [0.2, 0.7], solver="sparse")
    assert_allclose(core.log_likelihood(other, summed), oracle.log_likelihood(other, data), rtol=1e-10)
    assert_allclose(core.estimate(other, summed).values, core.estimate(other, data).values, rtol=1e-7)
    with pytest.raises(ValueError, match="no fine-scale variance"):
        core.sum_chunks(*problem("volume, repeats", "dense")[:1], [data])


@pytest.mark.parametrize("name", ["train.csv.gz", "train.parquet"])
def test_a_long_file_is_streamed_to_the_same_fit(on_lattice, name, monkeypatch):
    write_chunks([survey()[:70], survey()[70:]], name)
    monkeypatch.setattr(streams, "LARGE", 100)
    jaxfrk.fit(FORMULA, name, COORDS).save("model")
    streamed = jaxfrk.load("model")
    assert "120 rows from a stream" in streamed.summary()
    assert streamed.log_likelihood == pytest.approx(on_lattice.log_likelihood, rel=1e-9)
    assert_frame_equal(streamed.predict(NEW), on_lattice.predict(NEW), rtol=1e-7)


def test_every_row_counts_although_the_sample_is_small(monkeypatch):
    monkeypatch.setattr(streams, "_SAMPLE", 100)
    table = survey(600).assign(soil=lambda table: table.soil.mask(table.index == 555, "peat"))
    streamed = jaxfrk.fit(FORMULA, lambda: (table[k : k + 250] for k in (0, 250, 500)), COORDS)
    assert len(streamed.data.response) < 120
    assert "peat" in streamed.levels["soil"]
    covariates = streamed._rows(table, "mean", None, 0).covariates
    whole = core.Data(table[["x", "y"]].to_numpy(), table.z.to_numpy(), covariates)
    assert_allclose(streamed.log_likelihood, oracle.log_likelihood(streamed.model, whole), rtol=1e-9)
    # A region needs a new factorisation, which must come from the sums and not from the sample.
    region = pd.DataFrame({"geometry": [shapely.box(0.2, 0.2, 0.6, 0.7)], "depth": 2.0, "soil": "clay"})
    found = streamed.predict(region, "observation")
    assert_frame_equal(
        found, jaxfrk.Fit(dataclasses.replace(streamed._stored, data=whole)).predict(region, "observation"), rtol=1e-7
    )


def test_known_errors():
    table = survey().assign(error=np.linspace(0.05, 0.25, 120))
    whole, streamed = (
        jaxfrk.fit(FORMULA, table, COORDS, std="error", neighbours=0, stream=stream) for stream in (False, True)
    )
    assert_allclose(streamed.log_likelihood, oracle.log_likelihood(streamed.model, whole.data), rtol=1e-9)
    assert_frame_equal(streamed.predict(NEW), whole.predict(NEW), rtol=0.05)


@pytest.mark.filterwarnings("ignore:A value is missing")
@pytest.mark.parametrize(
    ("formula", "column", "value", "message"),
    [
        (FORMULA, "z", "oops", "'oops' in line 112"),
        (FORMULA, "x", "inf", "infinite in line 112"),
        ("np.log(z) ~ 1", "z", "-1", "undefined in line 112"),
        ("z ~ depth", "depth", "deep", "'deep' in line 112"),
        (FORMULA, "soil", "a,b", "line 112"),
    ],
)
def test_a_bad_row_is_reported_by_its_line(formula, column, value, message, tmp_path):
    table = survey().astype(object)
    table.loc[109, column] = value
    lines = table.to_csv(index=False).replace('"', "").splitlines()
    (tmp_path / "bad.csv").write_text("\n".join([*lines[:20], "", *lines[20:]]))
    with pytest.raises(JaxfrkError, match=message):
        jaxfrk.fit(formula, "bad.csv", COORDS, stream=True)


def test_missing_values_are_counted_once():
    table = survey(122).assign(depth=lambda table: table.depth.mask(table.index.isin([7, 101])))
    with pytest.warns(JaxfrkWarning, match=r"'depth' in 2 of 122 rows \(first in rows 7, 101\)") as caught:
        assert "120 rows" in jaxfrk.fit(FORMULA, table, COORDS, stream=True).summary()
    assert len(caught) == 1


def test_what_a_stream_cannot_do():
    once = iter([survey()])
    for data, options, message in [
        (once, {}, "read twice"),
        (lambda: once, {}, "second pass"),
        (survey, {"family": "poisson"}, "a family other than"),
        (survey, {"by": "soil"}, "`by`"),
    ]:
        with pytest.raises(JaxfrkError, match=message):
            jaxfrk.fit(FORMULA, data, COORDS, **options)


@pytest.mark.parametrize("out", ["p.csv.gz", "p.parquet"])
def test_predictions_are_streamed_out(fitted, out, monkeypatch):
    monkeypatch.setattr(grids, "CHUNK", 16)
    fitted.save("model")
    NEW.to_csv("new.csv", index=False)
    result = CliRunner().invoke(app, ["predict", "model", "new.csv", "--out", out], catch_exceptions=False)
    assert "Predicted 32 rows" in result.stderr
    found = pd.read_parquet(out) if out.endswith("parquet") else pd.read_csv(out)
    assert_frame_equal(found, NEW[["x", "y"]].join(fitted.predict(NEW)), rtol=1e-9)
