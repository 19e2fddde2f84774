"""The commands. Each imports the numerics only when it runs, so that `--help` is instant."""

import contextlib
import sys
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from jaxfrk import __version__
from jaxfrk.cli.console import reporting
from jaxfrk.cli.process import configure
from jaxfrk.errors import JaxfrkError
from jaxfrk.files import check_output, split_part

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)

_FAMILIES = (
    "gaussian, bernoulli, binomial, poisson, negative_binomial, gamma, inverse_gaussian, lognormal, box_cox, tweedie,"
    " hurdle_gamma, hurdle_lognormal, zero_inflated_poisson, zero_inflated_negative_binomial, student_t or beta."
)
_DYNAMICS = "auto, descriptive, scalar, diagonal, full, advection, independent, ar1 or random_walk."
_PICTURES = (
    "map, residuals, effects, directions, variogram, calibration, basis, convergence, warp, surfaces or partition."
)
_FILES = "CSV, Excel, Parquet, GeoJSON, GeoPackage, shapefile, NetCDF or GeoTIFF."
Model = Annotated[Path, Argument(help="A file written by `jaxfrk fit`.")]
Times = Annotated[list[str] | None, Option(metavar="TIME", help="For a model with a time. It may repeat.")]
Variable = Annotated[str | None, Option(help="Which of several variables.")]
Level = Annotated[float, Option(help="The probability between lower and upper.")]
Devices = Annotated[str | None, Option(help="cpu, gpu, tpu, gpu:1, all, cluster or a number: what shares the work.")]
Quiet = Annotated[bool, Option("--quiet", help="Show no progress.")]


@app.callback(invoke_without_command=True)
def _options(version: Annotated[bool, Option("--version", help="Print the version.")] = False) -> None:
    """Maps with honest uncertainty from noisy, gappy spatial data."""
    if version:
        print(__version__)
        raise typer.Exit


@app.command()
def fit(
    data: Annotated[Path, Argument(help=f"The measurements: {_FILES}")],
    formula: Annotated[list[str], Option(help='Such as "temp ~ lon + lat". Repeat it for several variables.')],
    coords: Annotated[list[str] | None, Option(metavar="COL...", help="Its columns; a map needs none.")] = None,
    out: Annotated[Path, Option(help="The model file to write.")] = Path("model.jaxfrk"),
    std: Annotated[str | None, Option(metavar="COL", help="A column of known errors, or: variogram.")] = None,
    weights: Annotated[str | None, Option(metavar="COL", help="Precisions, known up to one factor.")] = None,
    resolution: Annotated[float, Option(help="2 halves the width of the basis's cells; 0.5 doubles it.")] = 1.0,
    family: Annotated[str, Option(help=_FAMILIES)] = "gaussian",
    link: Annotated[str | None, Option(help="identity, log, soft, sqrt, inverse, logit, probit or cloglog.")] = None,
    trials: Annotated[str | None, Option(metavar="COL", help="The numbers of trials of a binomial response.")] = None,
    exposure: Annotated[str | None, Option(metavar="COL", help="Multiplies the mean of a count.")] = None,
    censored: Annotated[str | None, Option(metavar="COL", help="Marks limits: true or left, or right.")] = None,
    missing: Annotated[str, Option(help="Codes for a missing value, as in -1,99; or auto, or none.")] = "auto",
    time: Annotated[str | None, Option(metavar="COL", help="A column of numbers or dates.")] = None,
    dynamics: Annotated[str, Option(help=_DYNAMICS)] = "auto",
    method: Annotated[str, Option(help="auto, mle, em, ep, laplace, nuts or adaptive.")] = "auto",
    manifold: Annotated[str | None, Option(help="line, plane or sphere (longitude, latitude).")] = None,
    basis: Annotated[str | None, Option(help="In place of the default: none, mra, bisquare, tents and others.")] = None,
    prior: Annotated[str | None, Option(help="In place of the default: independent, car, sar and others.")] = None,
    kernel: Annotated[str | None, Option(help="In place of the default: matern12, matern32 or matern52.")] = None,
    neighbours: Annotated[str, Option(help="auto, or how many the fine scale is conditioned on; 0 for none.")] = "auto",
    warp: Annotated[str | None, Option(metavar="auto", help="Learn a deformation of space.")] = None,
    varying: Annotated[list[str] | None, Option(help="variance or range, to vary over the map. It may repeat.")] = None,
    by: Annotated[str | None, Option(metavar="COL", help="Fit one model to each group.")] = None,
    stream: Annotated[bool | None, Option(help="Read in chunks. The default for over two million rows.")] = None,
    dtype: Annotated[str, Option(help="float64 or float32.")] = "float64",
    devices: Devices = None,
    checkpoint: Annotated[Path | None, Option(help="A folder for progress. The same command resumes.")] = None,
    seed: Annotated[int, Option(help="The seed of the sampler and of simulations.")] = 0,
    quiet: Quiet = False,
) -> None:
    """Fit a model to a table, save it and print its summary."""
    options = {name: x for name, x in locals().items() if name not in ("data", "formula", "coords", "out", "quiet")}
    options["neighbours"] = int(neighbours) if neighbours.isdecimal() else neighbours
    with reporting(quiet) as progress:
        check_output(out, data)
        options["missing"] = missing if missing in ("auto", "none") else _numbers("--missing", missing, float, ",")
        from jaxfrk.api.fit import fit as fit_table

        fitted = fit_table(
            formula if len(formula) > 1 else formula[0], data, coords or None, **options, progress=progress
        )
        fitted.save(out)
    print(f"{fitted.summary()}\n\nSaved to {out}")


