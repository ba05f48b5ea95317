"""mgcv's way to write a Cox model, beside ours."""

import numpy as np
import pytest

import jaxgam as jg
from tests.formula.tables import SCHOOLS, read


@pytest.mark.parametrize("status", ["died", SCHOOLS.died == 1], ids=["name", "flags"])
@pytest.mark.parametrize("stratum", [None, "male", "room", "shift"])
def test_for_cox_ph_the_weights_are_the_events(stratum, status):
    left, strata = (f"cbind(y, {stratum})", f"+ strata({stratum})") if stratum else ("y", "")
    study = read(f"{left} ~ x", family="cox.ph", weights=status)
    same = read(f"Surv(y, died) ~ x {strata}", family="cox")
    np.testing.assert_array_equal(study.rows.y, same.rows.y)
    assert np.all(study.rows.weights == 1) and study.strata == same.strata
    assert type(study.family) is jg.families.Cox and study.family.ties == "breslow"


@pytest.mark.parametrize(
    ("left", "weights"),
    [("Surv(y, died)", "male"), ("Surv(event=died, time=y)", "male"), ("cbind(y, died)", "room")],
)
def test_beside_an_event_column_they_are_weights(left, weights):
    rows = read(f"{left} ~ x", family="cox.ph", weights=weights).rows
    kept = SCHOOLS[SCHOOLS[weights] > 0]
    np.testing.assert_array_equal(np.c_[rows.y[:, :2], rows.weights], kept[["y", "died", weights]])


@pytest.mark.parametrize(
    ("left", "family", "weights", "message"),
    [
        ("cbind(y, male)", "cox", "died", r"strata\(male\)"),
        ("cbind(y, room)", "cox.ph", None, r"strata\(room\)"),
        ("y", "cox.ph", "room", "'room' has 2 in row 5"),
    ],
)
def test_unclear_events_are_refused(left, family, weights, message):
    with pytest.raises(ValueError, match=message):
        read(f"{left} ~ x", family=family, weights=weights)
