"""One factor of a formula, such as `np.log(depth)`: checked when it is read, and evaluated without `eval`.

A formula can come from someone else's model file. So an expression is a tree of columns, constants, arithmetic and the
functions listed here, and no part of its text is ever handed to Python or to formulaic to run.
"""

import ast
import functools
import inspect
import operator
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues
from formulaic.transforms import TRANSFORMS

from jaxfrk.errors import JaxfrkError, warn

NUMPY = (
    "abs arccos arcsin arctan arctan2 cbrt ceil clip cos deg2rad exp expm1 floor hypot log log10 log1p log2"
    " maximum minimum power radians sign sin sqrt square tan tanh where"
).split()
ELEMENTWISE: dict[str, Callable[..., Any]] = {
    prefix + name: getattr(np, name) for name in NUMPY for prefix in ("", "np.")
}
CONTRASTS = {
    f"contr.{name}": getattr(TRANSFORMS["contr"], name) for name in ("diff", "helmert", "poly", "sum", "treatment")
}
CONSTANTS = {"np.pi": np.pi, "np.e": np.e} | CONTRASTS
# These take a column, and then constants.
PLAIN = {name: TRANSFORMS[name] for name in ("C", "I")}
STATEFUL = {name: TRANSFORMS[name] for name in ("bs", "cc", "center", "cr", "poly", "scale", "standardize")}

_STEP = 1e-5  # of a spline's range, for its slope at the ends
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.LShift: operator.lshift,
    ast.RShift: operator.rshift,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.BitXor: operator.xor,
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
    ast.Invert: operator.invert,
    ast.Not: np.logical_not,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_MOST_COLUMNS, _DEEPEST = 200, 150
_SIZES = {"bs": (1, 3), "cc": (1,), "cr": (1,), "poly": (1,)}  # the places of `df` and `degree`
_LIMITS = {"a_min", "a_max", "min", "max"}


def check_levels(label: str, values: Any, levels: Iterable[Any]) -> None:
    """Raise if a factor has values beyond its levels, which formulaic would give no level at all."""
    if unseen := set(pd.unique(pd.Series(getattr(values, "__wrapped__", values)))).difference(levels):
        shown = ", ".join(sorted(map(str, unseen))[:5])
        raise JaxfrkError(f"{label} has {shown}. The fit never saw these levels; recode or remove their rows.")


def learning(name: str, label: str, state: dict[str, Any], values: Any, *arguments: Any, **options: Any) -> Any:
    """Apply a transform that keeps what it learns in `state`. Warnings call it by its `label`."""
    function = STATEFUL[name]
    if name not in ("bs", "cc", "cr"):
        return function(values, *arguments, **options, _state=state)
    options = dict(inspect.signature(function).bind(values, *arguments, **options).arguments)
    x, extends = np.asarray(options.pop("x"), float), "extrapolation" not in options and name != "cc"

    def at(x: np.ndarray) -> Any:
        return function(x, **({"extrapolation": "clip"} if extends else {}) | options, _state=state)

    columns = at(x)
    if extends:
        _extend(columns, at, x, state["lower_bound"], state["upper_bound"], label)
    if name == "bs" or state["constraints"] is not None:
        return columns
    return FactorValues(columns, spans_intercept=True, drop_field=1)  # its columns sum to one


def _extend(
    columns: dict[int, np.ndarray], at: Callable[[np.ndarray], Any], x: np.ndarray, low: float, high: float, label: str
) -> None:
    """Continue clipped columns along their tangents."""
    below, above, step = np.minimum(x - low, 0), np.maximum(x - high, 0), _STEP * (high - low)
    if not (beyond := np.count_nonzero((below < 0) | (above > 0))):
        return
    warn(
        f"{label} covers {low:g} to {high:g}, and {beyond:,} of {len(x):,} values lie beyond. There it continues as a"
        " straight line."
    )
    for field, near in at(np.r_[low + step * np.arange(3), high - step * np.arange(3)]).items():
        inwards = near.reshape(2, 3) @ [-3, 4, -1] / (2 * step)
        columns[field] = columns[field] + below * inwards[0] - above * inwards[1]


