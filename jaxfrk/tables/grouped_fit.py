"""The fits of many groups, as users hold them."""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxfrk.errors import JaxfrkError, JaxfrkWarning, warn
from jaxfrk.files import FilePath
from jaxfrk.inference.compiling import make_room
from jaxfrk.tables import model_file
from jaxfrk.tables.columns import Table, as_frame, count, labels, listing, plain_labels, rows, select
from jaxfrk.tables.devices import Devices, on_devices
from jaxfrk.tables.fitted import Fit
from jaxfrk.tables.mapping import Mapper
from jaxfrk.tables.summary import Summary

_MOST_WARNINGS, _MOST_LINES = 10, 30
_BETWEEN_CHECKS = 16  # groups, each of which may compile a program


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class GroupedFit(Mapper, Mapping[Any, Fit]):
    """What `jaxfrk.fit` returns with `by`: a mapping from the name of each group, as text, to its `Fit`.

    Attributes:
        by: The column that names the groups.
    """

    by: str
    _outcomes: dict[str, Fit | str]  # a fit, or why there is none

    def __repr__(self) -> str:
        return f"<jaxfrk.Fit {self.formula!r} by {self.by!r}: {len(self):,} of {count(len(self._outcomes), 'group')}>"

    def __iter__(self) -> Iterator[str]:
        return (name for name, outcome in self._outcomes.items() if isinstance(outcome, Fit))

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __getitem__(self, group: Any) -> Fit:
        outcome = self._outcomes.get(self._name(group), "The data had no such group.")
        if isinstance(outcome, str):
            raise KeyError(f"Group {group!r} has no fit. {outcome}")
        return outcome

    @property
    def formula(self) -> str:
        """The formula as it was given."""
        return next(iter(self.values())).formula

    @property
    def coords(self) -> tuple[str, ...]:
        """The names of the coordinate columns."""
        return next(iter(self.values())).coords

    @property
    def time(self) -> str | None:
        """The name of the column of times."""
        return next(iter(self.values())).time

    @property
    def levels(self) -> dict[str, list[str]]:
        """The names of the groups, and the levels that any of them saw in each column of text or categories."""
        found = {self.by: list(self._outcomes)}
        for fit in self.values():
            found |= {name: list(dict.fromkeys(found.get(name, []) + own)) for name, own in fit.levels.items()}
        return found

    @property
    def status(self) -> pd.DataFrame:
        """For every group: whether it `converged`, its `rows`, `steps` and `log_likelihood`, or else its `problem`."""
        found = [
            (False, 0, 0, np.nan, fit)
            if isinstance(fit, str)
            else (fit.converged, len(fit.data.response), int(fit._estimate.steps), fit.log_likelihood, "")
            for fit in self._outcomes.values()
        ]
        columns = ["converged", "rows", "steps", "log_likelihood", "problem"]
        return pd.DataFrame(found, pd.Index(self._outcomes, name=self.by), columns)

    @property
    def converged(self) -> bool:
        """Whether every group has a fit that converged."""
        return bool(self.status.converged.all())

    @property
    def coefficients(self) -> pd.DataFrame:
        """`Fit.coefficients`, with the group as the first level of the index."""
        return pd.concat({name: fit.coefficients for name, fit in self.items()}, names=[self.by])

    @property
    def parameters(self) -> pd.DataFrame:
        """`Fit.parameters`, likewise."""
        return pd.concat({name: fit.parameters for name, fit in self.items()}, names=[self.by])

    def summary(self) -> Summary:
        """List the groups, beginning with any that went wrong."""
        status = self.status.sort_values("converged", kind="stable")
        table = status.drop(columns="problem").to_string(max_rows=_MOST_LINES, float_format="{:.2f}".format)
        problems = [f"Group {name!r}: {text}" for name, text in status.problem.items() if text][:_MOST_LINES]
        head = f"{self.formula}, by {self.by}: {status.converged.sum():,} of {count(len(status), 'group')} converged"
        return Summary("\n\n".join([head, table, *problems]))

    def predict(self, new: Table, target: str = "mean", *, devices: Devices = None, **options: Any) -> pd.DataFrame:
        """Predict each row by the fit of its group, as `Fit.predict` does. Rows without one get NaN and a warning."""
        options.pop("progress", None)
        with on_devices(devices):
            return self._each(new, lambda fit, own: fit.predict(own, target, **options))

    def simulate(
        self, new: Table, draws: int = 1, target: str = "mean", *, seed: int | None = None, **options: Any
    ) -> pd.DataFrame:
        """Draw as `Fit.simulate` does, independently for each group."""
        first = next(iter(self.values()))._seed if seed is None else seed
        seeds = {id(fit): first * len(self._outcomes) + place for place, fit in enumerate(self.values())}
        return self._each(new, lambda fit, own: fit.simulate(own, draws, target, seed=seeds[id(fit)], **options))

    def save(self, path: FilePath) -> None:
        """Write all the fits to one file that `jaxfrk.load` opens."""
        groups = {name: fit if isinstance(fit, str) else fit._parts() for name, fit in self._outcomes.items()}
        model_file.write(path, {"by": self.by, "groups": groups})

    def _name(self, group: Any) -> str:
        """Return the name that the fit knows, where `1`, `1.0` and `"1.0"` are one group."""
        if isinstance(group, str) and group in self._outcomes:
            return group
        with contextlib.suppress(ValueError):
            group = float(group) if isinstance(group, str) else group
        return _names(pd.Series([group])).iloc[0]

    def _each(self, new: Table, function: Callable[[Fit, pd.DataFrame], pd.DataFrame]) -> pd.DataFrame:
        table = as_frame(new, self.levels)
        table = table.set_axis(plain_labels(table.columns), axis=1)
        groups, lacking = split(table, self.by)
        found, used, unknown = list[pd.DataFrame](), [], list[str]()
        with by_group() as about:
            for name, places in groups.items():
                if isinstance(fit := self._outcomes.get(self._name(name)), Fit):
                    if len(found) % _BETWEEN_CHECKS == 0:
                        make_room()
                    with about(name):
                        found.append(function(fit, table.take(places)))
                    used.append(places)
                else:
                    lacking, unknown = np.append(lacking, places), [*unknown, name]
        if len(lacking):
            cause = f"There is no fit for {listing(unknown)}" if unknown else "A value is missing"
            warn(f"{cause} in column {self.by!r} ({rows(table.index[lacking])}). The predictions there are NaN.")
        found = found or [function(next(iter(self.values())), table.iloc[:0])]
        values = np.full((len(table), found[0].shape[1]), np.nan)
        for places, part in zip(used, found, strict=False):
            values[places] = part.to_numpy()
        return pd.DataFrame(values, table.index, found[0].columns)


