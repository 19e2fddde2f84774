"""Undoing the left side of a formula, such as `np.log(zinc)`, to get back to the column itself.

A prediction is Gaussian on the scale of the left side, so the inverse has to be defined on the whole line. A root
cannot be negative, so the inverse of a root takes a negative value to zero.
"""

import ast
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from jaxfrk.encoding.formulas.expressions import Expression
from jaxfrk.encoding.formulas.formula import Memory, parse
from jaxfrk.errors import JaxfrkError

Step = Callable[[np.ndarray], np.ndarray]

_INVERSES: dict[str, Step] = {
    "I": lambda y: y,
    "log": np.exp,
    "log1p": np.expm1,
    "log2": np.exp2,
    "log10": lambda y: 10.0**y,
    "sqrt": lambda y: np.maximum(y, 0) ** 2,
    "cbrt": lambda y: y**3,
    "arcsin": lambda y: np.sin(np.clip(y, -np.pi / 2, np.pi / 2)),
    "deg2rad": np.rad2deg,
    "radians": np.rad2deg,
}


class _NoInverse(Exception):
    """The message says which part cannot be undone, and why."""


@dataclasses.dataclass(frozen=True)
class Inverse:
    """A monotone function from the left side of a formula to its column, as `steps` that are applied in turn."""

    steps: tuple[Step, ...]

    @property
    def is_decreasing(self) -> bool:
        """Whether it falls as the left side grows, as the inverse of −log does."""
        low, high = self([-np.inf, np.inf])
        return bool(high < low)

    def __call__(self, values: Any) -> np.ndarray:
        values = np.asarray(values, float)
        with np.errstate(over="ignore"):
            for step in self.steps:
                values = step(values)
        return values


def inverse_of(formula: str, memory: Memory, extremes: dict[str, list[float]] | None) -> Inverse:
    """Return the inverse of a formula's left side, or raise if it has none. For a plain column it has no steps.

    Args:
        formula: A checked formula.
        memory: What its left side learnt in training, such as the mean that `center` takes off.
        extremes: The least and the largest training value of each column, if they are known.
    """
    left = parse(formula)[0]
    try:
        if left.expression is None or len(left.columns) != 1:
            raise _NoInverse("it reads more than one column")
        is_positive = (extremes or {}).get(left.columns[0], [-1.0])[0] >= 0
        return Inverse(tuple(_steps(left.expression.tree, left.expression, memory, is_positive)))
    except _NoInverse as cause:
        raise JaxfrkError(
            f"The left side {memory.names[0]} cannot be undone, since {cause}. Logs, roots, positive powers, logits and"
            " changes of units can. Use one of those, or fit the plain column with a family such as 'lognormal'."
        ) from None


def _steps(node: ast.expr, expression: Expression, memory: Memory, is_positive: bool) -> Iterator[Step]:
    """Yield the inverse of each operation, from the outermost down to the column."""
    while not isinstance(node, ast.Name):
        step, node = _outermost(node, expression, memory, is_positive)
        yield step


def _outermost(node: ast.expr, expression: Expression, memory: Memory, is_positive: bool) -> tuple[Step, ast.expr]:
    """Return the inverse of the last operation of an expression, and the part that the operation was applied to."""
    match node:
        case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, inner):
            return np.negative if isinstance(sign, ast.USub) else np.positive, inner
        case ast.BinOp(inner, ast.Pow(), power) if (exponent := _constant(power)) is not None:
            return _root(exponent, is_positive and isinstance(inner, ast.Name)), inner
        case ast.BinOp(inner, operation, other) if (number := _constant(other)) is not None:
            if step := _arithmetic(operation, number, is_first=False):
                return step, inner
        case ast.BinOp(other, operation, inner) if (number := _constant(other)) is not None:
            if step := _arithmetic(operation, number, is_first=True):
                return step, inner
        case ast.Call(function, [inner, *others]):
            name = ast.unparse(function).removeprefix("np.")
            if name == "log" and (found := _logit(inner)):
                return found
            if name in _INVERSES:
                return _INVERSES[name], inner
            exponent = 2.0 if name == "square" else _constant(others[0]) if name == "power" else None
            if exponent is not None:
                return _root(exponent, is_positive and isinstance(inner, ast.Name)), inner
            if name in ("center", "scale", "standardize"):
                state = expression.state_of(node, memory.transforms)
                centre, scale = state.get("center"), state.get("scale")
                return lambda y: y * (1 if scale is None else scale) + (0 if centre is None else centre), inner
    raise _NoInverse("not every value that it may be predicted to take comes from exactly one value of the column")


def _constant(node: ast.expr) -> float | None:
    """Return the value of an expression that reads no column."""
    expression = Expression(ast.unparse(node), {})
    return None if expression.columns else float(expression.evaluate(pd.DataFrame(), {}, False))


def _arithmetic(operation: ast.operator, number: float, is_first: bool) -> Step | None:
    """Return the inverse of arithmetic with a number, which `is_first` if it stands before the operator."""
    match operation:
        case ast.Add():
            return lambda y: y - number
        case ast.Sub():
            return (lambda y: number - y) if is_first else (lambda y: y + number)
        case ast.Mult():
            return lambda y: y / number
        case ast.Div() if not is_first:
            return lambda y: y * number
        case ast.Div():
            raise _NoInverse("the reciprocal of a Gaussian prediction has no mean")
    return None


def _root(exponent: float, is_positive: bool) -> Step:
    """Return the inverse of a power. That of an even one needs a base that `is_positive`."""
    if exponent <= 0:
        raise _NoInverse("the reciprocal of a Gaussian prediction has no mean")
    if exponent % 2 == 1:
        return lambda y: np.sign(y) * np.abs(y) ** (1 / exponent)
    if exponent % 2 == 0 and not is_positive:
        raise _NoInverse("an even power loses the sign")
    return lambda y: np.maximum(y, 0) ** (1 / exponent)


def _logit(ratio: ast.expr) -> tuple[Step, ast.expr] | None:
    """Recognise p / (whole − p) under a log, and return the inverse of that log of odds, and p."""
    match ratio:
        case ast.BinOp(share, ast.Div(), ast.BinOp(total, ast.Sub(), again)) if ast.dump(share) == ast.dump(again):
            if (whole := _constant(total)) is not None:
                return lambda y: whole * expit(y), share
    return None
