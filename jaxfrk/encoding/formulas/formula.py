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
from jaxfrk.encoding.formulas.effects import Effect, read_call
from jaxfrk.encoding.formulas.expressions import Expression, check_levels
from jaxfrk.errors import JaxfrkError, warn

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
        fixed: The columns that its matrix reads.
        quantities: Those of them that it reads as amounts, and not just as the codes of a factor.
        groups: Those that only its `effects` read.
        columns: Both.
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
        self.effects = list({each.text: each for each in found}.values())

        def named(factor: Factor) -> Factor:
            return Factor(expressions[factor.expr].text, eval_method="lookup") if factor.expr in expressions else factor

        self._terms = formulaic.SimpleFormula([Term(list(map(named, term.factors))) for term in terms])
        used = [expressions[each.expr] for term in terms for each in term.factors if each.expr in expressions]
        self._expressions = {each.text: each for each in used}
        self.fixed = list(dict.fromkeys(name for each in used for name in each.columns))
        self.quantities = [name for each in used if not each.text.startswith("C(") for name in each.columns]
        self.groups = [each.input for each in self.effects if each.kind == "group" and each.input not in self.fixed]
        self.columns = self.fixed + self.groups
        self.ignored: list[str] = []

    @property
    def source(self) -> str:
        """Its first term, as a formula would spell it."""
        factors = (self._expressions.get(each.expr, each.expr) for each in self._terms[0].factors)
        return ":".join(each if isinstance(each, str) else each.source for each in factors)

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
    if (response := Side(left, expressions, effects)).effects:
        raise JaxfrkError(f"{response.effects[0].text} belongs on the right side of the tilde.")
    trend = Side(right, expressions, effects)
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

    def intercept(match: re.Match[str]) -> str:
        column = list(found.values())[int(match[1])]
        return keyed(Effect("group", column.text)) if column.columns == [column.text] else match[0]

    words, found, effects = [], dict[str, Expression](), dict[Effect, str]()
    for token in tokenize(_QUOTES.sub(lambda match: match[0] if match[1] is None else alias(match[1]), formula)):
        if token.kind in (Token.Kind.NAME, Token.Kind.PYTHON):
            spelt = token.kind is Token.Kind.PYTHON or token.token in quoted
            source = token.token if spelt else alias(token.token)
            effect, expression = read_call(source, quoted) or (None, Expression(source, quoted))
            if found.setdefault(expression.text, expression).columns != expression.columns:
                raise ValueError(f"{expression.text} is both a column and an expression")
            word = f"factor_{list(found).index(expression.text)}"
            words.append(word if effect is None else f"( {word} + {keyed(effect)} )")  # the trend takes a line
        elif token.token == "in":
            words.append("%in%")
        elif re.fullmatch(r"[-+*/:^~|()\[\]]+|[0-9.]+", token.token):
            words.append(token.token)
        else:
            raise ValueError(f"{token.token} is no name, number or operator")
    outline = re.sub(r"\( 1 \| factor_(\d+) \)", intercept, " ".join(words))
    if "|" in outline:
        raise ValueError("the one use of | is a random intercept, such as (1 | vessel), with the name of one column")
    expressions = {f"factor_{place}": each for place, each in enumerate(found.values())}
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
