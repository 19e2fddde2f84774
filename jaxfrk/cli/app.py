"""The commands. Each imports the numerics only when it runs, so that `--help` is instant."""

import sys
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from jaxfrk import __version__
from jaxfrk.cli.console import reporting
from jaxfrk.cli.process import configure
from jaxfrk.errors import JaxfrkError
from jaxfrk.files import check_writable

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)

_FAMILIES = "gaussian, bernoulli, binomial, poisson, negative_binomial, gamma, inverse_gaussian or box_cox."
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
    data: Annotated[Path, Argument(help="A Parquet file, or a CSV file with a header; it may be compressed.")],
    formula: Annotated[list[str], Option(help='Such as "temp ~ lon + lat". Repeat it for several variables.')],
    coords: Annotated[list[str], Option(metavar="COL...", help="One to three coordinate columns.")],
    out: Annotated[Path, Option(help="The model file to write.")] = Path("model.jaxfrk"),
    std: Annotated[str | None, Option(metavar="COL", help="A column of known errors, or: variogram.")] = None,
    resolution: Annotated[float, Option(help="2 halves the width of the basis's cells; 0.5 doubles it.")] = 1.0,
    family: Annotated[str, Option(help=_FAMILIES)] = "gaussian",
    link: Annotated[str | None, Option(help="identity, log, sqrt, inverse, logit, probit or cloglog.")] = None,
    trials: Annotated[str | None, Option(metavar="COL", help="The numbers of trials of a binomial response.")] = None,
    exposure: Annotated[str | None, Option(metavar="COL", help="Multiplies the mean of a count.")] = None,
    time: Annotated[str | None, Option(metavar="COL", help="A column of numbers or dates.")] = None,
    dynamics: Annotated[str, Option(help="auto, descriptive, scalar, diagonal, full or advection.")] = "auto",
    method: Annotated[str, Option(help="auto, mle, em, laplace, nuts or adaptive.")] = "auto",
    manifold: Annotated[str | None, Option(help="line, plane or sphere (longitude, latitude).")] = None,
    basis: Annotated[str | None, Option(help="In place of the default: bisquare, tents, fourier and others.")] = None,
    prior: Annotated[str | None, Option(help="In place of the default: independent, car, sar and others.")] = None,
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
    with reporting(quiet) as progress:
        _check_output(out, data)
        from jaxfrk.tables import fitting

        fitted = fitting.fit(
            formula if len(formula) > 1 else formula[0],
            data,
            coords,
            std=std,
            resolution=resolution,
            family=family,
            link=link,
            trials=trials,
            exposure=exposure,
            time=time,
            dynamics=dynamics,
            method=method,
            manifold=manifold,
            basis=basis,
            prior=prior,
            warp=warp,
            varying=varying,
            by=by,
            stream=stream,
            dtype=dtype,
            devices=devices,
            checkpoint=checkpoint,
            seed=seed,
            progress=progress,
        )
        fitted.save(out)
    print(f"{fitted.summary()}\n\nSaved to {out}")


@app.command()
def predict(
    model: Annotated[Path, Argument(help="A file written by `jaxfrk fit`.")],
    newdata: Annotated[Path, Argument(help="A CSV or Parquet file with the coordinates and the covariates.")],
    out: Annotated[Path, Option(help="The CSV or Parquet file to write: the places, mean, sd, lower and upper.")],
    target: Annotated[str, Option(help="mean (the process), observation (a new measurement) or latent.")] = "mean",
    level: Annotated[float, Option(help="The probability between lower and upper.")] = 0.95,
    quantile: Annotated[list[float] | None, Option(help="Adds a column with this quantile. It may repeat.")] = None,
    exceed: Annotated[list[float] | None, Option(help="Adds the probability of exceeding this. It may repeat.")] = None,
    devices: Devices = None,
    quiet: Quiet = False,
) -> None:
    """Predict at each row of a table, in the same order."""
    with reporting(quiet) as progress:
        _check_output(out, model, newdata)
        from jaxfrk.cli.predicting import predict_file

        options = {"target": target, "level": level, "quantiles": quantile or (), "exceed": exceed or ()}
        predict_file(model, newdata, out, devices, progress, options)


@app.command()
def demo(
    out: Annotated[Path, Option(help="The picture to write.")] = Path("jaxfrk-demo.png"),
    resolution: Annotated[float, Option(help="As for `jaxfrk fit`.")] = 1.0,
    quiet: Quiet = False,
) -> None:
    """Fill the gaps in real elevations, print the scores and draw the map."""
    with reporting(quiet) as progress:
        check_writable(out)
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


def _check_output(out: Path, *inputs: Path) -> None:
    check_writable(out)
    if any(out.resolve() == source.resolve() for source in inputs):
        raise JaxfrkError(f"--out would overwrite the input {out}. Choose another name.")
