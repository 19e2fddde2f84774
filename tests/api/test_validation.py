import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.utils.estimator_checks import check_estimator

import jaxfrk
from jaxfrk import JaxfrkError, JaxfrkWarning, plot
from jaxfrk.results.scores import gaussian_crps, interval_score, quantile_crps
from jaxfrk.sklearn import FRKRegressor
from tests.problems import survey

NEW = survey(300, seed=1)


def test_scores_follow_their_definitions(fitted):
    found, predicted = fitted.score(NEW, level=0.8), fitted.predict(NEW, "observation", level=0.8)
    errors = NEW.z - predicted["mean"]
    assert_allclose(found[["RMSE", "MAE"]], [np.sqrt(np.mean(errors**2)), errors.abs().mean()])
    assert found.coverage == NEW.z.between(predicted.lower, predicted.upper).mean()
    assert_allclose(interval_score(np.array([-1, 0.5, 3]), 0, 1, 0.8), [11, 1, 21])
    probabilities = (np.arange(20) + 0.5) / 20
    quantiles = stats.norm.ppf(probabilities[None], predicted[["mean"]], predicted[["sd"]])
    assert_allclose(quantile_crps(NEW.z.to_numpy(), quantiles, probabilities).mean(), found.CRPS, rtol=0.01)
    assert_allclose(gaussian_crps(errors, predicted.sd).mean(), found.CRPS)
    with pytest.warns(JaxfrkWarning, match="leave out 1 row"):
        fitted.score(NEW.assign(z=NEW.z.mask(NEW.index == 0)))


@pytest.mark.slow
def test_binary_data_gets_its_own_scores():
    table = survey(300).assign(z=lambda table: np.random.default_rng(5).random(300) < table.x)
    fit = jaxfrk.fit("z ~ 1", table[:200], "x", family="bernoulli", resolution=0.05)
    found = fit.score(table[200:])
    assert_allclose(found.Brier, np.mean((fit.predict(table[200:])["mean"] - table.z[200:]) ** 2), rtol=1e-6)
    assert found.AUC > 0.7
    assert plot.calibration(fit, table[200:]).axes[0].get_title() == "Reliability"


def test_cross_validation_predicts_each_row_without_it(fitted):
    table, options = survey(), {"coords": ("x", "y"), "basis": fitted.model.basis}
    random, blocked = (jaxfrk.cross_validate(fitted.formula, table, **options, blocks=width) for width in (None, 0.34))
    own = blocked.predictions.fold == 2
    alone = jaxfrk.fit(fitted.formula, table[~own], **options).predict(table[own], "observation")
    assert_allclose(blocked.predictions[own][["mean", "sd"]], alone[["mean", "sd"]], rtol=1e-7)
    block = [(table[axis] - table[axis].min()) // 0.34 for axis in "xy"]
    assert blocked.predictions.fold.groupby(block).nunique().max() == 1
    assert random.predictions.fold.value_counts().tolist() == [24] * 5
    assert random.scores.CRPS < blocked.scores.CRPS
    assert 0.88 < random.scores.coverage <= 1
    with pytest.raises(JaxfrkError, match="1 blocks for 5 folds"):
        jaxfrk.cross_validate("z ~ 1", table, ("x", "y"), blocks=5)


@pytest.mark.slow
def test_the_estimator_works_in_a_pipeline(fitted):
    columns = make_column_transformer(("passthrough", ["x", "y", "depth"]), (OneHotEncoder(), ["soil"]))
    pipeline, table = make_pipeline(columns, FRKRegressor()), survey()
    mean, sd = clone(pipeline).fit(table, table.z).predict(NEW, return_std=True)
    assert_allclose(np.c_[mean, sd], fitted.predict(NEW, "observation").iloc[:, :2], rtol=1e-6)
    named = FRKRegressor(("x", "y"), resolution=0.3)
    assert cross_val_score(named, table[["depth", "x", "y"]], table.z - (table.soil == "sand"), cv=2).min() > 0.6


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxfrk.JaxfrkWarning", "ignore::sklearn.exceptions.SkipTestWarning")
def test_the_estimator_keeps_the_conventions_of_scikit_learn():
    assert len(check_estimator(FRKRegressor())) > 40


def test_the_estimator_takes_weights_and_the_names_of_a_frame():
    table = survey().assign(count=np.resize([1.0, 4, 9], 120))
    expected, columns = (
        jaxfrk.fit("z ~ depth", table, ("x", "y"), weights="count").predict(NEW)["mean"],
        ["y", "depth", "x"],
    )
    named = FRKRegressor(("x", "y"), options={"weights": "count"}).fit(table[[*columns, "count"]], table.z)
    assert_allclose(named.predict(NEW[columns].assign(count=1)), expected, rtol=1e-6)
    padded = pd.concat([table, NEW[:5].assign(z=50, count=0)])
    weighed = FRKRegressor(("x", "y")).fit(padded[columns], padded.z, sample_weight=padded["count"])
    assert_allclose(weighed.predict(NEW[columns]), expected, rtol=1e-6)
    with pytest.raises(JaxfrkError, match="none negative"):
        FRKRegressor().fit(table[columns], table.z, sample_weight=-table["count"])
    with pytest.raises(JaxfrkError, match="longitude comes first"):
        FRKRegressor(options={"manifold": "sphere"}).fit(table[["y", "x"]].set_axis(["Lat", "Long"], axis=1), table.z)


@pytest.mark.slow
def test_the_estimator_predicts_a_count_with_its_trials():
    table = survey()[["x", "y"]].assign(tested=np.arange(120) % 30 + 1)
    cases = np.random.default_rng(0).binomial(table.tested, table.x)
    model = FRKRegressor(family="binomial", resolution=0.3, options={"trials": "tested"}).fit(table, cases)
    new = table.assign(tested=table.tested - 1)
    assert_allclose(model.predict(new), model.predict(new, return_std=True)[0], rtol=1e-4)
    assert_allclose(model.predict(table).sum(), cases.sum(), rtol=0.02)


def test_whole_groups_are_left_out():
    table = survey(30).loc[np.arange(120) // 4].reset_index(names="hole")
    table["z"] += np.random.default_rng(1).normal(0, 0.01, 120)
    by_hole = jaxfrk.cross_validate("z ~ 1", table, ("x", "y"), folds=2, groups="hole")
    assert by_hole.predictions.groupby(table.hole).fold.nunique().eq(1).all()
    assert by_hole.scores.RMSE > 0.4
    with pytest.raises(JaxfrkError, match="3 groups in 'soil' for 5 folds"):
        jaxfrk.cross_validate("z ~ 1", table, ("x", "y"), groups="soil")
