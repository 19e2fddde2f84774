"""The training data: from tables and the options that describe them, to arrays."""

import dataclasses
import functools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Self

import jax
import numpy as np
import pandas as pd

from jaxfrk.encoding.baus import BAUs
from jaxfrk.encoding.censoring import SIDE, with_limits
from jaxfrk.encoding.columns import select
from jaxfrk.encoding.datasets import Dataset, describe_datasets, for_each, with_name
from jaxfrk.encoding.drivers import Drivers, Varying
from jaxfrk.encoding.encoder import Encoding
from jaxfrk.encoding.evaluation import Evaluated, evaluate
from jaxfrk.encoding.families import choose_family
from jaxfrk.encoding.formulas.formula import parse
from jaxfrk.encoding.frame import Coords, Frame, Manifold
from jaxfrk.encoding.learning import learn
from jaxfrk.encoding.places import looks_global
from jaxfrk.encoding.sample import Sample
from jaxfrk.encoding.times import Clock
from jaxfrk.errors import JaxfrkError, warn
from jaxfrk.families.abstract import Family
from jaxfrk.families.binomial import Binomial
from jaxfrk.families.hurdle import Hurdle
from jaxfrk.families.normal import Normal
from jaxfrk.features import Feature, Features, present
from jaxfrk.geometry.manifolds import AbstractManifold, Euclidean, Metric
from jaxfrk.io.missing import Codes, Sign, without_codes
from jaxfrk.linalg.static import replaced


class Measurement(NamedTuple):
    """The options of `fit` that say how a response was measured. With several, each may be a list or a dict."""

    family: Any = "gaussian"
    link: Any = None
    trials: Any = None
    exposure: Any = None
    std: Any = None
    weights: Any = None
    aggregate: Any = None
    censored: Any = None

    @property
    def gaussian(self) -> bool:
        """Whether the options are those of Gaussian data with the identity link."""
        return self.family == "gaussian" and self.link in (None, "identity")


@dataclasses.dataclass(frozen=True)
class Reading:
    """The options of `fit` that say how to read the tables.

    Attributes:
        implied: The manifold of a basis that is given.
        codes: The numbers that mean a missing value, or None to look for them.
    """

    formula: Any
    coords: Coords
    manifold: Manifold = None
    measurement: Measurement = dataclasses.field(default_factory=Measurement)
    time: str | None = None
    baus: BAUs | None = None
    varying: Varying = None
    barrier: Any = None
    implied: AbstractManifold | None = None
    codes: Codes = None

    @property
    def formulas(self) -> list[str]:
        """The one formula, or that of each variable."""
        return [each for each in jax.tree.leaves(self.formula) if isinstance(each, str)]

    @property
    def groups(self) -> list[str]:
        """The columns that only name the levels of random effects."""
        return [name for each in self.formulas for name in parse(each)[1].groups]

    @property
    def columns(self) -> list[str]:
        """The columns that these options name."""
        censored = [name for name in jax.tree.leaves(self.measurement.censored) if isinstance(name, str)]
        return [*self.signs, *censored, *(name for each in self.formulas for name in parse(each)[1].columns)]

    def without_codes(self, table: pd.DataFrame, weakest: Sign = Sign.ROUNDNESS) -> pd.DataFrame:
        """Return a table with NaN for the codes for "missing" in the columns that a fit reads.

        No sign of a code counts that is weaker than `weakest`.
        """
        signs = {name: min(sign, weakest) for name, sign in self.signs.items()}
        return without_codes(table, signs, self.codes, true_zeros=self.true_zeros)

    @functools.cached_property
    def true_zeros(self) -> list[str]:
        """The columns in which a zero is always data."""
        return [] if self.measurement.gaussian else [name for each in self.formulas for name in parse(each)[0].columns]

    @functools.cached_property
    def signs(self) -> dict[str, Sign]:
        """For each column that a fit reads, the weakest sign that makes a far value a code for "missing".

        It needs stronger signs where real ones are common: in counts and skewed amounts, at a limit of detection, and
        in places, times, errors and sizes.
        """
        given, sides = self.measurement, [parse(formula) for formula in self.formulas]
        responses = [name for left, _ in sides for name in left.columns]
        usual = Sign.DIGITS if given.censored else Sign.ROUNDNESS if given.gaussian else Sign.REPEATS
        signs = {name: Sign.ROUNDNESS for _, right in sides for name in right.quantities}
        signs |= dict.fromkeys(responses, usual)
        others = self.coords, self.time, given.trials, given.exposure, given.std, given.weights
        drivers = list(self.varying.values()) if isinstance(self.varying, Mapping) else []
        return signs | {name: Sign.DIGITS for name in jax.tree.leaves((others, drivers)) if isinstance(name, str)}

    @functools.cached_property
    def features(self) -> Features:
        """What these options ask for."""
        given = {Feature.TIME: self.time, Feature.BAUS: self.baus, Feature.VARYING: self.varying}
        several = isinstance(self.formula, Mapping | list | tuple)
        return present(
            {feature: value is not None for feature, value in given.items()}
            | {
                Feature.VARIABLES: several,
                Feature.BARRIER: self.barrier is not None,
                Feature.FAMILY: not self.measurement.gaussian,
                Feature.GEOMETRY: self.coords is None,
                Feature.MANY_AXES: isinstance(self.coords, list | tuple) and len(self.coords) > 3,
                Feature.EFFECTS: any(parse(each)[1].effects for each in self.formulas),
                Feature.OFFSET: any(parse(each)[1].offsets for each in self.formulas),
                Feature.CENSORED: self.measurement.censored is not None,
            }
        )


