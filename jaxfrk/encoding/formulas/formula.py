"""Formulas: parsing, and design matrices that remember what they learnt from the training data."""

import copy
import dataclasses
import functools
import math
import re
from collections.abc import Mapping
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos import tokenize
from formulaic.parser.types import ASTNode, Factor, Term, Token
from numpy.typing import NDArray

from jaxfrk.encoding.columns import listing, rows
from jaxfrk.encoding.formulas.expressions import Expression, check_levels
from jaxfrk.encoding.formulas.terms import (
    RANDOM_EFFECT,
    RANDOM_EFFECT_FORMS,
    Effect,
    read_call,
    read_random_effects,
    without_repeats,
)
from jaxfrk.errors import JaxfrkError, explaining, warn

_EXAMPLE = "Write it like 'temp ~ elevation' or 'temp ~ 1'. A name with spaces needs `backticks`."
_LONGEST, _MOST_TERMS = 20_000, 100_000  # characters; and terms, before repeats are merged
_QUOTES = re.compile(r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|`([^`]+)`""")


@dataclasses.dataclass(frozen=True)
class Memory:
    """What one side of a formula learnt: the state of its transforms, and the levels of its factors."""

    transforms: dict[str, Any]
    levels: dict[str, list[Any]]
    names: tuple[str, ...]


class Side:
    """The terms on one side of the tilde.

    Attributes:
        effects: Its terms with random coefficients.
        offsets: The texts of those whose coefficient is 1.
        fixed: The columns that its matrix reads.
        groups: Those that only name the levels of its `effects`.
        columns: All that it reads.
        quantities: Those that it reads as amounts, and not just as the codes of a factor.
        ignored: Its parts that look like arithmetic, but change no term.
    """

    def __init__(
        self, given: formulaic.SimpleFormula, expressions: Mapping[str, Expression], effects: Mapping[str, Effect]
    ):
        """Take terms whose factors are numbers or keys of the two mappings. Formulaic only looks their values up."""
        terms, found = list[Term](), list[Effect]()
        for term in given:
            own = [effects[each.expr] for each in term.factors if each.expr in effects]
            if own and len(term.factors) > 1:
                raise JaxfrkError(f"{own[0].text} cannot be part of an interaction. Add it to the formula by itself.")
            terms += [] if own else [term]
            found += own
        self.effects = without_repeats([each for each in found if each.kind != "offset"])
        self.offsets = list(dict.fromkeys(each.covariates[0] for each in found if each.kind == "offset"))

        def named(factor: Factor) -> Factor:
            return Factor(expressions[factor.expr].text, eval_method="lookup") if factor.expr in expressions else factor

        self._terms = formulaic.SimpleFormula([Term(list(map(named, term.factors))) for term in terms])
        used = [expressions[each.expr] for term in terms for each in term.factors if each.expr in expressions]
        self._expressions = {each.text: each for each in used}
        self.fixed = list(dict.fromkeys(name for each in used for name in each.columns))
        by_text = {each.text: each for each in expressions.values()}
        self._inputs = {text: (by_text[text], effect) for effect in found for text in effect.expressions}
        used += [expression for expression, _ in self._inputs.values()]
        self.quantities = [name for each in used if not each.text.startswith("C(") for name in each.columns]
        read = dict.fromkeys(name for each in used for name in each.columns)
        self.groups = list(dict.fromkeys(name for each in self.effects for name in each.groups if name not in read))
        self.columns = [*read, *self.groups]
        self.ignored: list[str] = []

    @property
    def source(self) -> str:
        """Its first term, as a formula would spell it."""
        factors = (self._expressions.get(each.expr, each.expr) for each in self._terms[0].factors)
        return ":".join(each if isinstance(each, str) else each.source for each in factors)

    @property
    def expression(self) -> Expression | None:
        """Its one factor, if it has no other."""
        return next(iter(self._expressions.values())) if len(self._expressions) == 1 else None

    def learn(self, table: pd.DataFrame) -> tuple[NDArray[np.floating], Memory]:
        """Build the matrix of the training data."""
        for part in self.ignored:
            warn(f"In a trend, {part} changes no term. For arithmetic, write I({part.replace('^', '**')}).")
        if (plain := self._plain(table)) is not None:
            return plain[0], Memory({}, {}, plain[1])
        states: dict[str, Any] = {}
        matrix, spec = self._build(formulaic.ModelSpec(self._terms), table, states, True)
        levels = {
            factor: list(state["categories"])
            for factor, (kind, state) in spec.encoder_state.items()
            if kind is Factor.Kind.CATEGORICAL
        }
        return matrix, Memory(states, levels, tuple(spec.column_names))

    def apply(self, table: pd.DataFrame, memory: Memory) -> NDArray[np.floating]:
        """Build the same columns for new data."""
        if (plain := self._plain(table)) is not None and plain[1] == memory.names:
            return plain[0]
        encoders = {
            factor: (Factor.Kind.CATEGORICAL, {"categories": levels}) for factor, levels in memory.levels.items()
        }
        spec = formulaic.ModelSpec(self._terms, encoder_state=encoders)
        matrix, spec = self._build(spec, table, copy.deepcopy(memory.transforms), False)
        if tuple(spec.column_names) != memory.names:
            raise JaxfrkError(
                f"The new data gives the trend the columns {listing(spec.column_names)}, but it was fitted with"
                f" {listing(memory.names)}. Give each column the type that it had in the fit."
            )
        return matrix

    def inputs(
        self,
        table: pd.DataFrame,
        matrix: NDArray[np.floating],
        memory: Memory,
        learns: bool = False,
        only: Effect | None = None,
    ) -> dict[str, NDArray[np.floating]]:
        """Return the values of the expressions in its effects and offsets, or `only` in one, given its `matrix`.

        A factor gives the number of its level. If it `learns`, the memory gets the state of any further transform.
        """
        found, states = {}, memory.transforms if learns else copy.deepcopy(memory.transforms)
        for text in self._inputs if only is None else only.expressions:
            expression, effect = self._inputs[text]
            if text in memory.names:
                found[text] = matrix[:, memory.names.index(text)]
                continue
            with np.errstate(all="ignore"), explaining(f"{effect.text} cannot be evaluated."):
                values = expression.evaluate(table[expression.columns].reset_index(drop=True), states, learns)
            values = getattr(values, "__wrapped__", values)
            if text == effect.by and text in memory.levels:
                found[text] = pd.Index(memory.levels[text]).get_indexer(np.asarray(values)).astype(float)
                continue
            if np.shape(values) != (len(table),) or values.dtype.kind not in "fiub" or text.startswith("C("):
                raise JaxfrkError(f"{effect.text} needs one column of numbers. For a factor, write (1 | name).")
            found[text] = np.asarray(values, float)
            if not (finite := np.isfinite(found[text])).all():
                raise JaxfrkError(
                    f"The formula's term {effect.text} is infinite or undefined in {rows(table.index[~finite])}."
                    " Change the transform, or remove those rows."
                )
        return found

    def offset(self, inputs: Mapping[str, NDArray[np.floating]]) -> NDArray[np.floating] | None:
        """Add up its offsets, given the result of `inputs`."""
        return np.sum([inputs[text] for text in self.offsets], axis=0) if self.offsets else None

    def _plain(self, table: pd.DataFrame) -> tuple[NDArray[np.floating], tuple[str, ...]] | None:
        """Build a matrix of an intercept and finite numeric columns directly, which is many times quicker."""
        names = [":".join(each.expr for each in term.factors) for term in self._terms]
        columns = names[names[:1] == ["1"] :]
        if columns != self.fixed or any(table[name].dtype != float for name in columns):
            return None
        matrix = np.column_stack([np.ones((len(table), len(names) - len(columns))), *(table[name] for name in columns)])
        return (
            (matrix, ("Intercept",) * (len(names) - len(columns)) + tuple(columns))
            if np.isfinite(matrix).all()
            else None
        )

    def _build(
        self, spec: formulaic.ModelSpec, table: pd.DataFrame, states: dict[str, Any], learns: bool
    ) -> tuple[NDArray[np.floating], formulaic.ModelSpec]:
        spec, own = spec.update(output="numpy", na_action="ignore"), table[self.fixed].reset_index(drop=True)
        try:
            with np.errstate(all="ignore"):
                values = {text: each.evaluate(own, states, learns) for text, each in self._expressions.items()}
                for text, (_, state) in spec.encoder_state.items():
                    check_levels(text, values[text], state["categories"])
                built = spec.get_model_matrix(own[[]], context=values)
            matrix = np.asarray(built, float).reshape(len(table), len(built.model_spec.column_names))
        except JaxfrkError:
            raise
        except (FormulaicError, ValueError, TypeError, ArithmeticError, LookupError, AttributeError) as error:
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


def mentions(term: str, column: str) -> bool:
    """Say whether the name of a term or of a factor has that of a column in it."""
    return bool(re.search(rf"(?<![\w.]){re.escape(column)}(?![\w.])", term))


def as_once_fitted(formula: str) -> str:
    """Return the formula that a model file before version 4 was really fitted to.

    Its left side was read as a list of terms, so the arithmetic in `z - 273.15 ~ x` or `z**2 ~ x` was dropped.
    """
    left, right = _split(formula)
    if not _is_arithmetic(left):
        return formula
    response = _parse(formula, arithmetic=False)[0]
    return f"{response.source} ~{right}"


@functools.lru_cache(maxsize=64)
def _parse(formula: str, arithmetic: bool = True) -> tuple[Side, Side]:
    too_long = JaxfrkError("The formula is too long, or has too many terms. Compute some as columns.")
    if len(formula) > _LONGEST:
        raise too_long
    expressions: dict[str, Expression] = {}
    try:
        outline, expressions, effects = _outline(_with_one_response(formula) if arithmetic else formula)
        if _count_terms(DefaultFormulaParser().get_ast(outline)) > _MOST_TERMS:
            raise too_long
        parsed = formulaic.Formula(outline)
    except JaxfrkError:
        raise
    except (FormulaicError, ValueError, LookupError, TypeError, AttributeError, RecursionError, StopIteration) as error:
        cause = str(error).partition("\n")[0].split(". ")[0].rstrip(".")
        cause = re.sub(r"\w+", lambda word: expressions[word[0]].text if word[0] in expressions else word[0], cause)
        raise JaxfrkError(f"Cannot read the formula {formula!r}: {cause}. {_EXAMPLE}") from None
    left, right = getattr(parsed, "lhs", None), getattr(parsed, "rhs", None)
    if not (
        isinstance(left, formulaic.SimpleFormula) and isinstance(right, formulaic.SimpleFormula) and len(left) == 1
    ):
        raise JaxfrkError(f"The formula {formula!r} needs one response, a tilde and a trend. {_EXAMPLE}")
    for key in (each.expr for each in left[0].factors if each.expr in effects):
        raise JaxfrkError(f"{effects[key].text} belongs on the right side of the tilde.")
    response, trend = Side(left, expressions, effects), Side(right, expressions, effects)
    trend.ignored = _ignored_arithmetic(outline.partition("~")[2], expressions)
    return response, trend


def _split(formula: str) -> tuple[str, str]:
    """Return the text on each side of the tilde, which is the first outside any quotes and brackets."""
    depth = 0
    for place, character in enumerate(_QUOTES.sub(lambda match: " " * len(match[0]), formula)):
        depth += (character in "([{") - (character in ")]}")
        if character == "~" and not depth:
            return formula[:place], formula[place + 1 :]
    return "", formula


def _is_arithmetic(left: str) -> bool:
    """Say whether a left side has such an operator outside any call."""
    return any(token.kind is Token.Kind.OPERATOR and set(token.token) & set("+-*/^%") for token in tokenize(left))


def _with_one_response(formula: str) -> str:
    """Put arithmetic on the left side in braces, so that it is computed, as in R, and not read as a list of terms."""
    left, right = _split(formula)
    if not _is_arithmetic(left):
        return formula
    names = [token for token in tokenize(left) if token.kind in (Token.Kind.NAME, Token.Kind.PYTHON)]
    if len(names) > 1 and {token.token for token in tokenize(left) if token.kind is Token.Kind.OPERATOR} == {"+"}:
        raise JaxfrkError(
            f"The formula {formula!r} needs one response. For a sum, write I({left.strip()}). For several variables,"
            " give a list of formulas."
        )
    powers = re.sub(rf"{_QUOTES.pattern}|\^", lambda match: "**" if match[0] == "^" else match[0], left)
    return f"{{{powers.strip()}}} ~{right}"


def _ignored_arithmetic(outline: str, expressions: Mapping[str, Expression]) -> list[str]:
    """Return the parts of a trend's outline that look like arithmetic, but change no term."""
    found = re.findall(r"factor_\d+ (?:\*\*|\^) \d+|(?:factor_\d+ )?- (?![01]\b(?!\.))[\d.]+", outline)
    for match in re.finditer(r"(?:factor_\d+ )?- (factor_\d+)\b", outline):
        found += [match[0]] * (outline.split().count(match[1]) == 1)  # it removes a term that is not there
    return [re.sub(r"factor_\d+", lambda word: expressions[word[0]].text, each) for each in found]


def _outline(formula: str) -> tuple[str, dict[str, Expression], dict[str, Effect]]:
    """Put a key in the place of each factor. Formulaic's parser runs parts of its input, so it gets only that."""
    quoted: dict[str, str] = {}
    prefix = "q" + "_" * (1 + max(map(len, re.findall("_+", formula)), default=0))

    def alias(name: str) -> str:
        quoted[key := f"{prefix}{len(quoted)}"] = name
        return f" {key} "

    def keyed(effect: Effect) -> str:
        return effects.setdefault(effect, f"effect_{len(effects)}")

    def factor(expression: Expression) -> str:
        if found.setdefault(expression.text, expression).columns != expression.columns:
            raise ValueError(f"{expression.text} is both a column and an expression")
        return f"factor_{list(found).index(expression.text)}"

    def call(effect: Effect, read: list[Expression]) -> str:
        """The trend takes the straight part of a smooth or a varying coefficient."""
        straight = (" * " if effect.by else " + ").join(map(factor, read))
        return keyed(effect) if effect.kind == "offset" else f"( {straight} + {keyed(effect)} )"

    words, found, effects = [], dict[str, Expression](), dict[Effect, str]()
    for token in tokenize(_QUOTES.sub(lambda match: match[0] if match[1] is None else alias(match[1]), formula)):
        if token.kind in (Token.Kind.NAME, Token.Kind.PYTHON):
            spelt = token.kind is Token.Kind.PYTHON or token.token in quoted
            source = token.token if spelt else alias(token.token)
            words.append(call(*own) if (own := read_call(source, quoted)) else factor(Expression(source, quoted)))
        elif token.token == "in":
            words.append("%in%")
        elif re.fullmatch(r"[-+*/:^~|()\[\]]+|[0-9.]+", token.token):
            words.append(token.token)
        else:
            raise ValueError(f"{token.token} is no name, number or operator")
    expressions = {f"factor_{place}": each for place, each in enumerate(found.values())}
    outline = RANDOM_EFFECT.sub(
        lambda match: f"( {' + '.join(map(keyed, read_random_effects(match, expressions)))} )", " ".join(words)
    )
    if "|" in outline:
        raise ValueError(RANDOM_EFFECT_FORMS)
    return outline, expressions, {key: effect for effect, key in effects.items()}


def _count_terms(node: ASTNode | Token | None) -> float:
    """Bound the terms that the operators would produce."""
    if not isinstance(node, ASTNode):
        return 1
    counts, symbol, last = list(map(_count_terms, node.args)), node.operator.symbol, [None, *node.args][-1]
    if symbol in ("**", "^"):
        if not (isinstance(last, Token) and last.token.isdecimal() and int(last.token) < 100):
            raise ValueError(f"{symbol} takes a whole number below 100")
        return min(counts[0], _MOST_TERMS + 1) ** int(last.token)
    return math.prod(counts) * (symbol in "*:") + sum(counts) * (symbol != ":")
