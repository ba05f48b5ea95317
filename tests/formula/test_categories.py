"""What a table's types say of its categories is kept."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from jaxgam.formula.expressions import Evaluator
from jaxgam.formula.frames import Frame, as_factor
from jaxgam.formula.variables import Variable

GRADES = ("low", "mid", "high")
SEEN = ["high", "low", None, "mid"]
ORDERED = pd.DataFrame({"g": pd.Categorical(SEEN, GRADES, ordered=True)})


def arrow_forms(frame):
    table = pa.table(frame)
    chunked = pa.concat_tables([table[:2], table[2:]])
    in_pandas = chunked.to_pandas(types_mapper=pd.ArrowDtype)
    return [table, chunked, in_pandas, {"g": table["g"].chunk(0)}]


@pytest.mark.parametrize(
    "data", [ORDERED, pl.DataFrame({"g": SEEN}, {"g": pl.Enum(GRADES)}), *arrow_forms(ORDERED)]
)
@pytest.mark.parametrize("source", ["g", "C(g)"])
def test_an_order_is_kept(data, source):
    column = Evaluator(Frame(data), {}, {}).column(source)
    np.testing.assert_array_equal(column.values, [2, 0, np.nan, 1])
    variable = Variable.learn(source, as_factor(column).take([0, 1, 3]), "any", slice(None))
    assert variable.levels == GRADES and variable.ordered


@pytest.mark.parametrize("data", arrow_forms(pd.DataFrame({"g": pd.Categorical(SEEN, GRADES)})))
def test_an_unordered_dictionary_of_text_is_sorted(data):
    column = Frame(data)["g"]
    assert column.levels == ("high", "low", "mid") and not column.ordered


@pytest.mark.parametrize(
    "data", arrow_forms(pd.DataFrame({"g": pd.Categorical([70, 9, None, 10])}))
)
def test_a_dictionary_of_integers_is_a_factor(data):
    column = Frame(data)["g"]
    assert column.levels == ("9", "10", "70") and not column.ordered
    np.testing.assert_array_equal(column.values, [2, 0, np.nan, 1])
