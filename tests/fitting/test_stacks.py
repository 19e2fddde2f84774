"""Small groups with neighbours are fitted as stacks. Each must get what the host's climbs give it alone."""

import collections
import functools
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jaxfrk
from jaxfrk import JaxfrkWarning, core
from jaxfrk.encoding import groups
from jaxfrk.fitting.batch import members, stages
from jaxfrk.linalg import stacks
from jaxfrk.linalg.compiling import Compiled
from tests.problems import survey

pytestmark = pytest.mark.slow
FORMULA, COORDS = "z ~ depth + soil", ("x", "y")


def surveys(count, first=0):
    return pd.concat([survey(60 + 7 * (k % 9), seed=k).assign(area=k) for k in range(first, count)], ignore_index=True)


def varied():
    """Group 1 has a rival start, 2 a grain that makes it search again, and 3 weak rows. Group 4 lacks a level."""
    table, rng = surveys(9), np.random.default_rng(0)
    table.loc[table.area == 1, "y"] *= 8
    table["z"] = table.z.mask(table.area == 2, np.sin(12 * (table.x + table.y)) + rng.normal(0, 0.05, len(table)))
    table["z"] = table.z.mask(table.area == 3, table.x + rng.normal(0, 1, len(table)))
    table.loc[table.area == 4, "soil"] = np.resize(sorted(set(table.soil))[:2], (table.area == 4).sum())
    return table


def side_by_side(monkeypatch):
    """Run members under `vmap`, as an accelerator would."""
    monkeypatch.setattr(stacks, "current_device", lambda: SimpleNamespace(platform="gpu", memory_stats=dict))


@pytest.fixture
def stages_run(monkeypatch):
    """Count the members that each function of a stack has been run on."""
    counts, in_parts = collections.Counter(), stacks.Runner.in_parts

    def counting(self, function, *given, **static):
        for part in in_parts(self, function, *given, **static):
            counts[function.__name__] += len(stacks.unstacked(part))
            yield part

    monkeypatch.setattr(stacks.Runner, "in_parts", counting)
    return counts


def check_each_group(fits, table, formula=FORMULA, targets=("observation",), **options):
    new = table.assign(x=table.x + 0.02 * (table.index % 2))[::-3]  # some at sites of the data
    asked = {"quantiles": 0.2, "exceed": float(table.z.median())}
    together = {target: fits.predict(new, target, **asked) for target in targets}
    for name, own in table.groupby("area"):
        alone, member = jaxfrk.fit(formula, own, COORDS, **options), fits[name]
        assert_allclose(member.log_likelihood, alone.log_likelihood, rtol=1e-8)
        assert_frame_equal(member.parameters, alone.parameters, rtol=1e-6)
        assert_frame_equal(member.coefficients, alone.coefficients, rtol=1e-6)
        assert_frame_equal(member.residuals(), alone.residuals(), rtol=1e-6)
        for target, found in together.items():
            expected = alone.predict(new[new.area == name], target, **asked)
            assert_frame_equal(found[new.area == name], expected, rtol=1e-6)


def test_each_member_gets_the_fit_that_it_gets_alone(stages_run):
    fits = jaxfrk.fit(FORMULA, table := varied(), COORDS, by="area")
    assert stages_run["ordered"] == stages_run["pulled"] == 9
    assert stages_run["climbed"] > 10
    assert (fits[0].model.tile, fits[3].model.tile) == (8, 32)
    check_each_group(fits, table)
    assert stages_run["_kriged"] == 9
    new = table.sample(frac=0.3, random_state=0)
    alone = pd.concat([fits[name]._held_out(own, 0.95) for name, own in new.groupby("area")])
    assert_allclose(fits.score(new).CRPS, alone.crps.mean())


@pytest.mark.parametrize("kind", ["counts side by side", "time"])
def test_other_models_do_too(kind, stages_run, monkeypatch):
    table, rng = varied().query("area in (1, 3, 6)"), np.random.default_rng(0)
    if kind == "time":
        table, options = table.assign(day=rng.integers(0, 4, len(table))), {"time": "day", "manifold": "sphere"}
        monkeypatch.setattr(members, "_FEWEST_ON_A_CPU", 2)
    else:
        table["z"] = rng.poisson(np.exp((table.z - table.groupby("area").z.transform("mean")) / 2 + 1))
        options = {"family": "negative_binomial"}
        side_by_side(monkeypatch)
    fits = jaxfrk.fit("z ~ depth", table, COORDS, by="area", **options)
    assert stages_run["ordered"] == 3
    check_each_group(fits, table, "z ~ depth", ("mean", "observation"), **options)