@app.command()
def predict(
    model: Model,
    out: Annotated[Path, Option(help="A .csv, .tsv, .xlsx, .parquet, .geoparquet, .gpkg, .geojson, .nc or .tif file.")],
    newdata: Annotated[Path | None, Argument(help=f"The places and their covariates: {_FILES}")] = None,
    grid: Annotated[str | None, Option(metavar="N", help="In its place, N cells across; or as in 300x200.")] = None,
    spacing: Annotated[float | None, Option(help="Or a grid of cells this wide.")] = None,
    bounds: Annotated[str | None, Option(metavar="W,S,E,N|FILE", help="The grid's; by default the data's.")] = None,
    at: Times = None,
    crs: Annotated[str | None, Option(help="Such as EPSG:28992, if the data stated none.")] = None,
    target: Annotated[str, Option(help="mean (the process), observation (a new measurement) or latent.")] = "mean",
    level: Level = 0.95,
    quantile: Annotated[list[float] | None, Option(help="Adds a column with this quantile. It may repeat.")] = None,
    exceed: Annotated[list[float] | None, Option(help="Adds the probability of exceeding this. It may repeat.")] = None,
    devices: Devices = None,
    quiet: Quiet = False,
) -> None:
    """Predict at each row of a table, in the same order, or on a grid."""
    with reporting(quiet) as progress:
        outline = Path(bounds) if bounds and ("," not in bounds or split_part(bounds)[0].is_file()) else None
        check_output(out, model, newdata, outline)
        from jaxfrk.api.fit import load
        from jaxfrk.cli.actions import predict_file
        from jaxfrk.fitting.devices import on_devices

        with on_devices(devices):
            predict_file(
                load(model),
                out,
                progress,
                data=newdata,
                grid=_numbers("--grid", grid, int, "x"),
                spacing=spacing,
                bounds=outline or _numbers("--bounds", bounds, float, ","),
                at=at,
                crs=crs,
                target=target,
                level=level,
                quantiles=quantile or (),
                exceed=exceed or (),
            )


