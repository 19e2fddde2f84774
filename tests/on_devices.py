"""Fit and predict in each way that shards. Arguments: DEVICES OUT."""

import os
import sys

import numpy as np
import pandas as pd

import jaxfrk
from tests.problems import survey


def results(devices, process=0, processes=1):
    table, new = survey(123).assign(error=0.15), survey(41, seed=1).assign(area=np.arange(41) % 3)
    counts = table.assign(z=np.random.default_rng(0).poisson(np.exp(table.truth - 6)))
    groups = pd.concat([survey(100 + k, seed=k).assign(area=k) for k in range(3)])
    fits = {
        "stream": ("z ~ depth", table, ("x", "y"), {"stream": True, "resolution": 2}),  # on the sparse solver
        "rows in every step": ("z ~ depth", table, "x", {"std": "error", "resolution": 0.1}),
        "counts": ("z ~ 1", counts, "x", {"family": "poisson", "resolution": 0.1}),
        "neighbours": ("z ~ depth", table, ("x", "y"), {}),
        "parts": ("z ~ depth", table[process::processes], ("x", "y"), {}),
        "stacks": ("z ~ depth", groups, ("x", "y"), {"by": "area"}),
        "members": ("z ~ depth", groups, ("x", "y"), {"by": "area", "resolution": 0.3}),
    }
    return {
        name: jaxfrk.fit(*arguments, **options, devices=devices).predict(new, devices=devices).to_numpy()
        for name, (*arguments, options) in fits.items()
    }


if __name__ == "__main__":
    import jax

    part = int(os.getenv("JAX_PROCESS_ID", "0")), int(os.getenv("JAX_NUM_PROCESSES", "1"))
    np.savez(sys.argv[2], **results(sys.argv[1], *part), devices=jax.device_count(), processes=jax.process_count())
