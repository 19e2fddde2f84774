"""Predicting from a model with neighbours, and taking in further measurements."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np

from jaxfrk.encoding.encoder import NewRows
from jaxfrk.fitting.neighbours import completed
from jaxfrk.fitting.outcome import Outcome
from jaxfrk.geometry.sites import label_sites
from jaxfrk.linalg.static import replaced
from jaxfrk.models.data import Data
from jaxfrk.models.neighbours.kriging import box_coverage
from jaxfrk.models.neighbours.model import Vecchia
from jaxfrk.models.targets import Points, Prediction, Regions
from jaxfrk.results.predictive.blocks import as_points, check_reach, in_blocks, region_blocks
from jaxfrk.results.predictive.prediction import Predictive, predictive_class

_POINTS = 2**17  # in a block of rows


@dataclasses.dataclass(frozen=True)
class Neighbourly(Predictive):
    """What is asked of such a model."""

    @staticmethod
    def updated(outcome: Outcome, new: Data) -> Outcome:
        old = outcome.data
        places, std = np.concatenate([old.places, new.coords]), None
        if old.std is not None:
            least = 1e-6 * outcome.encoding.datasets[0].squared_std ** 0.5
            std = np.concatenate([old.std, np.maximum(np.asarray(new.std), least)])
        first, site = label_sites(places)
        response, covariates = (
            np.concatenate([getattr(x, name) for x in (old, new)]) for name in ("response", "covariates")
        )
        data = Data(places[first], response, covariates, std, None if len(first) == len(site) else site)
        return replaced(outcome, data=data, estimate=completed(outcome.estimate, data))

    def _kriged(self, rows: NewRows, report: Callable[[str], None]) -> tuple[np.ndarray, np.ndarray]:
        model, kriging = self.estimate.model, self.estimate.model.kriging(self.data)
        points = as_points(self.data, rows, self.smooth, self.data.identified)

        def predict(where: Points | Regions) -> Prediction:
            return model.kriged(kriging, where, self.estimate.posterior, self.universal)

        if not rows.at_points:
            return in_blocks(rows, *region_blocks(predict, points, rows, 0), report)
        return in_blocks(
            rows, _POINTS, lambda at: predict(jax.tree.map(lambda x: x[at : at + _POINTS], points)), report
        )

    @property
    def _numbers_per_draw(self) -> int:
        return max(len(self.rows.coords), len(self.rows.index)) + self.estimate.model.basis.size

    def _process(self, key: jax.Array, number: int) -> np.ndarray:
        model = self.estimate.model
        return np.asarray(model.drawn(model.kriging(self.data), self._regions(), self.estimate.posterior, key, number))

    def check_reach(self) -> None:
        check_reach(self.rows, box_coverage(self.estimate.model.scales, self.data.coords, self.rows.coords))


predictive_class.register(Vecchia, lambda _: Neighbourly)