@app.command()
def total(
    model: Model,
    cells: Annotated[Path | None, Argument(help="The cells and their covariates; by default the BAUs.")] = None,
    area: Annotated[
        str | None, Option(metavar="COL|NUMBER", help="That of each cell. Polygons have their own.")
    ] = None,
    by: Annotated[str | None, Option(metavar="COL", help="One total for each of its values, such as the year.")] = None,
    at: Annotated[list[str] | None, Option(metavar="TIME|all", help="For cells without a time. It may repeat.")] = None,
    level: Level = 0.95,
    variable: Variable = None,
    out: Annotated[Path | None, Option(help="A .csv, .tsv, .xlsx or .parquet file to write.")] = None,
    plot: Annotated[Path | None, Option(help="A .png, .pdf or .svg file to draw.")] = None,
) -> None:
    """Print the sum of area times mean over cells, with its interval."""
    with reporting(True):
        for each in filter(None, (out, plot)):
            check_output(each, model, cells)
        from jaxfrk.api.fit import load
        from jaxfrk.cli.actions import sum_cells

        with contextlib.suppress(ValueError, TypeError):
            area = float(area)  # type: ignore[arg-type, assignment]
        print(
            sum_cells(
                load(model), data=cells, area=area, by=by, at=at, level=level, variable=variable, out=out, plot=plot
            )
        )


@app.command()
def score(
    model: Model,
    data: Annotated[Path, Argument(help="Measurements that the fit has not seen.")],
    level: Level = 0.95,
    variable: Variable = None,
) -> None:
    """Print the scores of the predictions of held-out measurements."""
    with reporting(True):
        from jaxfrk.api.fit import load
        from jaxfrk.cli.actions import scores_as_text

        print(scores_as_text(load(model).score(data, level=level, variable=variable)))


@app.command()
def plot(
    model: Model,
    out: Annotated[Path, Option(help="A .png, .pdf or .svg file.")],
    data: Annotated[Path | None, Argument(help="The places to map, or held-out rows for calibration.")] = None,
    kind: Annotated[str, Option(help=_PICTURES)] = "map",
    at: Times = None,
    group: Annotated[str | None, Option(help="Which of the groups of --by.")] = None,
    variable: Variable = None,
) -> None:
    """Draw a map with its standard error, or a picture that checks the fit."""
    with reporting(True):
        check_output(out, model, data)
        from jaxfrk.api.fit import load
        from jaxfrk.cli.actions import draw

        draw(load(model), out, kind=kind, data=data, at=at, group=group, variable=variable)


@app.command()
def run(config: Annotated[Path, Argument(help="A TOML file; configs/ has examples.")], quiet: Quiet = False) -> None:
    """Fit, score, predict, sum and draw, as a file says."""
    with reporting(quiet) as progress:
        from jaxfrk.cli.configuration import read_configuration

        sections = read_configuration(config)
        from jaxfrk.cli.run import run_configuration

        for text in run_configuration(sections, config, progress):
            print(text, end="\n\n" if "\n" in text else "\n", flush=True)


@app.command()
def demo(
    out: Annotated[Path, Option(help="The picture to write.")] = Path("jaxfrk-demo.png"),
    resolution: Annotated[float, Option(help="As for `jaxfrk fit`.")] = 1.0,
    quiet: Quiet = False,
) -> None:
    """Fill the gaps in real elevations, print the scores and draw the map."""
    with reporting(quiet) as progress:
        from jaxfrk.cli.demo import run_demo

        report = run_demo(out, resolution, progress)
    print(report)


def main() -> None:
    """Run the command line."""
    configure()
    app(spread_coords(sys.argv[1:]), prog_name="jaxfrk")


def spread_coords(arguments: list[str]) -> list[str]:
    """Repeat `--coords` before each of its values, since an option cannot take a varying number."""
    spread: list[str] = []
    for argument in arguments:
        if (
            spread[-2:-1] == ["--coords"]
            and not argument.startswith("-")
            and not ("." in argument and Path(argument).is_file())
        ):
            spread.append("--coords")
        spread.append(argument)
    return spread


def _numbers(option: str, text: str | None, kind: type, separator: str) -> list[Any] | None:
    try:
        return None if text is None else list(map(kind, text.lower().split(separator)))
    except ValueError:
        raise JaxfrkError(f"{option} takes numbers with {separator!r} between them; got {text!r}.") from None
