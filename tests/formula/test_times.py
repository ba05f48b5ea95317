"""New times without a zone are read in the zone of the fitted ones."""

from datetime import date, datetime, timedelta, timezone

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from dateutil import tz

import jaxgam as jg
from jaxgam.formula.expressions import Evaluator
from jaxgam.formula.frames import Frame, read_column
from jaxgam.formula.variables import Encoding, Variable

CLOCK = pd.to_datetime(["2021-01-01 00:00", "2021-03-14 03:30", "2021-07-01 12:00", None])
LOCAL = CLOCK.tz_localize("America/New_York")
NEW_YEAR = 18_628  # days from 1970


def learn(source, data, role="any"):
    """A variable, and a function that encodes new values of t."""
    evaluator = Evaluator(Frame(data), {}, {}, {})
    column = evaluator.column(source)
    variable = Variable.learn(source, column, role, np.isfinite(column.values))
    encoding = Encoding({"v": variable}, evaluator.constants, {})
    return variable, lambda t: encoding.encode(Frame({"t": t}), ["v"])["v"]


@pytest.mark.parametrize(
    "data",
    [
        pd.DataFrame({"t": LOCAL}),
        pa.table(pd.DataFrame({"t": LOCAL})),
        pa.table(pd.DataFrame({"t": LOCAL})).to_pandas(types_mapper=pd.ArrowDtype),
        pl.DataFrame({"t": LOCAL}),
        {"t": list(LOCAL)},
        {"t": CLOCK.tz_localize(tz.gettz("America/New_York"))},
    ],
)
def test_naive_times_are_local(data):
    hours = np.array([5, 72 * 24 + 7.5, 181 * 24 + 16, np.nan])
    variable, encode = learn("t", data)
    for new in (CLOCK, LOCAL, LOCAL.tz_convert("Asia/Tokyo")):
        np.testing.assert_allclose(24 * (encode(new) - NEW_YEAR), hours)
    np.testing.assert_array_equal(variable.decode(encode(LOCAL)[:3]), CLOCK[:3])
    np.testing.assert_array_equal(variable.encode(read_column(CLOCK, "at")), encode(LOCAL))
    np.testing.assert_allclose(24 * learn("t % 1", data)[1](CLOCK), hours % 24)


@pytest.mark.parametrize("zone", [timezone(timedelta(hours=-5.5)), tz.tzoffset(None, -19_800)])
def test_fixed_offsets(zone):
    _, encode = learn("t", {"t": CLOCK.tz_localize(zone)})
    np.testing.assert_allclose(24 * (encode([date(2021, 1, 1)]) - NEW_YEAR), 5.5)


@pytest.mark.parametrize(("source", "role"), [("C(t)", "any"), ("t", "group")])
@pytest.mark.parametrize("fitted", [LOCAL, CLOCK])
def test_dates_as_levels(source, role, fitted):
    _, encode = learn(source, {"t": fitted}, role)
    np.testing.assert_array_equal(encode(CLOCK), [0, 1, 2, np.nan])
    np.testing.assert_array_equal(encode(CLOCK[:1]), [0])


@pytest.mark.parametrize(
    ("clock", "utc"),
    [("2021-03-14 02:30", "2021-03-14 07:30"), ("2021-11-07 01:30", "2021-11-07 05:30")],
)
def test_a_skipped_or_repeated_time_warns(clock, utc):
    _, encode = learn("t", {"t": LOCAL})
    with pytest.warns(jg.FitWarning, match=f"{clock}.*skip or repeat") as caught:
        assert encode(pd.to_datetime([clock])) == encode(pd.to_datetime([utc], utc=True))
    assert len(caught) == 1


def test_a_zone_that_the_fit_did_not_have():
    _, encode = learn("t", {"t": CLOCK})
    encode(CLOCK.tz_localize("UTC"))
    with pytest.warns(jg.FitWarning, match="without a zone") as caught:
        encode(LOCAL)
    assert len(caught) == 1
    Variable("t", "date").encode(read_column(LOCAL, "t"))  # its zone is not known


def test_mixed_zones():
    mixed = [datetime.fromisoformat(f"2021-01-01T00:00-0{hours}:00") for hours in (4, 5)]
    with pytest.warns(jg.FitWarning, match="several zones"):
        learn("t", {"t": mixed})[1](CLOCK)
    with pytest.raises(ValueError, match="mixes times"):
        read_column([mixed[0], datetime(2021, 1, 1)], "t")


def test_a_saved_fit(tmp_path):
    t = pd.date_range("2021-01-01", periods=12, freq="h", tz="America/New_York")
    jg.gam("y ~ I(t % 1)", {"t": t, "y": t.hour}).save(tmp_path / "fit")
    predicted = jg.load(tmp_path / "fit").predict({"t": t[:3].tz_localize(None)})
    np.testing.assert_allclose(predicted, [0, 1, 2], atol=1e-6)