class Expression:
    """A checked expression.

    Attributes:
        text: How the columns of the trend name it.
        source: How a formula would spell it.
        columns: Those that it reads.
        tree: Its checked syntax.
    """

    def __init__(self, source: str, quoted: Mapping[str, str]):
        """Read Python syntax, in which the keys of `quoted` stand for the names of columns."""
        self._quoted, self._source = quoted, source
        try:
            self.tree = ast.parse(source.strip(), mode="eval").body
            self.columns = list(dict.fromkeys(self._checked(self.tree, 0)))
        except (SyntaxError, MemoryError, RecursionError, UnicodeError):
            raise self._refusal("invalid syntax") from None
        bare = isinstance(self.tree, ast.Name) and self.columns[0] not in ("1", "Intercept")
        self.text = self.columns[0] if bare else self._shown(self.tree)
        self.source = self._shown(self.tree) if isinstance(self.tree, ast.Name | ast.Call) else f"{{{self.text}}}"
        self.source = self.text if self.text.isidentifier() else self.source

    def evaluate(self, table: pd.DataFrame, states: dict[str, Any], learns: bool) -> Any:
        """Return the values. `states` has an entry for each call of a transform, which it fills if it `learns`."""

        def value(node: ast.AST) -> Any:
            match node:
                case ast.Name(name):
                    return table[self._quoted.get(name, name)]
                case ast.Constant(constant):
                    return constant
                case ast.List(items) | ast.Tuple(items):
                    return list(map(value, items))
                case ast.UnaryOp(operation, operand):
                    return _OPERATORS[type(operation)](value(operand))
                case ast.BinOp(left, operation, right):
                    return _OPERATORS[type(operation)](value(left), value(right))
                case ast.Compare(left, operations, others):
                    sides = list(map(value, [left, *others]))
                    steps = (_OPERATORS[type(each)](*sides[k : k + 2]) for k, each in enumerate(operations))
                    return functools.reduce(operator.and_, steps)
                case ast.Call(function, arguments, keywords):
                    given = list(map(value, arguments))
                    options = {str(each.arg): value(each.value) for each in keywords}
                    if (name := ast.unparse(function)) == "C" and given and options.get("levels") is not None:
                        check_levels(self._shown(node), given[0], options["levels"])
                    if name not in STATEFUL:
                        return (ELEMENTWISE | CONTRASTS | PLAIN)[name](*given, **options)
                    return learning(name, self._shown(node), self.state_of(node, states, learns), *given, **options)
            return CONSTANTS[ast.unparse(node)]

        return value(self.tree)

    def state_of(self, call: ast.Call, states: dict[str, Any], learns: bool = False) -> dict[str, Any]:
        """Return what one call of a transform has learnt, or the empty dict that it will fill if it `learns`."""
        if learns:
            return states.setdefault(self._shown(call), {})
        # Model files of version 1 spell a quoted name as an identifier.
        older = self._restored(ast.unparse(call), lambda name: re.sub(r"\W|^(?=\d)", "_", name))
        return states[self._shown(call) if self._shown(call) in states else older]

    def _checked(self, node: ast.AST, depth: int, option: bool = False) -> list[str]:
        """Return the columns under a node, or raise. An `option` of a transform is made of constants and lists."""
        if depth > _DEEPEST:
            raise self._refusal("too many operations")
        children = [child for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr)]
        match node:
            case ast.Name(name) if not option:
                return [self._quoted.get(name, name)]
            case ast.Name():
                raise self._refusal(f"the column {self._shown(node)} in place of a constant")
            case ast.Constant():
                return []
            case ast.Attribute() if ast.unparse(node) in CONSTANTS:
                return []
            case ast.Call(function, arguments, keywords):
                rowwise = self._check_call(node, ast.unparse(function))
                children = [*arguments, *(each.value for each in keywords)]
                found = (self._checked(x, depth + 1, option or place >= rowwise) for place, x in enumerate(children))
                return [name for names in found for name in names]
            case ast.BinOp() if _is_costly(node):
                raise self._refusal(f"{self._shown(node)}, a constant that may be too large to compute")
            case ast.BinOp(op=operation) | ast.UnaryOp(op=operation) if type(operation) in _OPERATORS:
                pass
            case ast.Compare(ops=operations) if all(type(each) in _OPERATORS for each in operations):
                pass
            case ast.List() | ast.Tuple() if option:
                pass
            case _:
                raise self._refusal(self._shown(node))
        return [name for child in children for name in self._checked(child, depth + 1, option)]

    def _check_call(self, call: ast.Call, name: str) -> int:
        """Return how many of the arguments may be columns."""
        keywords = {each.arg or "_": each.value for each in call.keywords}
        if name not in ELEMENTWISE | CONTRASTS | PLAIN | STATEFUL or any(each.startswith("_") for each in keywords):
            raise self._refusal(self._restored(name))
        if name in ELEMENTWISE:  # any further argument would be one to write to
            count, clips = getattr(ELEMENTWISE[name], "nin", 3), name.endswith("clip")
            if len(call.args) > count or (
                not set(keywords) <= _LIMITS if clips else keywords or len(call.args) < count
            ):
                raise self._refusal(f"{name} with other arguments than its {count}")
            return count
        sizes = [call.args[place] for place in _SIZES.get(name, ()) if place < len(call.args)]
        if not all(map(_is_small, sizes + [keywords[each] for each in ("df", "degree") if each in keywords])):
            raise self._refusal(f"a degree or a number of columns that is no plain number up to {_MOST_COLUMNS}")
        return int(name not in CONTRASTS)

    def _shown(self, node: ast.AST) -> str:
        return self._restored(ast.unparse(node))

    def _restored(self, text: str, spell: Callable[[str], str] = "`{}`".format) -> str:
        return re.sub(r"\w+", lambda word: spell(self._quoted[word[0]]) if word[0] in self._quoted else word[0], text)

    def _refusal(self, part: str) -> JaxfrkError:
        return JaxfrkError(
            f"The formula's term {self._restored(self._source.strip())} uses {part}, which is not allowed."
            " Compute it as a column of the data, and put a column's name in `backticks` if it has dots or spaces."
            f" A formula may call {', '.join(PLAIN | STATEFUL)} and, with or without 'np.', {', '.join(NUMPY)}."
        )


def _is_costly(node: ast.BinOp) -> bool:
    """Say whether Python itself, with its unbounded integers and sequences, could take long over this."""
    if _may_be_sequence(node.left) or _may_be_sequence(node.right):
        return True
    constant = not any(isinstance(part, ast.Name) and part.id not in ("np", *PLAIN) for part in ast.walk(node))
    power = node.right.operand if isinstance(node.right, ast.UnaryOp) else node.right
    modest = isinstance(node.left, ast.Constant) and _is_small(power)
    return constant and isinstance(node.op, ast.Pow | ast.LShift) and not modest


def _may_be_sequence(node: ast.expr) -> bool:
    if isinstance(node, ast.Call) and ast.unparse(node.func) in PLAIN:
        return any(map(_may_be_sequence, [*node.args, *(each.value for each in node.keywords)]))
    return isinstance(node, ast.List | ast.Tuple) or isinstance(getattr(node, "value", 0), str | bytes)


def _is_small(node: ast.expr) -> bool:
    return isinstance(node, ast.Constant) and (not isinstance(node.value, int | float) or node.value <= _MOST_COLUMNS)