def test_more_groups_take_no_more_calls_and_one_reading_of_the_table(monkeypatch):
    calls, call = [], Compiled.__call__
    monkeypatch.setattr(Compiled, "__call__", lambda self, *arguments: calls.append(1) or call(self, *arguments))
    monkeypatch.setattr(groups, "encode", None)
    monkeypatch.setattr(stacks, "thread_count", lambda: 2)

    def count(copies):
        calls.clear()
        table = pd.concat([surveys(8).eval(f"area = area + {8 * k}") for k in range(copies)], ignore_index=True)
        assert jaxfrk.fit(FORMULA, table, COORDS, by="area").predict(table).notna().all(axis=None)
        return len(calls)

    assert count(4) <= count(1) + 8 * 2  # a stage that one member needed can now fill more of its eight calls


def test_responses_at_the_same_sites_share_their_plan(stages_run):
    table, rng = survey(), np.random.default_rng(0)
    table = pd.concat([table.assign(z=table.truth + rng.normal(0, 0.1, len(table)), area=k) for k in range(8)])
    jaxfrk.fit(FORMULA, table, COORDS, by="area")
    assert stages_run["planned"] < 8 <= stages_run["climbed"]


def test_a_member_that_is_not_finite_spoils_no_other(monkeypatch):
    table, of = surveys(9), stages.GivenSites.of
    expected = jaxfrk.fit(FORMULA, table, COORDS, by="area").parameters

    def spoilt(model, data, *others):
        given = of(model, data, *others)
        return given._replace(measured=given.measured * (np.nan if len(data.response) == 74 else 1))

    monkeypatch.setattr(stages.GivenSites, "of", spoilt)
    with pytest.warns(JaxfrkWarning, match="no fit for 1 group: '2'.*not finite"):
        found = jaxfrk.fit(FORMULA, table, COORDS, by="area")
    assert_frame_equal(found.parameters, expected.drop("2", level=0))


def test_a_group_is_warned_of_as_it_would_be_alone():
    table = surveys(10)
    first = table.index.to_series().groupby(table.area).first()
    table.loc[first[1], "depth"], table.loc[first[2], "z"] = np.nan, -500
    with pytest.warns(JaxfrkWarning) as caught:
        fits = jaxfrk.fit(FORMULA, table, COORDS, by="area")
    assert [str(each.message)[:20] for each in caught[:2]] == ["Group '1': 1 of 67 r", "Group '2': Column 'z"]
    new = surveys(10)
    new.loc[first[[3, 4]], "depth"] = np.nan, 17.123
    with pytest.warns(JaxfrkWarning) as caught:
        found = fits.predict(new)
    assert [str(each.message)[:24] for each in caught] == ["Group '3': 1 of 81 rows ", "Group '4': The fit saw d"]
    assert found.index[found.sd.isna()].tolist() == [first[3]]


def test_a_batch_resumes_from_its_checkpoints(tmp_path, stages_run):
    fit = functools.partial(jaxfrk.fit, FORMULA, surveys(8), COORDS, by="area", checkpoint=tmp_path)
    first = fit()
    assert stages_run.pop("climbed") >= 8
    assert_frame_equal(fit().parameters, first.parameters)
    assert "climbed" not in stages_run


def test_small_members_get_a_batch_of_their_own_only_if_they_are_many():
    def sizes(*counts):
        datas = dict(enumerate(core.Data(np.zeros((n, 2)), np.zeros(n)) for n in np.repeat([50, 500, 1500], counts)))
        return [(each.rows, len(each.members)) for each in members.batches(dict.fromkeys(datas, "one kind"), datas)]

    assert sizes(3, 3, 3) == [(1536, 9)]
    assert sizes(3, 100, 3) == [(512, 103), (1536, 3)]
    assert sizes(400, 100, 3) == [(128, 400), (512, 100), (1536, 3)]
    assert sizes(2, 2, 2) == []
