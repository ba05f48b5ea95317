"""Any column name works in a formula, and every spelling of it is the same term."""

import numpy as np
import pandas as pd
import pytest

import jaxgam as jg
from jaxgam.families.exponential import Gaussian
from jaxgam.formula.expressions import name_of, tree
from jaxgam.formula.frames import Frame
from jaxgam.formula.names import backticked
from jaxgam.formula.parse import parse, parse_all, sides
from jaxgam.formula.reading import read_study
from jaxgam.sklearn import GAMRegressor

X, Y, Z = np.random.default_rng(0).random((3, 60))
BARE = [
    "z",
    "Solar.R",
    "yield",
    "class",
    "x.1",
    "a.in",
    "\u00b5g",
    "e\u0301",
    "\u0909\u092e\u094d\u0930",
    "log",
]
BARE += ["survey_q_41_a", "_q_41_", "None"]
AWKWARD = ["a b", "a`b", "`", "20~30", "it's", "2020", "('a', 'b')", "a\\", ".", ""]


def columns_of(parsed):
    return [name_of(tree(source)) for (source,) in parsed.terms]


def labels(formula, data):
    study = read_study(formula, Frame(data), Gaussian(), {})
    return [term.label for term in study.model.terms[1:]]


@pytest.mark.parametrize(
    ("name", "written"),
    [(name, name) for name in BARE]
    + [(name, backticked(name)) for name in BARE + AWKWARD]
    + [(name, f"Q({name!r})") for name in AWKWARD if "`" not in name],
)
def test_the_dot_leaves_out_the_response_and_what_is_removed(name, written):
    assert columns_of(parse(f"{written} ~ .", [name, "x"])) == ["x"]
    assert columns_of(parse(f"y ~ . - {written}", ["y", name, "x"])) == ["x"]
    assert columns_of(parse("y ~ .", ["y", name, "x"])) == [name, "x"]


@pytest.mark.parametrize("response", ["log(a.b) - t", "cbind(`a.b`, t)", "Surv(t, event=a.b)"])
def test_only_the_columns_of_a_response_are_left_out(response):
    others = ["a", "log", "cbind", "event"]
    assert columns_of(parse(f"{response} ~ .", ["a.b", "t", *others])) == others


def test_a_second_formula_leaves_out_the_response():
    assert columns_of(parse_all(["y ~ x", "~ ."], ["y", "x"])[1]) == ["x"]


def test_names_that_are_not_text():
    assert labels("`0` ~ . - `2`", pd.DataFrame(np.c_[Y, X, Z])) == ["1"]


def test_spellings_are_one_term_and_labels_are_as_written():
    data = {"y": Y, "x": X, "\u00b5g": Z}
    assert labels("y ~ x + `x` + log(`x`) + log(x)", data) == ["x", "log(x)"]
    assert labels("y ~ log(`x`) + log(\u00b5g)", data) == ["log(`x`)", "log(\u00b5g)"]
    assert labels("y ~ s(x, k=None)", {**data, "None": Z}) == ["s(x)"]


def test_a_misspelt_removal_warns():
    with pytest.warns(jg.FitWarning, match="removes 'hieght'.*'height'"):
        parse("y ~ . - hieght", ["y", "x", "height"])


def test_the_dot_is_the_same_in_some_rows():
    frame = Frame({"y": Y, "x": X, "z": Z})
    assert frame.take(np.arange(9)).names == frame.names


def test_sides():
    assert sides("`a~b` ~ I(~c)") == ("`a~b` ", " I(~c)")
    assert sides("I(~c) + Q('~')") == (None, "I(~c) + Q('~')")


def test_sklearn_and_ace_take_any_name():
    table = pd.DataFrame({"age `20~30`": X})
    np.testing.assert_allclose(GAMRegressor().fit(table, 2 * X).predict(table), 2 * X, atol=1e-6)
    assert jg.ace("`y~` ~ .", {"y~": 2 * X, "x~": X}).fit.terms == ["x~"]
