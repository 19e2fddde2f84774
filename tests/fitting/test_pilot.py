import pytest

import jaxfrk
from benchmarks.simulations import rough_chunks
from jaxfrk.fitting import pilot


@pytest.mark.slow
def test_a_window_gives_a_nearer_start_and_the_same_maximum(monkeypatch):
    table = next(rough_chunks(3000, 0, across=256))
    plain = jaxfrk.fit("z ~ x", table, ("x", "y"), resolution=0.6)._stored.estimate
    for name, value in {"_FEWEST_FUNCTIONS": 0, "_CELLS": 24, "_FEWEST_ROWS": 100}.items():
        monkeypatch.setattr(pilot, name, value)
    piloted = jaxfrk.fit("z ~ x", table, ("x", "y"), resolution=0.6)._stored.estimate
    assert piloted.path[0] > plain.path[0]
    assert piloted.log_likelihood == pytest.approx(plain.log_likelihood, abs=0.5)
