"""The demo: hide part of a real elevation model, and map it again."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import cbook
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from numpy.typing import NDArray

from jaxfrk.api.fit import fit
from jaxfrk.plot.layers import check_picture, draw_values, save_picture
from jaxfrk.results.scores import scores

_KM_PER_DEGREE = 111.2


def run_demo(out: Path, resolution: float, progress: Callable[[str], None]) -> str:
    """Fit, predict and draw. Return the text to print."""
    check_picture(out)
    x, y, elevation = _terrain()
    table = pd.DataFrame({"x": np.tile(x, len(y)), "y": np.repeat(y, len(x)), "elevation": elevation.ravel()})
    hidden = _gaps(table[["x", "y"]].to_numpy())

    started = time.perf_counter()
    fitted = fit("elevation ~ 1", table[~hidden], ("x", "y"), resolution=resolution, progress=progress)
    predicted = fitted.predict(table, "observation", progress=progress)
    seconds = time.perf_counter() - started

    heights, figure = Normalize(elevation.min(), elevation.max()), Figure(figsize=(13.2, 4.2), layout="compressed")
    panels: dict[str, tuple[pd.Series, dict[str, Any]]] = {
        "Data": (table["elevation"].mask(hidden), {"norm": heights}),
        "Prediction": (predicted["mean"], {"norm": heights}),
        "Standard error": (predicted["sd"], {"cmap": "magma", "vmin": 0}),
    }
    for axes, (title, (values, style)) in zip(figure.subplots(1, 3, sharey=True), panels.items(), strict=True):
        figure.colorbar(draw_values(axes, table[["x", "y"]].to_numpy(), values.to_numpy(), **style), label="m")
        axes.set(title=title, xlabel="km", aspect="equal")
    save_picture(figure, out, dpi=110)
    result = scores(table["elevation"][hidden], predicted["mean"][hidden], predicted["sd"][hidden])
    return (
        f"{fitted.summary()}\n\nJacksboro Fault, Tennessee: fitted {(~hidden).sum():,} elevations and mapped"
        f" {len(table):,} in {seconds:.0f} s.\nOn the {hidden.sum():,} hidden ones: RMSE {result['RMSE']:.1f} m,"
        f" CRPS {result['CRPS']:.1f} m, coverage of 95% intervals {result['coverage']:.3f}.\nThe map is in {out}"
    )


def _terrain() -> tuple[NDArray[np.float64], NDArray[np.float64], NDArray[np.float64]]:
    """Return eastings and northings in kilometres, and elevations in metres, from matplotlib's sample data."""
    with np.load(cbook.get_sample_data("jacksboro_fault_dem.npz", asfileobj=False)) as sample:
        elevation = sample["elevation"][::-1].astype(float)
        east = sample["dx"] * _KM_PER_DEGREE * np.cos(np.radians(sample["ymin"]))
        return (
            np.arange(elevation.shape[1]) * east,
            np.arange(len(elevation)) * sample["dy"] * _KM_PER_DEGREE,
            elevation,
        )


def _gaps(points: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Mark round holes, as clouds would leave, and a scattering of single pixels."""
    rng = np.random.default_rng(0)
    hidden = rng.random(len(points)) < 0.1
    for centre, radius in zip(rng.uniform(0, points.max(axis=0), (90, 2)), rng.uniform(0.3, 1.1, 90), strict=True):
        hidden |= np.hypot(*(points - centre).T) < radius
    return hidden
