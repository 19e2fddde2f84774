import os
import re
import subprocess
import sys

import matplotlib.image
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from typer.testing import CliRunner

from jaxfrk import JaxfrkError
from jaxfrk.cli.app import app, spread_coords
from jaxfrk.files import check_writable
from tests.problems import survey

NEW = survey(40, seed=1)
FIT = ["--formula", "z ~ depth + soil", "--coords", "x", "y"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, fitted):
    monkeypatch.chdir(tmp_path)
    survey().to_csv("train.csv.gz", index=False)
    NEW.to_csv("new.csv", index=False)
    fitted.save("saved")
    return tmp_path


def in_new_process(*arguments):
    return subprocess.run([sys.executable, "-m", "jaxfrk", *arguments], capture_output=True, text=True, check=False)


def here(*arguments):
    return CliRunner().invoke(app, spread_coords(list(arguments)), catch_exceptions=False)


@pytest.mark.slow
def test_a_saved_model_predicts_the_same_numbers_in_a_new_process(fitted):
    done = in_new_process("predict", "saved", "new.csv", "--target", "observation", "--out", "p.csv", "--quiet")
    assert (done.returncode, done.stderr) == (0, "")
    assert_frame_equal(pd.read_csv("p.csv"), NEW[["x", "y"]].join(fitted.predict(NEW, "observation")), check_exact=True)


def test_fit_gives_what_python_gives(fitted):
    done = in_new_process("fit", *FIT, "train.csv.gz", "--out", "model")
    assert done.returncode == 0
    assert fitted.summary() in done.stdout
    assert "log-likelihood" in done.stderr
    assert here("predict", "model", "new.csv", "--out", "p.csv.gz").exit_code == 0
    assert_frame_equal(pd.read_csv("p.csv.gz").iloc[:, 2:], fitted.predict(NEW), rtol=1e-9)


def test_a_warning_is_one_line_and_every_row_stays():
    NEW.assign(depth=NEW.depth.mask(NEW.index == 2)).to_csv("gaps.csv", index=False)
    result = here("predict", "saved", "gaps.csv", "--out", "p.csv", "--quiet")
    assert re.fullmatch(r"Warning: 1 of 40 rows has a missing value in 'depth' \(line 4\).*\n", result.stderr)
    assert pd.read_csv("p.csv")["mean"].isna().tolist() == [row == 2 for row in range(40)]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "absent.csv", *FIT], "Cannot read absent.csv: No such file"),
        (["fit", "empty.csv", *FIT], "Cannot read empty.csv"),
        (["fit", "ragged.csv", *FIT], "Cannot read ragged.csv"),
        (["fit", "cut.csv.gz", *FIT], "Cannot read cut.csv.gz"),
        (["fit", "saved", *FIT], "Cannot read saved"),
        (["fit", "new.csv", *FIT, "w"], "no column 'w'"),
        (["fit", "new.csv", *FIT, "--resolution", "10000"], "--resolution"),
        (["fit", "new.csv", *FIT, "--out", "absent/model"], "does not exist"),
        (["fit", "new.csv", *FIT, "--out", "new.csv"], "overwrite the input"),
        (["predict", "absent", "new.csv", "--out", "p.csv"], "Cannot open the model file"),
        (["predict", "new.csv", "train.csv.gz", "--out", "p.csv"], "not a jaxfrk model"),
        (["predict", "saved", "new.csv", "--out", "p.csv", "--target", "mode"], "'observation'"),
        (["demo", "--out", "map.txt"], ".png"),
    ],
)
def test_an_error_is_one_message_and_writes_nothing(folder, arguments, message):
    (folder / "empty.csv").touch()
    (folder / "ragged.csv").write_text("x,y,z\n1,2,3,4\n5,6,7,8\n")
    (folder / "cut.csv.gz").write_bytes((folder / "train.csv.gz").read_bytes()[:900])
    before = {path: path.read_bytes() for path in folder.iterdir()}
    result = here(*arguments)
    assert result.exit_code == 1
    assert re.fullmatch(rf"Error: .*{re.escape(message)}.*\n", result.stderr)
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_output_to_a_device_needs_no_writable_folder(monkeypatch):
    monkeypatch.setattr(os, "access", lambda *_, **__: False)
    check_writable(os.devnull)
    with pytest.raises(JaxfrkError, match="read-only"):
        check_writable("p.csv")


@pytest.mark.slow
def test_the_demo_scores_and_draws():
    result = here("demo", "--resolution", "0.4", "--out", "map.png")
    assert 0.85 < float(re.search(r"intervals ([\d.]+\d)", result.stdout)[1]) < 0.99
    assert float(re.search(r"RMSE ([\d.]+)", result.stdout)[1]) < 60  # the elevations' own sd is 162
    assert np.std(matplotlib.image.imread("map.png")) > 0.1


def test_constants_spacings_and_several_columns_are_flags(fitted):
    flags = ["--spacing", "0.5x0.25", "--bounds", "0,0,1,1", "--constant", "depth=2", "--constant", "soil=sand"]
    assert here("predict", "saved", *flags, "--block", "cell", "--out", "p.csv").exit_code == 0
    found = pd.read_csv("p.csv")
    assert len(found) == 8
    expected = fitted.predict(found[["x", "y"]].assign(depth=2, soil="sand"), block=(0.5, 0.25))
    assert_frame_equal(found[expected.columns], expected)
    NEW.assign(north=NEW.y > 0.5).to_csv("cells.csv", index=False)
    totals = here("total", "saved", "cells.csv", "--area", "1", "--by", "soil", "--by", "north", "--plot", "t.png")
    assert len(totals.output.splitlines()) == 2 + 6


def test_models_are_cross_validated_and_compared():
    done = here("fit", "train.csv.gz", *FIT, "--basis", "none", "--neighbours", "0", "--folds", "2", "--out", "flat")
    assert re.search(r"Cross-validation\nRMSE +0\.[45]", done.output)
    assert [line.split()[0] for line in here("compare", "flat", "saved").output.splitlines()[1:]] == ["saved", "flat"]
