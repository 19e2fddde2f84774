import dataclasses
import pickle
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from typer.testing import CliRunner

import jaxfrk
from jaxfrk import JaxfrkError, JaxfrkWarning, core
from jaxfrk.cli.app import app, spread_coords
from jaxfrk.inference.batches import Member, estimate_each
from tests import oracle
from tests.engines.test_laplace import case
from tests.problems import problem, survey

pytestmark = pytest.mark.slow
FORMULA, COORDS = "z ~ depth + soil", ("x", "y")
PARTS = {"north": survey(), "south": survey(112, seed=2), "west": survey(125, seed=3)}
TABLE = pd.concat([part.assign(area=name) for name, part in PARTS.items()], ignore_index=True)
NEW = survey(30, seed=1).assign(area=np.resize(list(PARTS), 30))


@pytest.fixture(scope="module")
def grouped():
    return jaxfrk.fit(FORMULA, TABLE, COORDS, by="area")


@pytest.mark.parametrize("kind", ["plane", "line, known error", "volume, repeats"])
def test_padding_changes_no_likelihood(kind):
    model, data = problem(kind, "dense")
    assert_allclose(core.log_likelihood(model, data.padded(200)), oracle.log_likelihood(model, data), rtol=1e-10)


@pytest.mark.parametrize(
    ("build", "method"),
    [
        (lambda seed: problem("plane", "sparse", seed, n=70 + 9 * seed), core.MLE()),
        (lambda seed: problem("volume, repeats", "dense", seed, n=50 + 9 * seed), core.EM()),
        (lambda seed: case("negative binomial", seed), core.MLE()),
    ],
    ids=["MLE", "EM", "Laplace"],
)
def test_padded_members_under_vmap_equal_single_fits(build, method):
    problems = list(map(build, range(3)))
    found = dict(estimate_each(Member(k, *each, method, 4) for k, each in enumerate(problems)))
    single = core.estimate(*problems[1], method)
    assert sorted(found) == [0, 1, 2]
    assert (found[1].status, found[1].steps) == (single.status, single.steps)
    for ours, theirs in zip(*(jax.tree.leaves(each) for each in (found[1], single)), strict=True):
        # An M-step compares values near their maximum, where rounding decides the last half of the digits.
        rtol, atol = (1e-5, 1e-6) if isinstance(method, core.EM) else (1e-6, 1e-8)
        assert_allclose(ours, theirs, rtol=rtol, atol=atol)


def test_responses_on_the_same_sites_and_a_member_that_fails_alone():
    model, data = problem("plane", "dense")
    responses = [data.response, data.response[::-1], data.response * np.nan]
    members = [Member(k, model, dataclasses.replace(data, response=z), core.MLE(), 4) for k, z in enumerate(responses)]
    found = dict(estimate_each(members))
    assert [found[k].status for k in range(3)] == [core.Status.CONVERGED] * 2 + [core.Status.NOT_FINITE]
    assert_allclose(found[1].values, core.estimate(model, members[1].data).values, rtol=1e-7)


def test_each_group_gets_the_fit_that_it_gets_alone(grouped, fitted):
    assert list(grouped) == list(PARTS)
    assert grouped.converged
    assert grouped.status.rows.tolist() == list(map(len, PARTS.values()))
    assert_frame_equal(grouped.parameters.loc["north"], fitted.parameters, rtol=1e-7)
    assert_frame_equal(grouped.coefficients.loc["north"], fitted.coefficients, rtol=1e-7)
    north = NEW.area == "north"
    assert_frame_equal(grouped.predict(NEW, "observation")[north], fitted.predict(NEW[north], "observation"), rtol=1e-7)
    assert grouped.simulate(NEW, 2).notna().all(axis=None)