def split(table: pd.DataFrame, by: str) -> tuple[dict[str, NDArray[np.integer]], NDArray[np.integer]]:
    """Return the places of each group's rows, and of those that have no group."""
    if not isinstance(by, str):
        raise JaxfrkError(f"`by` must be the name of one column; got {by!r}. Join several into one.")
    codes, names = pd.factorize(_names(select(table, [by])[by]))
    lacking, *places = np.split(np.argsort(codes, kind="stable"), np.bincount(codes + 1).cumsum()[:-1])
    return dict(zip(names, places, strict=True)), lacking


def _names(column: pd.Series) -> pd.Series:
    names = labels(column)
    return names.str.removesuffix(" 00:00:00") if column.dtype.kind == "M" else names


@contextlib.contextmanager
def by_group() -> Iterator[Callable[[str], contextlib.AbstractContextManager[None]]]:
    """Yield a context that puts a group's name on errors and warnings. The warnings come at the end, and only some."""
    held: list[tuple[str, Any]] = []

    @contextlib.contextmanager
    def about(name: str) -> Iterator[None]:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", JaxfrkWarning)
            try:
                yield
            except JaxfrkError as error:
                raise JaxfrkError(f"Group {name!r}: {error}") from error
        held.extend((name, each) for each in caught)

    yield about
    own = [(name, each.message) for name, each in held if each.category is JaxfrkWarning]
    for name, message in own[:_MOST_WARNINGS]:
        warn(f"Group {name!r}: {message}")
    if others := dict.fromkeys(name for name, _ in own[_MOST_WARNINGS:]):
        warn(f"There are {len(own) - _MOST_WARNINGS:,} more warnings, about {listing(others, 20)}. See `status`.")
    for _, each in held:
        if each.category is not JaxfrkWarning:
            warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
