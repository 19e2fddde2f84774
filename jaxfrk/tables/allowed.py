"""What a formula may contain.

formulaic evaluates a formula's terms as Python. A formula can come from someone else's model file, so
each term is first checked to be no more than columns, constants, arithmetic and the functions below.
"""

import ast
import re

from formulaic.parser.types import Factor

from jaxfrk.errors import JaxfrkError

_TRANSFORMS = "C I bs cc center cr poly scale standardize".split()
NUMPY = (
    "abs arccos arcsin arctan arctan2 cbrt ceil clip cos deg2rad exp expm1 floor hypot log log10 log1p log2"
    " maximum minimum power radians sign sin sqrt square tan tanh where"
).split()
_CONTRASTS = "diff helmert poly sum treatment".split()
_FUNCTIONS = {*_TRANSFORMS, *NUMPY, *(f"np.{name}" for name in NUMPY), *(f"contr.{name}" for name in _CONTRASTS)}
_SIZED, _MOST_COLUMNS = {"bs", "cc", "cr", "poly"}, 200
_OPERATIONS = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.List, ast.Tuple, ast.operator, ast.unaryop, ast.cmpop, ast.Load)


def columns_in(factor: Factor) -> list[str]:
    """Return the columns that a factor of a formula reads, or raise if it does anything else."""
    if factor.eval_method is Factor.EvalMethod.LITERAL:
        return []
    if factor.eval_method is Factor.EvalMethod.LOOKUP:
        return [factor.expr]
    quoted: dict[str, str] = {}

    def alias(match: re.Match[str]) -> str:
        name = f"_quoted_{len(quoted)}"
        quoted[name] = match[1]
        return f" {name} "

    def refuse(part: str) -> JaxfrkError:
        return JaxfrkError(
            f"The formula's term {factor.expr} uses {part}, which is not allowed. Compute it as a column of the data,"
            " and put a column's name in `backticks` if it has dots or spaces."
            f" A formula may call {', '.join(_TRANSFORMS)} and, with or without 'np.', {', '.join(NUMPY)}."
        )

    def walk(node: ast.AST) -> list[str]:
        match node:
            case ast.Name(name):
                return [quoted.get(name, name)]
            case ast.Constant(value) if "_quoted_" not in str(value):
                return []
            case ast.Attribute() if ast.unparse(node) in {"np.pi", "np.e", *_FUNCTIONS}:
                return []
            case ast.Call(function, arguments, keywords):
                if ast.unparse(function) not in _FUNCTIONS or any((k.arg or "_").startswith("_") for k in keywords):
                    raise refuse(ast.unparse(function))
                if ast.unparse(function) in _SIZED and not all(map(_is_small, _sizes(arguments, keywords))):
                    raise refuse(f"a degree or a number of columns that is no plain number up to {_MOST_COLUMNS}")
                return [name for child in [*arguments, *(k.value for k in keywords)] for name in walk(child)]
            case ast.BinOp() if _is_costly(node):
                raise refuse(f"{ast.unparse(node)}, a constant that may be too large to compute")
            case _ if isinstance(node, _OPERATIONS):
                return [name for child in ast.iter_child_nodes(node) for name in walk(child)]
        raise refuse(ast.unparse(node))

    # formulaic pastes a term's text into string literals, so nothing in it may end or escape one.
    if re.search(r'["\\#]', re.sub(r"`[^`'\"\\]+`", "", factor.expr)):
        raise refuse("a nested quotation mark, a backslash or #")
    try:
        return walk(ast.parse(re.sub(r"`([^`'\"\\]+)`", alias, factor.expr).strip(), mode="eval").body)
    except SyntaxError:
        raise refuse("invalid syntax") from None


def _is_costly(node: ast.BinOp) -> bool:
    """Say whether Python itself, with its unbounded integers and sequences, could take long over this."""
    if any(
        isinstance(side, ast.List | ast.Tuple) or isinstance(getattr(side, "value", 0), str | bytes)
        for side in (node.left, node.right)
    ):
        return True
    constant = not any(isinstance(part, ast.Name) and part.id != "np" for part in ast.walk(node))
    power = node.right.operand if isinstance(node.right, ast.UnaryOp) else node.right
    modest = isinstance(node.left, ast.Constant) and _is_small(power)
    return constant and isinstance(node.op, ast.Pow | ast.LShift) and not modest


def _sizes(arguments: list[ast.expr], keywords: list[ast.keyword]) -> list[ast.expr]:
    return [*arguments[1:2], *(each.value for each in keywords if each.arg in ("df", "degree"))]


def _is_small(node: ast.expr) -> bool:
    if isinstance(node, ast.Name):
        return True
    return isinstance(node, ast.Constant) and (not isinstance(node.value, int | float) or node.value <= _MOST_COLUMNS)
