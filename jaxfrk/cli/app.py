"""The commands. Each imports the numerics only when it runs, so that `--help` is instant."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from jaxfrk import __version__
from jaxfrk.cli.console import reporting
from jaxfrk.cli.flags import (
    DYNAMICS,
    FAMILIES,
    FILES,
    PICTURES,
    Block,
    Bounds,
    Cells,
    Constants,
    Crs,
    Devices,
    Grid,
    Level,
    Model,
    NewData,
    Out,
    Quiet,
    Scale,
    Spacing,
    Target,
    Times,
    Variable,
    number_or_text,
    read_block,
    read_numbers,
    read_pairs,
)
from jaxfrk.cli.process import configure
from jaxfrk.files import check_output, split_part

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)


@app.callback(invoke_without_command=True)
def _options(version: Annotated[bool, Option("--version", help="Print the version.")] = False) -> None:
    """Maps with honest uncertainty from noisy, gappy spatial data."""
    if version:
        print(__version__)
        raise typer.Exit


@app.command()
def fit(
    data: Annotated[Path, Argument(help=f"The measurements: {FILES}")],
    formula: Annotated[list[str], Option(help='Such as "temp ~ lon + lat". Repeat it for several variables.')],
    coords: Annotated[list[str] | None, Option(metavar="COL...", help="Its columns; a map needs none.")] = None,
    out: Annotated[Path, Option(help="The model file to write.")] = Path("model.jaxfrk"),
    std: Annotated[str | None, Option(metavar="COL", help="A column of known errors, or: variogram.")] = None,
    weights: Annotated[str | None, Option(metavar="COL", help="Precisions, known up to one factor.")] = None,
    block: Block = None,
    resolution: Annotated[float, Option(help="2 halves the width of the basis's cells; 0.5 doubles it.")] = 1.0,
    family: Annotated[str, Option(help=FAMILIES)] = "gaussian",
    link: Annotated[str | None, Option(help="identity, log, soft, sqrt, inverse, logit, probit or cloglog.")] = None,
    trials: Annotated[str | None, Option(metavar="COL", help="The numbers of trials of a binomial response.")] = None,
    exposure: Annotated[str | None, Option(metavar="COL", help="Multiplies the mean of a count.")] = None,
    censored: Annotated[str | None, Option(metavar="COL", help="Marks limits: true or left, or right.")] = None,
    missing: Annotated[str, Option(help="Codes for a missing value, as in -1,99; or auto, or none.")] = "auto",
    time: Annotated[str | None, Option(metavar="COL", help="A column of numbers or dates.")] = None,
    dynamics: Annotated[str, Option(help=DYNAMICS)] = "auto",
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
    folds: Annotated[int | None, Option(help="Cross-validate too, with this many folds; by default 5.")] = None,
    groups: Annotated[str | None, Option(metavar="COL", help="Cross-validate too, leaving out whole groups.")] = None,
    quiet: Quiet = False,
) -> None:
    """Fit a model to a table, save it and print its summary."""
    options = dict(locals())
    for name in ("data", "formula", "coords", "out", "folds", "groups", "quiet"):
        del options[name]
    options["neighbours"] = int(neighbours) if neighbours.isdecimal() else neighbours
    with reporting(quiet) as progress:
        check_output(out, data)
        options["missing"] = missing if missing in ("auto", "none") else read_numbers("--missing", missing, float, ",")
        options["block"], model = read_block(block), (formula if len(formula) > 1 else formula[0], data, coords or None)
        from jaxfrk.api.fit import fit as fit_table

        checked = []
        if folds is not None or groups is not None:  # first, so that a wrong option leaves no model file
            from jaxfrk.api.validation import cross_validate
            from jaxfrk.cli.actions import scores_as_text

            found = cross_validate(*model, folds=5 if folds is None else folds, groups=groups, **options)
            checked = [f"Cross-validation\n{scores_as_text(found.scores)}"]
        fitted = fit_table(*model, **options, progress=progress)
        fitted.save(out)
    print(fitted.summary(), *checked, f"Saved to {out}", sep="\n\n")


@app.command()
def predict(
    model: Model,
    out: Out,
    newdata: NewData = None,
    grid: Grid = None,
    spacing: Spacing = None,
    bounds: Bounds = None,
    at: Times = None,
    constant: Constants = None,
    crs: Crs = None,
    target: Target = "mean",
    scale: Scale = "model",
    block: Block = None,
    cells: Cells = None,
    level: Level = 0.95,
    quantile: Annotated[list[float] | None, Option(help="Adds a column with this quantile. It may repeat.")] = None,
    exceed: Annotated[list[float] | None, Option(help="Adds the probability of exceeding this. It may repeat.")] = None,
    devices: Devices = None,
    quiet: Quiet = False,
) -> None:
    """Predict at each row of a table, in the same order, or on a grid."""
    options = dict(locals())
    options["quantiles"], options["exceed"] = options.pop("quantile") or (), exceed or ()
    _write_map(**options)


@app.command()
def simulate(
    model: Model,
    out: Out,
    newdata: NewData = None,
    draws: Annotated[int, Option(help="How many maps to draw.")] = 1,
    grid: Grid = None,
    spacing: Spacing = None,
    bounds: Bounds = None,
    at: Times = None,
    constant: Constants = None,
    crs: Crs = None,
    target: Target = "mean",
    scale: Scale = "model",
    block: Block = None,
    cells: Cells = None,
    seed: Annotated[int | None, Option(help="By default that of the fit.")] = None,
    quiet: Quiet = False,
) -> None:
    """Draw whole maps that agree with the data, at the rows of a table or on a grid."""
    _write_map(**locals())


def _write_map(model: Path, out: Path, newdata: Path | None, quiet: bool, devices: Any = None, **options: Any) -> None:
    """Do the work of `predict` and `simulate`, given their arguments as they were typed."""
    with reporting(quiet) as progress:
        bounds = options["bounds"]
        outline = Path(bounds) if bounds and ("," not in bounds or split_part(bounds)[0].is_file()) else None
        check_output(out, model, newdata, outline, options["cells"])
        options["bounds"] = outline or read_numbers("--bounds", bounds, float, ",")
        options["grid"] = read_numbers("--grid", options["grid"], int, "x")
        options["spacing"] = read_numbers("--spacing", options["spacing"], float, "x")
        options["constants"] = read_pairs("--constant", options.pop("constant"))
        options["block"] = read_block(options["block"])
        from jaxfrk.api.fit import load
        from jaxfrk.cli.maps import predict_file
        from jaxfrk.fitting.devices import on_devices

        with on_devices(devices):
            predict_file(load(model), out, progress, data=newdata, **options)


@app.command()
def total(
    model: Model,
    cells: Annotated[Path | None, Argument(help="The cells and their covariates; by default the BAUs.")] = None,
    area: Annotated[
        str | None, Option(metavar="COL|NUMBER", help="That of each cell. Polygons have their own.")
    ] = None,
    by: Annotated[
        list[str] | None, Option(metavar="COL", help="A total for each of its values. It may repeat.")
    ] = None,
    at: Annotated[list[str] | None, Option(metavar="TIME|all", help="For cells without a time. It may repeat.")] = None,
    level: Level = 0.95,
    variable: Variable = None,
    scale: Scale = "model",
    out: Annotated[Path | None, Option(help="A .csv, .tsv, .xlsx or .parquet file to write.")] = None,
    plot: Annotated[Path | None, Option(help="A .png, .pdf or .svg file to draw.")] = None,
) -> None:
    """Print the sum of area times mean over cells, with its interval."""
    with reporting(True):
        for each in filter(None, (out, plot)):
            check_output(each, model, cells)
        from jaxfrk.api.fit import load
        from jaxfrk.cli.actions import sum_cells

        options = {"area": number_or_text(area), "by": by, "level": level, "variable": variable, "scale": scale}
        print(sum_cells(load(model), data=cells, at=at, out=out, plot=plot, **options))


@app.command()
def score(
    model: Model,
    data: Annotated[Path, Argument(help="Measurements that the fit has not seen.")],
    level: Level = 0.95,
    variable: Variable = None,
    scale: Scale = "model",
) -> None:
    """Print the scores of the predictions of held-out measurements."""
    with reporting(True):
        from jaxfrk.api.fit import load
        from jaxfrk.cli.actions import scores_as_text

        print(scores_as_text(load(model).score(data, level=level, variable=variable, scale=scale)))


@app.command()
def compare(models: Annotated[list[Path], Argument(help="Two or more files written by `jaxfrk fit`.")]) -> None:
    """Rank fits of the same rows by their leave-one-out scores, the best first."""
    with reporting(True):
        from jaxfrk.api.comparison import compare as compare_fits
        from jaxfrk.api.fit import load

        fits: Any = {str(path): load(path) for path in models}
        print(compare_fits(fits).to_string(float_format="{:.6g}".format))


@app.command()
def plot(
    model: Model,
    out: Annotated[Path, Option(help="A .png, .pdf or .svg file.")],
    data: Annotated[Path | None, Argument(help="The places to map, or held-out rows for calibration.")] = None,
    kind: Annotated[str, Option(help=PICTURES)] = "map",
    at: Times = None,
    group: Annotated[str | None, Option(help="Which of the groups of --by.")] = None,
    variable: Variable = None,
    constant: Constants = None,
    slices: Annotated[list[str] | None, Option("--slice", metavar="COL=A,B", help="Where to cut a volume.")] = None,
    scale: Annotated[str | None, Option(help="data undoes a log or the like on the left side.")] = None,
    cmap: Annotated[str | None, Option(help="A colour map of matplotlib's.")] = None,
    direction: Annotated[str | None, Option(help="Of a variogram: degrees from east, or a coordinate.")] = None,
) -> None:
    """Draw a map with its standard error, or a picture that checks the fit."""
    with reporting(True):
        check_output(out, model, data)
        from jaxfrk.api.fit import load
        from jaxfrk.cli.actions import draw

        cuts = {
            name: read_numbers("--slice", x, float, ",") for name, x in (read_pairs("--slice", slices) or {}).items()
        }
        options: Any = {"constants": read_pairs("--constant", constant), "slices": cuts or None, "scale": scale}
        options |= {"cmap": cmap, "direction": number_or_text(direction)}
        draw(load(model), out, kind=kind, data=data, at=at, group=group, variable=variable, **options)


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
