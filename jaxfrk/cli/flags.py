"""The arguments that several commands share, and the reading of those that hold more than one value."""

import contextlib
import re
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from jaxfrk.errors import JaxfrkError

FAMILIES = (
    "gaussian, bernoulli, binomial, poisson, negative_binomial, gamma, inverse_gaussian, lognormal, box_cox, tweedie,"
    " hurdle_gamma, hurdle_lognormal, zero_inflated_poisson, zero_inflated_negative_binomial, student_t or beta."
)
DYNAMICS = "auto, descriptive, scalar, diagonal, full, advection, independent, ar1 or random_walk."
PICTURES = (
    "map, residuals, effects, directions, variogram, calibration, basis, convergence, warp, surfaces or partition."
)
FILES = "CSV, Excel, Parquet, GeoJSON, GeoPackage, shapefile, NetCDF or GeoTIFF."
Model = Annotated[Path, Argument(help="A file written by `jaxfrk fit`.")]
Times = Annotated[list[str] | None, Option(metavar="TIME", help="For a model with a time. It may repeat.")]
Variable = Annotated[str | None, Option(help="Which of several variables.")]
Level = Annotated[float, Option(help="The probability between lower and upper.")]
Devices = Annotated[str | None, Option(help="cpu, gpu, tpu, gpu:1, all, cluster or a number: what shares the work.")]
Quiet = Annotated[bool, Option("--quiet", help="Show no progress.")]
Out = Annotated[Path, Option(help="A .csv, .tsv, .xlsx, .parquet, .geoparquet, .gpkg, .geojson, .nc or .tif file.")]
NewData = Annotated[Path | None, Argument(help=f"The places and their covariates: {FILES}")]
Grid = Annotated[str | None, Option(metavar="N", help="In place of a file, N cells across; or as in 300x200.")]
Spacing = Annotated[str | None, Option(metavar="WIDTH", help="Or a grid of cells this wide; or as in 50x50x10.")]
Bounds = Annotated[str | None, Option(metavar="W,S,E,N|FILE", help="The grid's; by default the data's.")]
Constants = Annotated[list[str] | None, Option(metavar="COL=VALUE", help="For a covariate with no map. It may repeat.")]
Crs = Annotated[str | None, Option(help="Such as EPSG:28992, if the data stated none.")]
Target = Annotated[str, Option(help="mean (the process), observation (a new measurement) or latent.")]
Scale = Annotated[str, Option(help="model, or data to undo a log or the like on the left side.")]
Block = Annotated[str | None, Option(metavar="WIDTH|cell", help="Each row is a box this wide, as in 50x50x10.")]
Cells = Annotated[Path | None, Option(help="A grid that holds the covariates of regions.")]


def read_numbers(option: str, text: str | None, kind: type, separator: str) -> list[Any] | None:
    """Read a list of numbers. Where the separator is an x, a comma will do too."""
    try:
        return None if text is None else list(map(kind, re.split(f"[{separator},]", text.lower())))
    except ValueError:
        raise JaxfrkError(f"{option} takes numbers with {separator!r} between them; got {text!r}.") from None


def read_block(text: str | None) -> Any:
    """Read `--block`."""
    return text if text == "cell" else read_numbers("--block", text, float, "x")


def read_pairs(option: str, texts: list[str] | None) -> dict[str, str] | None:
    """Read an option that repeats, with a name and a value each time."""
    for text in (text for text in texts or () if "=" not in text):
        raise JaxfrkError(f"{option} takes a name and a value, as in depth=10; got {text!r}.")
    return {name.strip(): value.strip() for name, _, value in (x.partition("=") for x in texts)} if texts else None


def number_or_text(text: str | None) -> Any:
    """Read an option that takes either a number or a name."""
    with contextlib.suppress(ValueError, TypeError):
        return float(text)  # type: ignore[arg-type]
    return text
