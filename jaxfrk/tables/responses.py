"""One response: from its formula, tables and options to its encoding and its sample."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from jaxfrk.errors import JaxfrkError, warn
from jaxfrk.families.abstract import Family
from jaxfrk.families.binomial import Binomial
from jaxfrk.families.normal import Normal
from jaxfrk.geometry.manifolds import Euclidean
from jaxfrk.tables.baus import BAUs
from jaxfrk.tables.columns import select
from jaxfrk.tables.datasets import Dataset, describe_datasets, for_each
from jaxfrk.tables.encoding import Encoding
from jaxfrk.tables.families import choose_family
from jaxfrk.tables.formula import parse
from jaxfrk.tables.frame import Frame
from jaxfrk.tables.places import looks_global
from jaxfrk.tables.sample import Sample
from jaxfrk.tables.training import learn


class Response(NamedTuple):
    """A response that has been read. `family` is None for Gaussian data with the identity link."""

    encoding: Encoding
    sample: Sample
    family: Family | None


def read_response(
    formula: str,
    tables: Mapping[Any, pd.DataFrame],
    frame: Frame,
    baus: BAUs | None,
    *,
    family: Any = "gaussian",
    link: Any = None,
    trials: Any = None,
    exposure: Any = None,
    std: Any = None,
    aggregate: Any = None,
    weights: Any = None,
    may_be_constant: bool = False,
) -> Response:
    """Check and encode the tables, with the options of `fit`."""
    family, size = choose_family(family, link, trials, exposure), trials or exposure
    counts = family is not None and family.counts and size is None and not isinstance(family, Binomial)
    datasets = describe_datasets(tables, std, aggregate, counts, weights)
    if family is not None:
        _check_latent(datasets, family, baus)
    if size is not None:
        datasets, baus = _with_sizes(datasets, tables, baus, size)
    encoding, sample = learn(formula, tables, datasets, frame, baus, family, may_be_constant)
    places, geographic = sample.anchors[:, : len(frame.coords)], frame.reference and frame.reference.geographic
    if isinstance(frame.manifold, Euclidean) and looks_global(places, frame.coords, bool(geographic)):
        warn(
            "The coordinates look like longitudes and latitudes around the globe. In the plane they are distorted,"
            " and torn at the date line. Pass manifold='sphere' (--manifold sphere)."
        )
    return Response(dataclasses.replace(encoding, per_unit=size is not None), sample, family)


def read_variables(
    formulas: dict[str, str],
    tables: Mapping[Any, pd.DataFrame],
    frame: Frame,
    baus: BAUs | None,
    options: dict[str, Any],
) -> list[Response]:
    """Read several responses. The tables and each option are one for all, or a list or dict with one for each."""
    names = list(formulas)
    data = next(iter(tables.values())) if len(tables) == 1 else list(tables.values()) if 0 in tables else tables
    each = {option: for_each(option, value, names, "variables") for option, value in options.items()}
    chosen = [
        {option: values[k] for option, values in each.items() if values[k] is not None} for k in range(len(names))
    ]
    if any(own.get("family", "gaussian") != "gaussian" or own.get("link", "identity") != "identity" for own in chosen):
        chosen = [
            own | ({"family": Normal(None)} if own.get("family", "gaussian") == "gaussian" else {}) for own in chosen
        ]
    responses = []
    for name, table, own in zip(names, for_each("data", data, names, "variables"), chosen, strict=True):
        if table is None:
            raise JaxfrkError(f"`data` has no table for the variable {name!r}.")
        measured = select(table, parse(formulas[name])[0].columns).notna().all(axis=1).to_numpy()
        responses.append(read_response(formulas[name], {name: table[measured]}, frame, baus, **own))
    return responses


def _check_latent(datasets: Sequence[Dataset], family: Family, baus: BAUs | None) -> None:
    """Refuse the options that only Gaussian data with the identity link has."""
    refused = {
        "`std`": any(each.error != "estimated" for each in datasets),
        "`weights`": any(each.column is not None for each in datasets),
        "BAUs with average=True": baus is not None and baus._average,
        "aggregate='sum'": isinstance(family, Binomial) and any(each.aggregate == "sum" for each in datasets),
    }
    for option in filter(refused.__getitem__, refused):
        raise JaxfrkError(f"The family {type(family).__name__} does not work with {option}. Leave that out.")


def _with_sizes(
    datasets: Sequence[Dataset], tables: Mapping[Any, pd.DataFrame], baus: BAUs | None, size: str
) -> tuple[list[Dataset], BAUs | None]:
    """Say where the trials or exposures are. Those of BAUs weigh the cells, and add up for rows that have none."""
    in_cells = baus is not None and size in baus._columns
    datasets = [
        dataclasses.replace(each, size=size)
        if size in table.columns or not in_cells
        else dataclasses.replace(each, aggregate="sum")
        for each, table in zip(datasets, tables.values(), strict=True)
    ]
    return datasets, baus._weighted(size) if baus is not None and in_cells else baus
