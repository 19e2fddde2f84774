"""The fits of many groups, as users hold them."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxfrk.encoding.columns import Table, count, listing, plain_labels, rows
from jaxfrk.encoding.encoder import Encoding, NewRows
from jaxfrk.encoding.groups import by_group, group_names, split
from jaxfrk.errors import JaxfrkError, warn
from jaxfrk.fitting.batch.members import can_be_member, fewest_members
from jaxfrk.fitting.devices import Devices, on_devices
from jaxfrk.fitting.outcome import Groups
from jaxfrk.linalg.static import replaced
from jaxfrk.process import computing
from jaxfrk.results.abstract import AbstractFit
from jaxfrk.results.containers import in_kind
from jaxfrk.results.fit import Fit
from jaxfrk.results.grids import Mapper
from jaxfrk.results.inspection import check_thresholds
from jaxfrk.results.joint import fit_of
from jaxfrk.results.predictive.columns import Columns
from jaxfrk.results.predictive.together import About, encoded_together, predicted_together
from jaxfrk.results.scores import COLUMNS, scored
from jaxfrk.results.summary.text import Summary
from jaxfrk.results.totals import Total

Found = tuple[dict[str, np.ndarray], Any]  # the values for some groups, and the names of their columns

_MOST_LINES = 30


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class GroupedFit(AbstractFit, Mapping[Any, Fit]):
    """What `jaxfrk.fit` returns with `by`: a mapping from the name of each group, as text, to its `Fit`."""

    _stored: Groups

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
    def by(self) -> str:
        """The column that names the groups."""
        return self._stored.by

    @property
    def levels(self) -> dict[str, list[str]]:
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
            else (
                fit.converged,
                len(fit._stored.data.response),
                int(fit._stored.estimate.steps),
                fit.log_likelihood,
                "",
            )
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
        return self._stacked(lambda fit: fit.coefficients)

    @property
    def parameters(self) -> pd.DataFrame:
        """`Fit.parameters`, with the group as the first level of the index."""
        return self._stacked(lambda fit: fit.parameters)

    @property
    def random_effects(self) -> pd.DataFrame:
        """`Fit.random_effects`, with the group as the first level of the index."""
        return self._stacked(lambda fit: fit.random_effects)

    def contrast(self, weights: Mapping[Any, Any] | None = None, level: float = 0.95) -> pd.DataFrame:
        """Return `Fit.contrast` for every group, with the group as the first level of the index."""
        return self._stacked(lambda fit: fit.contrast(weights, level))

    def residuals(self) -> pd.DataFrame:
        """Return `Fit.residuals` for the rows of every group that has a fit, sorted by their labels."""
        with by_group() as about:
            tables = []
            for name, fit in self.items():
                with about(name):
                    tables.append(fit.residuals())
        with contextlib.suppress(TypeError):  # labels of mixed kinds
            return pd.concat(tables).sort_index(kind="stable")
        return pd.concat(tables)

    def summary(self) -> Summary:
        """List the groups, beginning with any that went wrong."""
        status = self.status.sort_values("converged", kind="stable")
        table = status.drop(columns="problem").to_string(max_rows=_MOST_LINES, float_format="{:.2f}".format)
        problems = [f"Group {name!r}: {text}" for name, text in status.problem.items() if text][:_MOST_LINES]
        head = f"{self.formula}, by {self.by}: {status.converged.sum():,} of {count(len(status), 'group')} converged"
        return Summary("\n\n".join([head, table, *problems]))

    @in_kind
    def predict(self, new: Table, target: str = "mean", *, devices: Devices = None, **options: Any) -> Any:
        """Predict each row by the fit of its group, as `Fit.predict` does. Rows without one get NaN and a warning."""
        options.pop("progress", None)
        with on_devices(devices):
            together = functools.partial(self._predicted_together, target=target, **options)
            return self._each(new, lambda fit, own: fit.predict(own, target, **options), together)

    @in_kind
    def simulate(
        self, new: Table, draws: int = 1, target: str = "mean", *, seed: int | None = None, **options: Any
    ) -> Any:
        """Draw as `Fit.simulate` does, independently for each group."""
        first = self._mapper.first.seed if seed is None else seed
        seeds = {id(fit): first * len(self._outcomes) + place for place, fit in enumerate(self.values())}
        return self._each(new, lambda fit, own: fit.simulate(own, draws, target, seed=seeds[id(fit)], **options))

    @functools.cached_property
    def _outcomes(self) -> dict[str, Fit | str]:
        return {name: each if isinstance(each, str) else fit_of(each) for name, each in self._stored.outcomes.items()}

    @functools.cached_property
    def _mapper(self) -> Mapper:
        return Mapper([fit._stored for fit in self.values()], {self.by: list(self)})

    def _held_out(self, table: pd.DataFrame, level: float, **options: Any) -> pd.DataFrame:
        def together(table: pd.DataFrame, places: dict[str, np.ndarray], about: About) -> Found:
            quantiles = next(iter(self.values()))._scored_quantiles
            found = self._predicted_together(table, places, about, "observation", level, quantiles, **options)
            for name, values in found[0].items():
                with about(name):
                    observed = self[name]._stored.encoding.exactly_observed(table.take(places[name]))
                    found[0][name] = scored(observed, pd.DataFrame(values, None, found[1]), not quantiles).to_numpy()
            return found[0], COLUMNS

        options.pop("progress", None)
        with on_devices(options.pop("devices", None)):
            can_share = "variable" not in options
            found = self._each(
                table, lambda fit, own: fit._held_out(own, level, **options), together if can_share else None
            )
        found.attrs["binary"] = all(fit._binary for fit in self.values())
        return found

    def _stacked(self, table_of: Callable[[Fit], pd.DataFrame]) -> pd.DataFrame:
        """Join a table of each fit. That of a hurdle's group with only zeros is one of presences."""
        tables = {}
        with by_group() as about:
            for group, fit in self.items():
                with about(group):
                    tables[group] = table_of(fit)
        levels = max(table.index.nlevels for table in tables.values())
        tables = {key: x if x.index.nlevels == levels else pd.concat({"presence": x}) for key, x in tables.items()}
        return pd.concat(tables, names=[self.by])

    def _totals(self, cells: Any, area: Any, by: list[str], variable: str | None, scale: str) -> list[Total]:
        (groups, lacking), found = split(cells, self.by), list[Total]()
        if len(lacking):
            raise JaxfrkError(
                f"Column {self.by!r} has no value in {rows(cells.index[lacking])}. A total needs every cell."
            )
        with by_group() as about:
            for name, places in groups.items():
                if not isinstance(fit := self._outcomes.get(self._name(name)), Fit):
                    raise JaxfrkError(f"There is no fit for group {name!r}. A total needs every cell. Remove its rows.")
                with about(name):
                    found += fit._totals(cells.take(places), area, by, variable, scale)
        return found

    def _name(self, group: Any) -> str:
        """Return the name that the fit knows, where `1`, `1.0` and `"1.0"` are one group."""
        if isinstance(group, str) and group in self._outcomes:
            return group
        with contextlib.suppress(ValueError):
            group = float(group) if isinstance(group, str) else group
        return group_names(pd.Series([group])).iloc[0]

    def _predicted_together(
        self,
        table: pd.DataFrame,
        places: dict[str, np.ndarray],
        about: About,
        target: str,
        level: float = 0.95,
        quantiles: Any = (),
        exceed: Any = (),
        aggregate: str | None = None,
        fine_scale: str = "process",
        kriging: str = "universal",
        dataset: Any = None,
        scale: str = "model",
        **others: Any,
    ) -> Found:
        """Predict the groups that a batch can serve. Any `others` among the options are left to `Fit.predict`."""
        columns, found = Columns.of(level, quantiles, exceed), dict[str, np.ndarray]()
        fits = {name: x for name in places if type(x := self[name]) is Fit and can_be_member(x.model, x._stored.data)}
        if any(x is not None for x in others.values()) or scale != "model" or len(fits) < fewest_members():
            return found, columns.names
        first = next(iter(fits.values()))
        asking = first._is_smooth(target, fine_scale), first._is_universal(kriging), first._place_of(dataset)

        def encode(name: str, encoding: Encoding, rows: pd.DataFrame) -> NewRows:
            return Fit(replaced(fits[name]._stored, encoding=encoding))._rows(rows, target, aggregate, asking[-1])

        encoded = encoded_together(table, places, {name: fit._stored.encoding for name, fit in fits.items()}, encode)
        asked = {name: fits[name]._predictive(rows, target, *asking) for name, rows in encoded}
        with first._stored.precision():
            for names, at_points in predicted_together(asked, about):
                values, ends = (
                    columns.values(len(at_points.size), at_points.marginals()),
                    [len(places[x]) for x in names],
                )
                found |= zip(names, np.split(values, np.cumsum(ends)[:-1]), strict=True)
        for name, values in found.items() if columns.thresholds else ():
            with about(name):
                check_thresholds(columns.thresholds, fits[name]._stored, target, values[:, 2:4])
        return found, columns.names

    @computing()
    def _each(
        self,
        new: Table,
        function: Callable[[Fit, pd.DataFrame], pd.DataFrame],
        together: Callable[[pd.DataFrame, dict[str, np.ndarray], About], Found] | None = None,
    ) -> pd.DataFrame:
        """Apply a function to each group's fit and rows, but for the groups whose results can be found `together`."""
        table = self._read(new)
        table = table.set_axis(plain_labels(table.columns), axis=1)
        (groups, lacking), places, unknown = split(table, self.by), dict[str, np.ndarray](), list[str]()
        for name, own in groups.items():
            if isinstance(self._outcomes.get(known := self._name(name)), Fit):
                places[known] = np.sort(np.append(places[known], own)) if known in places else own
            else:
                lacking, unknown = np.append(lacking, own), [*unknown, name]
        with by_group() as about:
            found, columns = together(table, places, about) if together else ({}, [])
            for name in (name for name in places if name not in found):
                with about(name):
                    found[name], columns = (
                        (part := function(self[name], table.take(places[name]))).to_numpy(),
                        part.columns,
                    )
        if len(lacking):
            cause = f"There is no fit for {listing(unknown)}" if unknown else "A value is missing"
            warn(f"{cause} in column {self.by!r} ({rows(table.index[lacking])}). The predictions there are NaN.")
        columns = columns if found else function(next(iter(self.values())), table.iloc[:0]).columns
        values = np.full((len(table), len(columns)), np.nan)
        for name, part in found.items():
            values[places[name]] = part
        return pd.DataFrame(values, table.index, columns)
