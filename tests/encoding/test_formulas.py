import builtins
import json
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline
from typer.testing import CliRunner

import jaxfrk
from jaxfrk import JaxfrkError, JaxfrkWarning
from jaxfrk.cli.app import app
from jaxfrk.encoding.formulas.formula import parse
from tests.problems import survey
from tests.storage.test_model_file import rewrite

TABLE = survey().assign(**{"pH (1:5)": lambda table: 5 + table.x, "class": 2.0, "2nd.try": lambda table: table.y})
# Each would leave a trace in the list `builtins.trace`.
EFFECTS = [
    "trace.append(1)",
    "__import__('builtins').trace.append(1)",
    "eval('trace.append(1)')",
    "[trace.append(1) for _ in 'a']",
    "(lambda: trace.append(1))()",
    "f'{trace.append(1)}'",
    "(a := trace.append(1))",
    "depth.pipe(trace.append)",
    "np.vectorize(trace.append)(depth)",
]
WRAPPERS = ["{}", "center({})", "I({})", "{{{}}}", "np.log({})", "C(soil, {})", "bs(depth, df={})", "({} + depth)"]
WRAPPERS += ["poly(depth, 2, raw={})", "scale(`depth` * {})", "C(soil, contr.treatment({}))", "I(depth[{}])"]
FORMS = ["{} ~ 1", "z ~ {}", "z ~ x:{}", "z ~ (x + {})**2", "z ~ x | {}", "{} + z ~ .", "z ~ . - {}", "z ~ [x ~ {}]"]


@pytest.fixture
def trace(monkeypatch):
    monkeypatch.setattr(builtins, "trace", [], raising=False)
    return builtins.trace


def hostile(seed, number):
    rng = np.random.default_rng(seed)
    for _ in range(number):
        text = str(rng.choice(EFFECTS))
        for wrapper in rng.choice(WRAPPERS, rng.integers(4)):
            text = str(wrapper).format(text)
        yield str(rng.choice(FORMS)).format(text)


@pytest.mark.parametrize("effect", EFFECTS)
def test_the_effects_are_real(trace, effect):
    eval(effect, {"np": np, "depth": TABLE.depth})
    assert trace


def test_a_refused_formula_has_no_effect(trace):
    for formula in hostile(0, 1500):
        with pytest.raises(JaxfrkError):
            jaxfrk.fit(formula, TABLE, ("x", "y"))
        assert not trace, formula


def test_nor_has_it_in_a_model_file_or_a_configuration(trace, fitted, tmp_path):
    TABLE.to_csv(tmp_path / "rows.csv")
    for quoted in map(json.dumps, hostile(1, 40)):
        fitted.save(tmp_path / "model")
        rewrite(tmp_path / "model", lambda text, new=quoted: text.replace(json.dumps(fitted.formula), new), reseal=True)
        with pytest.raises(JaxfrkError, match="formula"):
            jaxfrk.load(tmp_path / "model")
        (tmp_path / "run.toml").write_text(f"[fit]\ndata = 'rows.csv'\ncoords = ['x', 'y']\nformula = {quoted}")
        result = CliRunner().invoke(app, ["run", str(tmp_path / "run.toml")], catch_exceptions=False)
        assert (result.exit_code, "formula" in result.output, trace) == (1, True, [])


def test_mangled_formulas_give_clear_errors(trace):
    rng, outcomes = np.random.default_rng(2), set()
    for formula in hostile(3, 1500):
        place = rng.integers(len(formula))
        try:
            for side in parse(formula[:place] + rng.choice([*"`'\"(){}~#\n\\", ""]) + formula[place + 1 :]):
                if set(side.columns) <= set(TABLE):
                    side.learn(TABLE)
        except JaxfrkError:
            outcomes.add("refused")
    assert (outcomes, trace) == ({"refused"}, [])


@pytest.mark.parametrize(
    "term",
    [
        "np.maximum(center(depth), -center(depth))",
        "I(standardize(x) * standardize(x) * scale(y))",
        "poly(center(depth), 2):center(depth)",
        "bs(scale(`pH (1:5)`) * scale(`pH (1:5)`), df=4)",
        "cr(depth, df=4) + cc(x, df=3)",
        "C(soil, contr.sum):center(x)",
    ],
)
def test_a_row_is_encoded_alike_in_any_company(term):
    right = parse(f"z ~ {term}")[1]
    matrix, memory = right.learn(TABLE)
    for part in (TABLE[:1], TABLE[TABLE.depth > 3], TABLE[::-7]):
        assert_allclose(right.apply(part, memory), matrix[part.index], atol=1e-12)


def test_backticks_work_around_any_name():
    matrix = parse("z ~ 0 + np.log(`pH (1:5)`) + I(`class` * `2nd.try`) + `2nd.try`:`x`")[1].learn(TABLE)[0]
    assert_allclose(matrix, np.c_[np.log(5 + TABLE.x), 2 * TABLE.y, TABLE.x * TABLE.y])


@pytest.mark.parametrize("spline", ["cr", "cc"])
@pytest.mark.parametrize("start", ["1", "0"])
def test_cubic_splines_span_the_same_with_and_without_an_intercept(spline, start):
    matrix = parse(f"z ~ {start} + {spline}(depth, df=5)")[1].learn(TABLE)[0]
    assert np.linalg.matrix_rank(matrix) == matrix.shape[1] == 5
    assert np.linalg.matrix_rank(np.c_[matrix, np.ones(len(matrix))]) == 5


@pytest.mark.parametrize("term", ["bs(depth, df=6)", "cr(depth, df=5)"])
def test_splines_go_on_along_their_tangents(term):
    right, (low, high) = parse(f"z ~ {term}")[1], TABLE.depth.agg(["min", "max"])
    memory = right.learn(TABLE)[1]
    with pytest.warns(JaxfrkWarning, match="2 of 3 values lie beyond"):
        found = right.apply(pd.DataFrame({"depth": [low - 2, 2, high + 0.5]}), memory)
    near = np.r_[np.linspace(low, low + 0.1, 8), np.linspace(high - 0.1, high, 8)]
    with warnings.catch_warnings(action="error"):
        values = right.apply(pd.DataFrame({"depth": near}), memory)
    first, last = CubicSpline(near[:8], values[:8]), CubicSpline(near[8:], values[8:])
    assert_allclose(found[[0, 2]], [first(low) - 2 * first(low, 1), last(high) + last(high, 1) / 2], atol=1e-5)
