"""Tables that were misread or carelessly typed get a message that names the cause."""

import csv
import io

import numpy as np
import pandas as pd
import pytest

import jaxgam as jg
from jaxgam.families.names import as_family
from jaxgam.formula.frames import Frame
from jaxgam.formula.reading import read_study

X, Y = np.random.default_rng(0).random((2, 60))
CITIES = {"x": X, "y": Y, "g": ["Porto", "PORTO", "Porto ", "Faro"] * 15}


def read(formula, data, family="gaussian", **options):
    return read_study(formula, Frame(data), as_family(family), {"tidy": tidy}, **options)


def tidy(names):
    return [name.strip().lower() for name in names]


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("y ~ g", "gaussian"),
        ("y ~ re(g)", "gaussian"),
        ("y ~ C(g) + s(x, by=g)", "gaussian"),
        ("g ~ x", "multinomial"),
    ],
)
def test_lookalike_levels_get_one_warning(formula, family):
    with pytest.warns(jg.FitWarning, match="'PORTO' and 'Porto' and 'Porto '") as caught:
        read(formula, CITIES, family)
    assert len(caught) == 1


def test_unicode_forms_are_spelt_out_and_stay_apart():
    with pytest.warns(jg.FitWarning, match=r"'E\\u0301vora' and '\\xc9vora'"):
        study = read("y ~ g", {"y": Y, "g": ["\xc9vora", "E\u0301vora"] * 30})
    assert len(study.encoding.variables["g"].levels) == 2


def test_lookalike_groups_of_many_fits():
    with pytest.warns(jg.FitWarning, match="'g' has levels") as caught:
        assert len(jg.gam_many("y ~ x", CITIES, by="g").names) == 4
    assert len(caught) == 1


def test_lookalikes_that_are_meant_or_not_fitted_do_not_warn():
    read("y ~ x", CITIES)
    read("y ~ tidy(g)", CITIES)
    read("y ~ g", CITIES, weights=[1, 0, 0, 1] * 15)
    read("y ~ C(g, levels=['Porto', 'PORTO'])", CITIES)


@pytest.mark.parametrize(
    "form", ["%Y-%m-%d", "%Y-%m-%dT%H:%M", "%d.%m.%Y", "%m/%d/%y", "%d %b %Y", "%B %d, %Y"]
)
@pytest.mark.parametrize("formula", ["y ~ s(t)", "y ~ t"])
def test_dates_as_text(form, formula):
    with pytest.raises(ValueError, match=r"'t' holds dates.*pd\.to_datetime"):
        read(formula, {"y": Y, "t": pd.date_range("2021", periods=60).strftime(form)})


@pytest.mark.parametrize("text", ["1.234.567", "2021.5", "1,5", "10-20", "marginal"])
def test_other_text_is_not_taken_for_dates(text):
    with pytest.raises(ValueError, match=r"pd\.to_numeric"):
        read("y ~ s(t)", {"y": Y, "t": [text] * 60})


@pytest.mark.parametrize("separator", [";", "\t", "|", ","])
@pytest.mark.parametrize("formula", ["y ~ s(x)", "y ~ . - x"])
def test_a_wrong_separator(separator, formula):
    text = pd.DataFrame({"x": X, "y": Y}).to_csv(sep=separator, index=False)
    with pytest.raises(ValueError, match="wrong separator") as caught:
        read(formula, pd.read_csv(io.StringIO(text), sep=":"))
    assert f"sep={separator!r}" in str(caught.value)


@pytest.mark.parametrize("encoding", ["utf-8", "latin-1"])
def test_a_byte_order_mark(encoding):
    names = next(csv.reader(['"x","y"'.encode("utf-8-sig").decode(encoding)]))
    with pytest.raises(ValueError, match=r"byte-order mark.*utf-8-sig"):
        read("y ~ x", dict(zip(names, (X, Y), strict=True)))
