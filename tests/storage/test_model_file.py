import dataclasses
import hashlib
import json
import re
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jaxfrk
from jaxfrk import JaxfrkError, core
from jaxfrk.encoding.places import Reference
from jaxfrk.storage import model_file, schema
from jaxfrk.storage.records import from_json, to_json
from jaxfrk.storage.schema import VERSION
from tests.problems import survey

FORMATS = Path(__file__).parents[1] / "formats"
NEW = survey(40, seed=1)


@pytest.fixture
def saved(fitted, tmp_path):
    fitted.save(tmp_path / "model")
    return tmp_path / "model"


def rewrite(path, change, reseal=False):
    with zipfile.ZipFile(path) as archive:
        members, seal = {name: archive.read(name) for name in archive.namelist()}, archive.comment
    members["model.json"] = change(members["model.json"].decode())
    with zipfile.ZipFile(path, "w") as archive:
        archive.comment = hashlib.sha256(members["model.json"].encode()).hexdigest().encode() if reseal else seal
        for name, content in members.items():
            archive.writestr(name, content)


def test_a_loaded_fit_is_the_same_fit(fitted, saved):
    loaded = jaxfrk.load(saved)
    assert_frame_equal(loaded.predict(NEW), fitted.predict(NEW), check_exact=True)
    assert_frame_equal(loaded.simulate(NEW, 2), fitted.simulate(NEW, 2), check_exact=True)
    assert loaded.summary() == fitted.summary()
    loaded.save(saved.with_name("again"))
    assert saved.with_name("again").read_bytes() == saved.read_bytes()


def test_every_format_version_has_a_file():
    versions = {json.loads(zipfile.ZipFile(path).read("model.json"))["version"] for path in FORMATS.glob("*.jaxfrk")}
    assert versions == set(range(1, VERSION + 1))


@pytest.mark.parametrize(
    "path",  # the plain file of each version is quick
    [pytest.param(x, marks=pytest.mark.slow) if "-" in x.stem else x for x in sorted(FORMATS.glob("*.jaxfrk"))],
    ids=lambda path: path.stem,
)
def test_a_kept_file_still_opens(path):
    loaded, expected = jaxfrk.load(path), pd.read_csv(path.with_suffix(".csv"))
    if path.stem == "v1-areal":  # its release widened this sd beyond that of the draws
        assert_allclose(loaded.predict(expected)["mean"], expected["mean"], rtol=1e-7)
        assert_allclose(loaded.predict(expected).sd, loaded.simulate(expected, 4000).std(axis=1), rtol=0.1)
    else:
        assert_allclose(loaded.predict(expected).iloc[:, :2], expected[["mean", "sd"]], rtol=1e-7)
    assert loaded.formula.split(";")[0] in loaded.summary()


def test_any_damage_is_detected_or_harmless(fitted, saved):
    content, expected, refused = saved.read_bytes(), fitted.predict(NEW), 0
    places = np.r_[np.random.default_rng(0).integers(len(content), size=60), 0:60:3, -1500:0:15]
    for place in places:
        flipped = bytearray(content)
        flipped[place] ^= 0x14
        saved.write_bytes(flipped)
        try:
            loaded = jaxfrk.load(saved)
        except JaxfrkError:
            refused += 1
        else:
            assert_frame_equal(loaded.predict(NEW), expected, check_exact=True)
    assert refused > len(places) / 2


@pytest.mark.parametrize("length", [0, 10, 5000, -1])
def test_a_truncated_file_is_refused(saved, length):
    saved.write_bytes(saved.read_bytes()[:length])
    with pytest.raises(JaxfrkError, match="damaged"):
        jaxfrk.load(saved)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (f'"version": {VERSION}', '"version": 99', "Upgrade jaxfrk"),
        ('"format": "jaxfrk"', '"format": "other"', "not a jaxfrk model"),
        ('"Scales"', '"Popen"', "damaged"),
        ("arrays/0.npy", "arrays/1.npy", "damaged.*one row per site"),
        ('{"tuple": ["x", "y"]}', '{"tuple": ["x"]}', "do not match"),
        ("z ~ depth + soil", "z ~ print('hello')", "not allowed"),
        ('"seed": 0', '"seed": 1', "changed after it was saved"),
    ],
)
def test_an_altered_description_is_refused(saved, old, new, message):
    rewrite(saved, lambda text: text.replace(old, new), reseal="seed" not in old)
    with pytest.raises(JaxfrkError, match=message):
        jaxfrk.load(saved)


