"""A function of the whole column gives other values on new rows, and predict says so."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxgam as jg
from jaxgam.formula.expressions import Evaluator
from jaxgam.formula.frames import Frame

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"x": RNG.random(200), "g": RNG.choice(["a", "b", "c"], 200)})
DATA.loc[7, ["x", "g"]] = None
MIXING = RNG.normal(size=(50, 50)).astype(np.float32)


def fit_then_predict(function, source, new):
    fitting = Evaluator(Frame(DATA), {}, {}, {"f": function})
    fitting.column(source)
    Evaluator(Frame(new), fitting.constants, fitting.functions).column(source)


@pytest.mark.parametrize(
    ("function", "source"),
    [
        (lambda v: (v - np.nanmean(v)) / np.nanstd(v), "f(x)"),
        (lambda v: v / np.nanmax(v), "log(f(v=x + 1))"),
        (lambda v: np.minimum(v, np.nanquantile(v, 0.99)), "f(x)"),
        (lambda v: v > np.nanmedian(v), "f(x) == 1"),
        (lambda v: pd.Series(v).shift(), "f(x)"),
        (lambda v: pd.qcut(v, 3), "f(x)"),
        (np.nancumsum, "f(x)"),
        (lambda g: pd.factorize(g)[0], "f(g)"),
    ],
)
def test_a_function_of_the_whole_column_warns_on_other_rows(function, source):
    fit_then_predict(function, source, DATA.copy())
    with pytest.warns(jg.FitWarning, match=r"f\(.*depends on the other rows.*scale") as caught:
        fit_then_predict(function, source, DATA[:5])
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("function", "source"),
    [
        (stats.norm.ppf, "f(x)"),
        (lambda v: np.log(v - 0.5), "f(x)"),
        (lambda v, cuts: pd.cut(v, cuts), "f(x, [0, 0.2, 0.7])"),
        (lambda v: ["low" if one < 0.5 else None for one in v], "f(x)"),
        (lambda v: np.squeeze(v[:, None] ** 2), "f(x)"),
        (lambda v: (np.outer(v, MIXING[0]).astype(np.float32) @ MIXING) @ MIXING[1], "f(x)"),
        (lambda v: np.multiply(v, 2, out=v), "f(x)"),
        (lambda g, v: np.where(g == "a", v, 0), "f(g, x)"),
    ],
)
def test_a_function_of_each_row_never_warns(function, source):
    fit_then_predict(function, source, DATA[:5])


def test_a_function_that_has_changed_since_the_fit_warns():
    settings = {"power": 2}
    fitting = Evaluator(Frame(DATA), {}, {}, {"f": lambda v: v ** settings["power"]})
    fitting.column("f(x)")
    predicting = Evaluator(Frame(DATA[:5]), fitting.constants, fitting.functions)
    settings["power"] = 3
    with pytest.warns(jg.FitWarning, match=r"f\(x\) no longer gives the values"):
        predicting.column("f(x)")


def test_a_saved_fit_warns(tmp_path):
    data, context = DATA.dropna(), {"zscore": stats.zscore}
    jg.gam("x ~ zscore(x)", data, context=context).save(tmp_path / "fit")
    fit = jg.load(tmp_path / "fit", context=context)
    np.testing.assert_allclose(fit.predict(data), data.x, atol=1e-8)
    with pytest.warns(jg.FitWarning, match="zscore"):
        fit.predict(data[:3])