class Response(NamedTuple):
    """A response that has been read. `family` is None for Gaussian data with the identity link."""

    encoding: Encoding
    sample: Sample
    family: Family | None

    @classmethod
    def of(cls, rows: Evaluated, family: Family | None, given: Measurement, may_be_constant: bool = False) -> Self:
        """Encode some rows. A response that never varies is an error, unless it `may_be_constant`."""
        (encoding, sample), frame = learn(rows, family, may_be_constant), rows.encoding.support.frame
        places, geographic = sample.anchors[:, : len(frame.coords)], frame.reference and frame.reference.geographic
        if isinstance(frame.manifold, Euclidean) and looks_global(places, frame.coords, bool(geographic)):
            warn(
                "The coordinates look like longitudes and latitudes around the globe. In the plane they are distorted,"
                " and torn at the date line. Pass manifold='sphere' (--manifold sphere)."
            )
        per_unit = (given.trials or given.exposure) is not None
        return cls(replaced(encoding, per_unit=per_unit, censored=given.censored), sample, family)

    @property
    def features(self) -> Features:
        """What its rows ask for."""
        sample, frame = self.sample, self.encoding.support.frame
        return present(
            {
                Feature.FAMILY: self.family is not None,
                Feature.CENSORED: sample.censored is not None,
                Feature.HURDLE: isinstance(self.family, Hurdle),
                Feature.STD: sample.source.min() < 0,
                Feature.WEIGHTS: any(each.unit_weight is not None for each in self.encoding.datasets),
                Feature.CURVED: not isinstance(frame.manifold, Euclidean),
                Feature.OWN_METRIC: isinstance(frame.manifold, Metric),
                Feature.FOOTPRINTS: not sample.at_point.all(),
                Feature.MANY_AXES: len(frame.coords) > 3,
                Feature.DEPTH: frame.manifold.spherical and len(frame.coords) > 2,
                Feature.DATASETS: len(sample.source) > 1,
                Feature.FINE_SCALE_WEIGHTS: np.any(sample.fine_scale_weight != 1),
                Feature.IRREGULAR: frame.clock and (not frame.clock.regular or np.any(sample.coords[:, -1] % 1)),
            }
        )


class Training(NamedTuple):
    """All that the later steps know of the tables. Only several variables have `names`."""

    responses: tuple[Response, ...]
    names: tuple[str, ...]
    frame: Frame
    drivers: Drivers
    features: Features

    @classmethod
    def of(
        cls,
        responses: Sequence[Response],
        reading: Reading,
        drivers: Drivers,
        names: tuple[str, ...] = (),
        times: Any = None,
    ) -> Self:
        """Join some responses, whose rows have these `times`."""
        noted = tuple(
            each._replace(encoding=replaced(each.encoding, codes=reading.codes, times=times)) for each in responses
        )
        features = reading.features.union(*(each.features for each in noted))
        return cls(noted, names, noted[0].encoding.support.frame, drivers, features)


def encode(tables: Mapping[Any, pd.DataFrame], reading: Reading, may_be_constant: bool = False) -> Training:
    """Check and encode data sets. A response that never varies is an error, unless it `may_be_constant`."""
    tables = {name: reading.without_codes(table) for name, table in tables.items()}
    baus = None if reading.baus is None else reading.baus._with(reading.without_codes(reading.baus._columns))
    owners, cells = (
        {f"data set {name!r}": table for name, table in tables.items()},
        None if baus is None else baus._frame,
    )
    frame = Frame.choose(owners, reading.coords, reading.manifold, cells, reading.implied)
    frame = dataclasses.replace(frame, clock=_clock(reading.time, tables, baus))
    formulas = name_formulas(reading.formula) if Feature.VARIABLES in reading.features else {}
    with jax.enable_x64(True):
        if formulas:
            responses = tuple(_variables(formulas, tables, frame, baus, reading.measurement))
        else:
            rows, family = evaluated(reading.formula, tables, frame, baus, reading.measurement)
            responses = (Response.of(rows, family, reading.measurement, may_be_constant),)
    _check_layers(tables.values(), frame, reading)
    drivers = Drivers.of(reading.varying, reading.barrier, tables.values(), frame, baus)
    return Training.of(
        responses, reading, drivers, tuple(formulas), frame.clock and frame.clock.own_times(tables.values())
    )


