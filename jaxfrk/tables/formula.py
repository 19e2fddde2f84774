"""Formulas: parsing, and design matrices that remember what they learnt from the training data."""

import dataclasses
import functools
import re
import warnings
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.types import Factor
from numpy.typing import NDArray

from jaxfrk.errors import JaxfrkError
from jaxfrk.tables.allowed import NUMPY, columns_in
from jaxfrk.tables.columns import listing, rows

_EXAMPLE = "Write it like 'temp ~ elevation' or 'temp ~ 1'. A name with spaces needs `backticks`."
_LONGEST = 20_000  # characters
_CONTEXT = {name: getattr(np, name) for name in NUMPY}


@dataclasses.dataclass(frozen=True)
class Memory:
    """What one side of a formula learnt: the state of its transforms, and the levels of its factors."""

    transforms: dict[str, Any]
    levels: dict[str, list[Any]]
    names: tuple[str, ...]


class Side:
    """The terms on one side of the tilde."""

    def __init__(self, terms: formulaic.SimpleFormula):
        self._terms = terms
        self.columns = list(dict.fromkeys(name for term in terms for f in term.factors for name in columns_in(f)))

    def learn(self, table: pd.DataFrame) -> tuple[NDArray[np.floating], Memory]:
        """Build the matrix of the training data."""
        if (plain := self._plain(table)) is not None:
            return plain[0], Memory({}, {}, plain[1])
        matrix, spec = self._build(formulaic.ModelSpec(self._terms), table)
        levels = {
            factor: list(state["categories"])
            for factor, (kind, state) in spec.encoder_state.items()
            if kind is Factor.Kind.CATEGORICAL
        }
        return matrix, Memory(dict(spec.transform_state), levels, tuple(spec.column_names))

    def apply(self, table: pd.DataFrame, memory: Memory) -> NDArray[np.floating]:
        """Build the same columns for new data."""
        if (plain := self._plain(table)) is not None and plain[1] == memory.names:
            return plain[0]
        encoders = {
            factor: (Factor.Kind.CATEGORICAL, {"categories": levels}) for factor, levels in memory.levels.items()
        }
        spec = formulaic.ModelSpec(self._terms, transform_state=dict(memory.transforms), encoder_state=encoders)
        matrix, spec = self._build(spec, table)
        if tuple(spec.column_names) != memory.names:
            raise JaxfrkError(
                f"The new data gives the trend the columns {listing(spec.column_names)}, but it was fitted with"
                f" {listing(memory.names)}. Give each column the type that it had in the fit."
            )
        return matrix

    def _plain(self, table: pd.DataFrame) -> tuple[NDArray[np.floating], tuple[str, ...]] | None:
        """Build a matrix of an intercept and finite numeric columns directly, which is many times quicker."""
        names = [str(term) for term in self._terms]
        columns = names[names[:1] == ["1"] :]
        if columns != self.columns or any(table[name].dtype != float for name in columns):
            return None
        matrix = np.column_stack([np.ones((len(table), len(names) - len(columns))), *(table[name] for name in columns)])
        return (
            (matrix, ("Intercept",) * (len(names) - len(columns)) + tuple(columns))
            if np.isfinite(matrix).all()
            else None
        )

    def _build(
        self, spec: formulaic.ModelSpec, table: pd.DataFrame
    ) -> tuple[NDArray[np.floating], formulaic.ModelSpec]:
        spec = spec.update(output="numpy", na_action="ignore")
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("error", DataMismatchWarning)
                built = spec.get_model_matrix(table[self.columns].reset_index(drop=True), context=_CONTEXT)
            matrix = np.asarray(built, float).reshape(len(table), len(built.model_spec.column_names))
        except DataMismatchWarning as error:
            cause = str(error).split(". ")[0]
            raise JaxfrkError(f"{cause}. The fit never saw these levels; recode or remove their rows.") from None
        except (FormulaicError, ValueError, TypeError, ArithmeticError) as error:
            raise JaxfrkError(f"The formula cannot be evaluated. {error}") from error
        for name, finite in zip(built.model_spec.column_names, np.isfinite(matrix).T, strict=True):
            if not finite.all():
                raise JaxfrkError(
                    f"The formula's term {name} is infinite or undefined in {rows(table.index[~finite])}."
                    " Change the transform, or remove those rows."
                )
        return matrix, built.model_spec


def parse(formula: str) -> tuple[Side, Side]:
    """Return the response and the trend of a checked formula."""
    if not isinstance(formula, str):
        raise JaxfrkError(f"The formula must be a string, not {type(formula).__name__}. {_EXAMPLE}")
    return _parse(formula)


@functools.lru_cache(maxsize=64)
def _parse(formula: str) -> tuple[Side, Side]:
    if len(formula) > _LONGEST or re.search(r"\)\s*(\*\*|\^)\s*\d{2}", formula):
        raise JaxfrkError("The formula is too long, or raises a sum to too high a power. Compute its terms as columns.")
    try:
        parsed = formulaic.Formula(formula)
    except (FormulaicError, SyntaxError, ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        cause = str(error).partition("\n")[0].split(". ")[0].rstrip(".")
        raise JaxfrkError(f"Cannot read the formula {formula!r}: {cause}. {_EXAMPLE}") from None
    left, right = getattr(parsed, "lhs", None), getattr(parsed, "rhs", None)
    if not (
        isinstance(left, formulaic.SimpleFormula) and isinstance(right, formulaic.SimpleFormula) and len(left) == 1
    ):
        raise JaxfrkError(f"The formula {formula!r} needs one response, a tilde and a trend. {_EXAMPLE}")
    return Side(left), Side(right)
