"""Carrying out a configuration: fit, score, predict, sum and draw."""

from collections.abc import Callable, Iterator
from pathlib import Path

from jaxfrk.api.fit import fit
from jaxfrk.api.validation import cross_validate
from jaxfrk.cli.actions import PICTURES, check_totals, draw, scores_as_text, sum_cells
from jaxfrk.cli.configuration import Configuration
from jaxfrk.cli.maps import predict_file
from jaxfrk.encoding.columns import check_choice
from jaxfrk.errors import JaxfrkError
from jaxfrk.files import check_output
from jaxfrk.fitting.devices import on_devices
from jaxfrk.io.reading import read_table
from jaxfrk.io.writing import writable_format

_OUTPUTS = "out", "plot"


def run_configuration(sections: Configuration, source: Path, report: Callable[[str], None]) -> Iterator[str]:
    """Yield the text to print, as each step ends."""
    _check(sections, source)
    options, validation = dict(sections["fit"][0]), None
    out = options.pop("out", None)
    if "barrier" in options:
        options["barrier"] = read_table(options["barrier"])
    with on_devices(options.pop("devices", None)):
        fitted = fit(**options, progress=report)
        yield str(fitted.summary())
        if out is not None:
            fitted.save(out)
            yield f"Saved {out}"
        for table in map(dict, sections["score"]):
            if "data" in table:
                yield scores_as_text(fitted.score(table.pop("data"), **table))
            else:
                options.pop("stream", None)
                validation = cross_validate(**options, **table, progress=report)
                yield scores_as_text(validation.scores)
        for table in [*sections["predict"], *({"draws": 1} | each for each in sections["simulate"])]:
            predict_file(fitted, report=report, **table)
            yield f"Saved {table['out']}"
        for table in sections["total"]:
            yield sum_cells(fitted, **table)
            yield from (f"Saved {table[key]}" for key in _OUTPUTS if key in table)
        for table in sections["plot"]:
            draw(fitted, validation=validation, **table)
            yield f"Saved {table['out']}"


def _check(sections: Configuration, source: Path) -> None:
    """Find what would fail after the fit, and make the folders of the outputs."""
    tables = [table for each in sections.values() for table in each]
    inputs = [
        source,
        *(x for table in tables for key, x in table.items() if isinstance(x, Path) and key not in _OUTPUTS),
    ]
    for table in sections["score"]:
        if "data" in table and {"folds", "blocks", "groups"} & set(table):
            raise JaxfrkError("[score] takes either held-out `data`, or `folds` with any `blocks` or `groups`.")
        for key in () if "data" in table else {"variable", "scale"} & set(table):
            raise JaxfrkError(f"In [score], `{key}` needs held-out `data`.")
    for table in [*sections["predict"], *sections["simulate"]]:
        writable_format(table["out"])
    for table in sections["plot"]:
        check_choice("kind of picture", table.get("kind", "map"), PICTURES)
    for out in (table[key] for table in tables for key in _OUTPUTS if key in table):
        try:
            out.parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise JaxfrkError(f"Cannot make the folder of {out}: {error.strerror}.") from None
        check_output(out, *inputs)
    for table in sections["total"]:
        check_totals(table.get("out"), table.get("plot"))
    for table in sections["plot"]:
        from jaxfrk.plot.layers import check_picture  # slow to import

        check_picture(table["out"])
