"""A Series whose index has the rows in another order is used by position, with a warning."""

import pickle

import numpy as np
import pandas as pd
import pytest

import jaxgam as jg
from jaxgam.formula.frames import Frame

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"x": RNG.random(30), "y": RNG.random(30), "g": np.arange(30) % 3 + 1})
SORTED = DATA.sort_values("x")


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(4),
        pd.Index(["a", "b", "b", None]),
        pd.date_range("2021", periods=4),
        pd.MultiIndex.from_product([[1, 2], ["a", "b"]]),
    ],
)
def test_a_permuted_index_warns(index):
    frame = Frame(pd.DataFrame({"x": range(4)}, index))
    with pytest.warns(jg.FitWarning, match="weights= has the data's index.*column name"):
        column = frame.argument(pd.Series([1, 2, 3, 4], index[::-1]), "weights")
    np.testing.assert_array_equal(column.values, [1, 2, 3, 4])


@pytest.mark.parametrize(
    "index", [[0, 1, 2], pd.Index([0, 1, 2], "Int64"), [2, 1, 5], [1, 1, 0], ["a", "b", "c"]]
)
def test_no_other_index_warns(index):
    Frame(pd.DataFrame({"x": range(3)})).argument(pd.Series([1, 2, 3], index), "weights")


def test_series_in_a_dict():
    frame = Frame({"g": DATA.g, "x": SORTED.x, "y": DATA.y})
    frame["x"]
    kept = Frame(frame.labels())
    with pytest.warns(jg.FitWarning, match="column 'y'"):
        frame["y"]
    with pytest.warns(jg.FitWarning, match="column 'g'"):
        kept["g"]


def test_arguments_of_a_fit_and_of_its_methods():
    with pytest.warns(jg.FitWarning, match="offset="):
        fit = pickle.loads(pickle.dumps(jg.gam("y ~ x", SORTED, offset=DATA.g)))
    with pytest.warns(jg.FitWarning, match="offset="):
        fit.predict(SORTED, offset=DATA.g)
    with pytest.warns(jg.FitWarning, match="cluster="):
        fit.bootstrap(2, seed=0, cluster=DATA.g)


def test_arguments_of_many_fits():
    with pytest.warns(jg.FitWarning, match="responses="):
        jg.gam_many("~ x", SORTED, responses=DATA[["y", "g"]])
    with pytest.warns(jg.FitWarning, match="by=") as caught:
        jg.gam_many("y ~ x", SORTED, by=DATA.g)
    assert len(caught) == 1
