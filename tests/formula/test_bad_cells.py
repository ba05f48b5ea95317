"""One cell that is not a number makes its column text. It is named, with its row."""

import numpy as np
import pandas as pd
import pytest

import jaxgam as jg
from tests.formula.tables import SCHOOLS, read

NAMED = r"row 17\b.*'n/a'"


def spoilt(name, rows=17, cell="n/a"):
    column = SCHOOLS[name].astype(str)
    column[rows] = cell
    return SCHOOLS.assign(**{name: column})


@pytest.mark.parametrize("name", ["x", "visit"])
@pytest.mark.parametrize(
    "formula",
    [
        "y ~ V",
        "y ~ V:shift",
        "y ~ log(V + 1)",
        "y ~ s(V)",
        "y ~ s(V, bs='cc')",
        "y ~ te(V, z)",
        "y ~ lo(V)",
        "y ~ poly(V, 2)",
        "y ~ s(z, by=V)",
        "y ~ fs(V, school)",
        "y ~ s(V, school, bs='fs')",
        "y ~ s(name, V, bs='fs')",
        "y ~ s(V, name, bs='re')",
        "y ~ ar1(V, by=school)",
        "y ~ offset(V)",
        "V ~ z",
    ],
)
def test_in_every_term(formula, name):
    with pytest.raises(ValueError, match=f"'{name}'.*{NAMED}"):
        read(formula.replace("V", name), spoilt(name))


@pytest.mark.parametrize(
    ("response", "family", "name"),
    [
        ("died", "binomial", "died"),
        ("visit", "ordinal", "visit"),
        ("visit", lambda y, eta: -((y - eta) ** 2), "visit"),
        ("cbind(visit, room)", "binomial", "room"),
        ("Surv(y, died)", "cox", "died"),
    ],
)
def test_in_every_kind_of_response(response, family, name):
    with pytest.raises(ValueError, match=NAMED):
        read(f"{response} ~ z", spoilt(name), family)


def test_at_every_entry_point():
    data = spoilt("x")
    for call in (
        lambda: jg.gam("y ~ z", data, weights="x"),
        lambda: jg.gam("y ~ z", data, offset=data.x),
        lambda: jg.gam_many("y ~ x", data, by="shift"),
        lambda: jg.gam_many("~ z", data, responses=data[["y", "x"]]),
        lambda: jg.design("~ s(x)", data),
        lambda: read("y ~ s(x)").encode(data),
    ):
        with pytest.raises(ValueError, match=NAMED):
            call()


def test_its_row_is_that_of_the_whole_table():
    data = spoilt("x").assign(half=[None, *SCHOOLS["shift"][1:]])
    with pytest.raises(ValueError, match=NAMED):
        jg.gam_many("y ~ s(x)", data, by="half", missing="drop")


@pytest.mark.parametrize("term", ["square(x)", "I(x == 3)"])
def test_in_a_users_function_or_a_comparison(term):
    data = SCHOOLS.assign(x=spoilt("visit").visit.replace("3", "3.0"))
    with pytest.raises(ValueError, match=NAMED):
        read(f"y ~ {term}", data, context={"square": lambda x: x**2})


@pytest.mark.parametrize("family", ["ordinal", lambda y, eta: -((y - eta) ** 2)])
def test_a_response_of_numerals_is_not_ranked_alphabetically(family):
    with pytest.raises(ValueError, match="alphabetical"):
        read("y ~ x", SCHOOLS.assign(y=(SCHOOLS.visit + 1).astype(str)), family)
    assert (
        len(read("y ~ x", SCHOOLS.assign(y=SCHOOLS.visit.astype(str)), family).family.levels) == 10
    )


def test_numbers_in_any_notation_are_not_blamed():
    cells = ["1e-05", " 3 ", "+.5", 2.5, "1,5", "<0.1"]
    with pytest.raises(ValueError, match="row 4, '1,5' is not a number, and nor are 1 later"):
        read("y ~ s(x)", {"x": cells, "y": np.arange(6)})


def test_among_dates():
    dates = list(pd.date_range("2021", periods=200))
    dates[17] = "n/a"
    with pytest.raises(ValueError, match=NAMED):
        read("y ~ s(when)", SCHOOLS.assign(when=dates))


def test_categories_that_are_mostly_numerals_stay_a_factor():
    for formula, data in (
        ("y ~ visit", spoilt("visit", [9, 19], "9+")),
        ("y ~ C(visit)", spoilt("visit")),
        ("y ~ re(visit)", spoilt("visit")),
    ):
        assert read(formula, data).model.terms[1].basis.size >= 10
    with pytest.warns(jg.FitWarning, match=NAMED):
        read("y ~ visit", spoilt("visit", range(17, 200, 9)))
