"""The results of R FRK in tests/reference."""

import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxfrk import core
from jaxfrk.geometry.sites import label_sites

pytestmark = pytest.mark.slow
UNSTRUCTURED = ["points_unstructured", "overlapping_footprints"]
CASES = [*UNSTRUCTURED, "points_block_exponential"]


class Case:
    """One file as the core's objects."""

    def __init__(self, name):
        self.r = r = json.loads((Path(__file__).parents[1] / "reference" / f"{name}.json").read_text())
        centres, scales, level = (np.array(r["basis"][key]) for key in ("centres", "scales", "resolution"))
        self.centres = [centres[level == k] for k in (1, 2)]
        basis = core.Concatenated(
            [core.Radial(r["basis"]["shape"].lower(), centres[level == k], scales[level == k]) for k in (1, 2)]
        )
        self.basis = core.Normalised(basis) if r["basis"]["normalise"] else basis

        self.cells = np.column_stack([r["baus"]["x"], r["baus"]["y"]])
        rows = {key: np.array(values) for key, values in (r["points"] or r["footprints"]).items()}
        if r["points"]:
            cell = np.abs(np.column_stack([rows["x"], rows["y"]])[:, None] - self.cells).max(axis=2).argmin(axis=1)
            first, site = label_sites(np.r_[cell, np.arange(144)][:, None])
            order, weights, site, footprints = np.r_[cell, np.arange(144)][first], np.eye(144)[cell], site[:-144], None
        else:
            order, site = np.arange(144), None
            weights = self.averages(np.column_stack([rows[key] for key in ("x0", "y0", "x1", "y1")]))
            footprints = core.Footprints.over(self.basis, self.cells, weights)
        trend, fs = np.column_stack([np.ones(144), self.cells[:, 0]]), np.array(r["baus"]["fs"])
        self.data = core.Data(
            self.cells[order], rows["z"], weights @ trend, rows["std"], site, fs[order], footprints=footprints
        )
        self.points = core.Points(self.cells, trend, np.argsort(order))

    def averages(self, boxes):
        inside = ((self.cells > boxes[:, None, :2]) & (self.cells < boxes[:, None, 2:])).all(axis=2)
        return inside / inside.sum(axis=1, keepdims=True)

    def model(self, when, prior=None):
        values = self.r[when]
        noise = core.Noise(fine_scale=values["fine_scale_variance"])
        return core.Model(self.basis, prior or core.Unstructured(values["K"]), noise, values["beta"])


@pytest.mark.parametrize("name", CASES)
def test_likelihoods_and_predictions(name):
    case = Case(name)
    for when in ("start", "end"):
        assert_allclose(core.log_likelihood(case.model(when), case.data), case.r[when]["loglik"], rtol=0, atol=1e-9)
    points, weights = case.points, case.averages(np.array(case.r["regions"]))
    region, cell = weights.nonzero()
    members = core.Points(points.coords[cell], points.covariates[cell], points.site[cell])
    targets = {
        "bau_prediction": points,
        "bau_prediction_smooth": dataclasses.replace(points, site=None, fine_scale_weight=np.zeros(144)),
        "region_prediction": core.Regions(members, region, weights[region, cell], 3),
    }
    for key, where in targets.items():
        found = core.predict(case.model("end"), case.data, where, universal=False)
        assert_allclose(found.mean, case.r[key]["mean"], rtol=0, atol=1e-9)
        assert_allclose(found.variance, case.r[key]["variance"], rtol=0, atol=1e-9)


@pytest.mark.parametrize("name", UNSTRUCTURED)
def test_plain_em_steps(name):
    case = Case(name)
    found = core.estimate(case.model("start"), case.data, core.EM(tolerance=0.0, max_steps=case.r["em_iterations"]))
    end, close = case.r["end"], {"rtol": 0, "atol": 1e-4}
    assert_allclose(found.model.beta, end["beta"], **close)
    assert_allclose(found.model.noise.fine_scale, end["fine_scale_variance"], **close)
    assert_allclose(found.model.prior.covariance(), end["K"], **close)
    assert_allclose(found.log_likelihood, end["loglik"], rtol=1e-4)


@pytest.mark.parametrize("method", [core.MLE, core.EM])
def test_a_block_exponential_fit_is_at_least_as_likely(method):
    case = Case("points_block_exponential")
    prior = core.BlockExponential(case.centres, np.diagonal(case.r["start"]["K"])[[0, -1]], [0.3, 0.1])
    found = core.estimate(case.model("start", prior), case.data, method(tolerance=1e-4), penalty=0.0)
    assert found.status == core.Status.CONVERGED
    assert found.log_likelihood >= case.r["end"]["loglik"]