@pytest.mark.slow
def test_any_description_is_a_fit_or_a_clear_error(saved):
    content, rng, outcomes = saved.read_bytes(), np.random.default_rng(0), set()
    values = 'null -1 0 10000000000000 1e999 "x" [] {} {"tuple":[]} {"array":"model.json"}'.split()

    def mutated(text):
        found = list(re.finditer(r'\{"array": "[^"]*"\}|"[^"]*"(?=[],}])|(?<=[ \[])(-?[\d.]+|null|true|false)', text))
        chosen = found[rng.integers(len(found))]
        return text[: chosen.start()] + values[rng.integers(len(values))] + text[chosen.end() :]

    for _ in range(600):
        saved.write_bytes(content)
        rewrite(saved, mutated, reseal=True)
        try:
            outcomes.add(type(jaxfrk.load(saved)))
        except JaxfrkError:
            outcomes.add(JaxfrkError)
    assert outcomes == {jaxfrk.Fit, JaxfrkError}


def test_a_file_that_unpacks_too_large_is_refused_unread(saved, monkeypatch):
    monkeypatch.setattr(model_file, "_MOST_BYTES", 1000)
    monkeypatch.setattr(zipfile.ZipFile, "open", None)
    with pytest.raises(JaxfrkError, match="unpacks to"):
        jaxfrk.load(saved)


def test_a_failed_save_keeps_the_old_file(fitted, saved, monkeypatch):
    def full_disk(*_, **__):
        raise OSError(28, "No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(np.lib.format, "write_array", full_disk)
    with pytest.raises(JaxfrkError, match="No space left"):
        fitted.save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


def test_every_listed_record_has_its_keys():
    for kind in schema._RECORDS:
        assert schema.kind_of(schema.class_of(kind))[0] == kind


def test_renaming_a_field_changes_no_file(monkeypatch):
    old = Reference("EPSG:4326", True)
    written = to_json(old, {})
    renamed = dataclasses.make_dataclass("Reference", ["label", "geographic"])
    renamed.__module__ = Reference.__module__
    monkeypatch.setattr(f"{Reference.__module__}.Reference", renamed)
    monkeypatch.setattr("jaxfrk.storage.records.class_of", schema.class_of.__wrapped__)
    assert from_json(written, None, VERSION) == renamed("EPSG:4326", True)
    assert to_json(renamed("EPSG:4326", True), {}) == written


def test_a_new_piece_is_saved_with_no_edit_elsewhere(monkeypatch):
    class Fresh(core.Poisson):
        rate: float

    with pytest.raises(JaxfrkError, match="cannot hold a Fresh"):
        to_json(Fresh(2.0), {})
    own = type("Fresh", (Fresh,), {"__module__": "jaxfrk.families.poisson"})
    monkeypatch.setattr("jaxfrk.families.poisson.Fresh", own, raising=False)
    loaded = from_json(to_json(own(2.0), {}), None, VERSION)
    assert (type(loaded), loaded.rate) == (own, 2.0)


@pytest.mark.parametrize(
    "kind",
    [
        "os.system",
        "cli.app.main",
        "basis.grid.Grid",
        "basis.splines.np",
        "basis.abstract.AbstractBasis",
        "basis.__init__.x",
        "basis.absent.X",
        "",
    ],
)
def test_only_the_packages_own_pieces_are_built(saved, kind):
    rewrite(saved, lambda text: text.replace('"Empty"', f'"{kind}"'), reseal=True)
    with pytest.raises(JaxfrkError, match="damaged"):
        jaxfrk.load(saved)


def test_an_old_file_shows_the_response_that_it_was_really_fitted_to():
    loaded = jaxfrk.load(FORMATS / "v3-smooth.jaxfrk")  # saved as "z - 273.15 ~ s(depth) + soil"
    assert loaded.formula == "z ~ s(depth) + soil"
    assert loaded.score(NEW).RMSE < 0.3