def test_counts_by_group():
    table = TABLE.assign(z=np.random.default_rng(0).poisson(np.exp(TABLE.truth - 5)))
    options = {"family": "poisson", "resolution": 0.3}
    together = jaxfrk.fit("z ~ 1", table, "x", by="area", **options)
    alone = jaxfrk.fit("z ~ 1", table[:120], "x", **options)
    new = table[:5]  # at sites of the data, where ξ matters
    assert_frame_equal(together.predict(new), alone.predict(new), rtol=1e-6)


def test_bad_groups_are_named_and_the_others_stand(grouped):
    bad = [survey(3).assign(area="tiny"), survey(50).assign(area="flat", depth=1.0)]
    with pytest.warns(JaxfrkWarning, match="no fit for 2 groups: 'tiny', 'flat'.*Too few rows"):
        found = jaxfrk.fit(FORMULA, pd.concat([*bad, TABLE]), COORDS, by="area")
    assert not found.converged
    assert "collinear" in found.status.problem["flat"]
    assert "Group 'flat'" in found.summary()
    with pytest.raises(KeyError, match="Too few rows"):
        found["tiny"]
    new = NEW.assign(area=["tiny", "east", None, *NEW.area[3:]])
    with pytest.warns(JaxfrkWarning, match="no fit for 'tiny', 'east'"):
        predicted = found.predict(new)
    assert predicted[:3].isna().all(axis=None)
    assert_frame_equal(predicted[3:], grouped.predict(NEW)[3:])


def test_problems_name_their_group():
    table = TABLE.assign(z=TABLE.z.mask(TABLE.index == 130), area=TABLE.area.mask(TABLE.index == 300))
    with pytest.warns(JaxfrkWarning) as caught:
        found = jaxfrk.fit(FORMULA, table, COORDS, by="area")
    assert "no value in row 300" in str(caught[0].message)
    assert str(caught[1].message).startswith("Group 'south': 1 of 112 rows")
    with pytest.raises(JaxfrkError, match=r"Group 'north': .*'peat'"):
        found.predict(NEW.assign(soil="peat"))
    with pytest.raises(JaxfrkError, match=r"No group can be fitted.*no column 'height'"):
        jaxfrk.fit("z ~ height", TABLE, COORDS, by="area")


def test_groups_are_saved_and_pickled(grouped, tmp_path):
    grouped.save(tmp_path / "model")
    for again in (jaxfrk.load(tmp_path / "model"), pickle.loads(pickle.dumps(grouped))):
        assert_frame_equal(again.predict(NEW), grouped.predict(NEW), check_exact=True)
        assert again.summary() == grouped.summary()


def test_by_on_the_command_line_with_numbers_for_names(grouped, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    numbers = dict(zip(PARTS, [1, 2, 3], strict=True))
    TABLE.assign(area=TABLE.area.map(numbers)).to_csv("train.csv", index=False)
    NEW.assign(area=NEW.area.map(numbers) * 1.0).to_csv("new.csv", index=False)
    for arguments in (
        ["fit", "train.csv", "--formula", FORMULA, "--coords", *COORDS, "--by", "area"],
        ["predict", "model.jaxfrk", "new.csv", "--out", "p.csv"],
    ):
        assert CliRunner().invoke(app, spread_coords(arguments), catch_exceptions=False).exit_code == 0
    assert_frame_equal(pd.read_csv("p.csv").iloc[:, 3:], grouped.predict(NEW), rtol=1e-7)
    assert jaxfrk.load("model.jaxfrk")[2].log_likelihood == pytest.approx(grouped["south"].log_likelihood)


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not limit the mappings")
def test_compiled_programs_are_dropped_before_they_exhaust_the_mappings():
    program = """
import jax
from jaxfrk.linalg import compiling
mappings = lambda: len(open("/proc/self/maps").readlines())
double = jax.jit(lambda x: 2 * x)
for size in range(1, 30):
    double(jax.numpy.ones(size))
before = mappings()
assert not compiling.make_room()
compiling._MAPPED_SHARE = 0
assert compiling.make_room() and mappings() < before - 30
"""
    subprocess.run([sys.executable, "-c", program], check=True)
