"""The batches that the host hands to a CPU, and to an accelerator."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxfrk.linalg import loops
from jaxfrk.linalg.compiling import Compiled


def scaled_sums(factor, rows):
    return factor * rows.sum(axis=0), factor * rows.sum(axis=1)


@pytest.mark.parametrize(
    ("accelerator", "count", "batches"),
    [(False, 5, [64]), (False, 300, [64] * 5), (True, 5, [8]), (True, 5000, [2048] * 3)],
)
def test_batches_suit_the_device_and_change_no_result(accelerator, count, batches, monkeypatch):
    handed, call = [], Compiled.__call__

    def recording(self, shared, batch, chunks):
        handed.append(len(batch))
        return call(self, shared, batch, chunks)

    monkeypatch.setattr(Compiled, "__call__", recording)
    monkeypatch.setattr(loops, "chunk_scale", lambda wider: wider if accelerator else 1)
    rows = np.random.default_rng(0).random((count, 3), np.float32)
    totals, results = loops.Loop(scaled_sums)((np.float32(2),), rows, 2)
    assert_allclose(totals, 2 * rows.sum(axis=0), rtol=1e-5)
    assert_allclose(results, 2 * rows.sum(axis=1), rtol=1e-5)
    assert handed == batches