def _check_layers(tables: Iterable[pd.DataFrame], frame: Frame, reading: Reading) -> None:
    """Warn of a grid's further axes, such as its depths, that the model does not tell apart."""
    used = {*frame.coords, *frame.time, *(name for each in reading.formulas for name in parse(each)[1].columns)}
    for table in tables:
        for name in table.attrs.get("layers", ()):
            if name in table.columns and name not in used and (levels := table[name].nunique()) > 1:
                warn(
                    f"The grid has {levels:,} values of {name!r}, which the fit pools as repeats at each place. To keep"
                    f" them apart, add {name!r} to `coords`, or pass it as `time` or `by`; or select one."
                )


def evaluated(
    formula: str, tables: Mapping[Any, pd.DataFrame], frame: Frame, baus: BAUs | None, given: Measurement
) -> tuple[Evaluated, Family | None]:
    """Check how one response was measured, and return its rows and its family."""
    tables = {name: with_limits(table, formula, given.censored, True) for name, table in tables.items()}
    if len(tables) > 1:
        tables = {name: with_name(table, name, parse(formula)[1].columns) for name, table in tables.items()}
    if censored := any(SIDE in table.columns for table in tables.values()):
        tables = {name: table if SIDE in table.columns else table.assign(**{SIDE: 0}) for name, table in tables.items()}
        given = given._replace(family=Normal(None)) if given.family == "gaussian" else given
    family, size = choose_family(given.family, given.link, given.trials, given.exposure), given.trials or given.exposure
    counts = family is not None and family.counts and size is None and not isinstance(family, Binomial)
    datasets = describe_datasets(tables, given.std, given.aggregate, counts, given.weights)
    if family is not None:
        asked = {
            Feature.STD: any(each.error != "estimated" for each in datasets),
            Feature.WEIGHTS: any(each.error == "estimated" and each.column is not None for each in datasets),
            Feature.AVERAGED: baus is not None and baus._average,
            Feature.SUMS: any(each.aggregate == "sum" for each in datasets),
        }
        if censored and isinstance(family, Normal):
            family.scope._replace(subject="A fit of censored values").check(present(asked))
        family.scope.check(present(asked | {Feature.CENSORED: censored or given.censored}))
    if size is not None:
        datasets, baus = _with_sizes(datasets, tables, baus, size)
    return evaluate(formula, tables, datasets, frame, baus, family is not None and family.counts), family


def _variables(
    formulas: dict[str, str], tables: Mapping[Any, pd.DataFrame], frame: Frame, baus: BAUs | None, given: Measurement
) -> Iterator[Response]:
    """Read several responses. The tables and each option are one for all, or a list or dict with one for each."""
    names = list(formulas)
    data = next(iter(tables.values())) if len(tables) == 1 else list(tables.values()) if 0 in tables else tables
    options = (for_each(option, value, names, "variables") for option, value in given._asdict().items())
    chosen = [Measurement(family or "gaussian", *others) for family, *others in zip(*options, strict=True)]
    each, latent = for_each("data", data, names, "variables"), False
    for name, table, own in zip(names, each, chosen, strict=True):
        if table is None:
            raise JaxfrkError(f"`data` has no table for the variable {name!r}.")
        latent = latent or not own.gaussian or SIDE in with_limits(table, formulas[name], own.censored).columns
    chosen = [own._replace(family=Normal(None)) if latent and own.family == "gaussian" else own for own in chosen]
    for name, table, own in zip(names, each, chosen, strict=True):
        measured = select(table, parse(formulas[name])[0].columns).notna().all(axis=1).to_numpy()
        yield Response.of(*evaluated(formulas[name], {name: table[measured]}, frame, baus, own), own)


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


def name_formulas(formulas: Sequence[str] | Mapping[str, str]) -> dict[str, str]:
    """Name each variable by its key, or else by the column on its left side."""
    if isinstance(formulas, Mapping):
        named = {str(name): formula for name, formula in formulas.items()}
    else:
        named = {" ".join(parse(formula)[0].columns): formula for formula in formulas}
    if len(named) != len(formulas) or len(named) < 2:
        raise JaxfrkError("Give one formula, or two or more with different responses. A dict names them.")
    return named


def _clock(time: str | None, tables: Mapping[Any, pd.DataFrame], baus: BAUs | None) -> Clock | None:
    if baus is None or (own := baus._frame.clock) is None:
        return None if time is None else Clock.of(time, tables.values())
    if time != own.column:
        raise JaxfrkError(f"The BAUs have periods. Pass time={own.column!r}.")
    return own
