"""The terms of a formula that are no columns of the trend: smooths, random effects, varying coefficients, offsets."""

import ast
import contextlib
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from jaxfrk.encoding.formulas.expressions import Expression

_MOST_KNOTS = 100
_CALL = re.compile(r"\s*(s|field|offset)\s*\(")
RANDOM_EFFECT = re.compile(r"\( ([^()|]+) (\|\|?) ([^()|]+) \)")  # in an outline, whose words are keys and operators
RANDOM_EFFECT_FORMS = (
    "the one use of | is a random effect, such as (1 | vessel), (depth | vessel) or (1 | region / station), with names"
    " of columns after the bar"
)


class Effect(NamedTuple):
    """A smooth `s`, a varying coefficient `field`, a random effect `group`, or an `offset`.

    Attributes:
        covariates: The texts of the expressions that it reads as numbers.
        groups: For a random effect, the columns whose values together name a level.
        intercept: Whether a random effect has one, beside a slope for each covariate.
        by: For a smooth, a factor with a curve for each level, or a number that multiplies the curve.
        knots: Those of a smooth, if the formula gives their number.
    """

    kind: str
    covariates: tuple[str, ...] = ()
    groups: tuple[str, ...] = ()
    intercept: bool = True
    by: str | None = None
    knots: int | None = None

    @property
    def text(self) -> str:
        """What results call it."""
        if self.kind == "group":
            return f"({' + '.join(['0'] * (not self.intercept) + list(self.covariates)) or 1} | {self.group})"
        return f"{self.kind}({', '.join([*self.covariates, *[f'by={self.by}'] * bool(self.by)])})"

    @property
    def group(self) -> str:
        """What names the levels of a random effect."""
        return ":".join(self.groups)

    @property
    def is_curve(self) -> bool:
        """Whether it is one smooth of one covariate."""
        return self.kind == "s" and self.width == 1

    @property
    def expressions(self) -> tuple[str, ...]:
        """The texts of all that it reads, but for its groups."""
        return self.covariates if self.by is None else (*self.covariates, self.by)

    @property
    def width(self) -> int:
        """How many coordinates it adds to a site: the number of any level, and then its `expressions`."""
        return bool(self.groups) + len(self.expressions)


def read_call(source: str, quoted: Mapping[str, str]) -> tuple[Effect, list[Expression]] | None:
    """Read a call of `s`, `field` or `offset`, if that is what a factor is. Its arguments are checked as usual."""
    if not (named := _CALL.match(source)):
        return None
    with contextlib.suppress(SyntaxError, MemoryError, UnicodeError):
        call = ast.parse(source.strip(), mode="eval").body
        if isinstance(call, ast.Call) and isinstance(call.func, ast.Name) and _is_allowed(named[1], call):
            options = {each.arg: each.value for each in call.keywords}
            nodes = [*call.args, *(value for name, value in options.items() if name == "by")]
            read = [Expression(ast.unparse(node), quoted) for node in nodes]
            texts = tuple(each.text for each in read)
            if len(set(texts)) == len(texts):
                by, knots = texts[-1] if "by" in options else None, getattr(options.get("k"), "value", None)
                return Effect(named[1], texts[: len(call.args)], by=by, knots=knots), read
    raise ValueError(
        "field() and offset() take one covariate, and s() takes two, or one and any by=, and a number of knots from k=3"
        f" to k={_MOST_KNOTS}"
    )


def _is_allowed(kind: str, call: ast.Call) -> bool:
    options = {each.arg: each.value for each in call.keywords}
    if kind != "s":
        return len(call.args) == 1 and not options
    knots = getattr(options.pop("k", ast.Constant(3)), "value", None)
    is_shaped = (len(call.args), set(options)) in ((1, set()), (1, {"by"}), (2, set()))
    return is_shaped and type(knots) is int and 3 <= knots <= _MOST_KNOTS


def read_random_effects(match: re.Match[str], expressions: Mapping[str, Expression]) -> list[Effect]:
    """Read one `RANDOM_EFFECT`, as lme4 does. A double bar makes its parts independent, and a / b means a and a:b."""
    words, levels = match[1].replace("- 1", "+ 0").removeprefix("+ ").split(" + "), match[3].split(" / ")
    columns = [[expressions.get(key) for key in level.split(" : ")] for level in levels]
    slopes = [word for word in words if word not in ("0", "1")]
    is_named = all(each and each.columns == [each.text] for level in columns for each in level)
    if not (is_named and set(slopes) <= set(expressions) and (slopes or "0" not in words)):
        raise ValueError(RANDOM_EFFECT_FORMS)
    covariates, intercept = tuple(dict.fromkeys(expressions[word].text for word in slopes)), "0" not in words
    parts = [(covariates, intercept)]
    if match[2] == "||":
        parts = [((), True)] * intercept + [((each,), False) for each in covariates]
    names = [[each.text for each in level if each] for level in columns]
    nested = (tuple(name for level in names[: k + 1] for name in level) for k in range(len(names)))
    return [Effect("group", own, groups, has_intercept) for groups in nested for own, has_intercept in parts]


def without_repeats(effects: Sequence[Effect]) -> list[Effect]:
    """Keep each effect once. A random intercept that comes with slopes too is kept only with those."""
    sloped = {each.groups for each in effects if each.groups and each.intercept and each.covariates}
    return list({x.text: x for x in effects if x.covariates or x.groups not in sloped}.values())
