"""Integers above 2**53, such as hashes, stay distinct wherever they are labels."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import jaxgam as jg
from jaxgam.formula.expressions import Evaluator
from jaxgam.formula.frames import Frame, as_factor, read_column
from jaxgam.formula.variables import Encoding, Variable

BASE = 1_700_000_000_000_000_000
IDS = [BASE + 2, None, BASE, BASE + 1]
CHUNKED = pa.chunked_array([IDS[:2], IDS[2:]])
FORMS = [
    {"id": IDS},
    {"id": [np.nan if one is None else one for one in IDS]},
    {"id": [one and Decimal(one) for one in IDS]},
    {"id": np.ma.array([one or 0 for one in IDS], mask=[0, 1, 0, 0])},
    {"id": CHUNKED},
    *(
        pd.DataFrame({"id": pd.array(IDS, dtype)})
        for dtype in ("Int64", "UInt64", "int64[pyarrow]")
    ),
    pd.DataFrame({"id": pd.Categorical.from_codes([2, -1, 0, 1], BASE + np.arange(3))}),
    *(pl.DataFrame({"id": IDS}, {"id": dtype}) for dtype in (pl.Int64, pl.UInt64, pl.Int128)),
    pa.table({"id": CHUNKED}),
    pa.table({"id": CHUNKED.dictionary_encode()}),
    pa.table({"id": CHUNKED.dictionary_encode()}).to_pandas(types_mapper=pd.ArrowDtype),
]


def evaluate(source, data):
    return Evaluator(Frame(data), {}, {}).column(source)


@pytest.mark.parametrize("data", FORMS)
def test_levels_comparisons_and_clusters(data):
    assert evaluate("C(id)", data).levels == tuple(str(BASE + i) for i in range(3))
    np.testing.assert_array_equal(evaluate(f"id == {BASE + 1}", data).values, [0, np.nan, 0, 1])
    kept = Frame(Frame(data).labels())["id"]
    np.testing.assert_array_equal(as_factor(kept.take([3, 2, 1, 0])).values, [1, 0, np.nan, 2])


def test_the_largest_integers():
    for ids in (np.array([2**64 - 1, 2**64 - 2], np.uint64), [2**100 + 1, 2**100]):
        np.testing.assert_array_equal(evaluate("C(id)", {"id": ids}).values, [1, 0])
        np.testing.assert_array_equal(evaluate(f"id == {ids[0]}", {"id": ids}).values, [1, 0])


def test_arithmetic_is_exact():
    np.testing.assert_array_equal(evaluate("id % 10", FORMS[0]).values, [2, np.nan, 0, 1])
    np.testing.assert_array_equal(evaluate(f"id - {BASE}", FORMS[0]).values, [2, np.nan, 0, 1])


@pytest.mark.parametrize("source", ["id", "C(id)"])
def test_levels_that_were_named_from_floats_still_match(source):
    old = Variable(source, "group", (str(BASE), str(BASE + 1024)))
    ids = [BASE + 1001, BASE + 1]
    table = Encoding({"id": old}, {}, {}).encode(Frame({"id": ids}), ["id"])
    np.testing.assert_array_equal(table["id"], [1, 0])
    np.testing.assert_array_equal(old.encode(read_column(ids, "at")), [1, 0])


def test_floats_match_exact_levels_unless_they_are_ambiguous():
    column = read_column([BASE, BASE + 1, BASE + 1001], "id")
    variable = Variable.learn("id", column, "group", slice(None))
    assert variable.encode(read_column([float(BASE + 1001)], "id")) == [2]
    with pytest.raises(ValueError, match="cannot tell apart"):
        variable.encode(read_column([float(BASE)], "id"))


def test_a_saved_fit(tmp_path):
    group = np.arange(30) % 3
    jg.gam("y ~ C(id)", {"id": BASE + group, "y": group**2}).save(tmp_path / "fit")
    predicted = jg.load(tmp_path / "fit").predict({"id": IDS})
    np.testing.assert_allclose(predicted, [4, np.nan, 0, 1], atol=1e-8)
