"""Other packages' spellings are read as they are meant, or the error names what to write."""

import re

import numpy as np
import pytest

from jaxgam.families.names import as_family
from jaxgam.formula.frames import Frame
from jaxgam.formula.reading import read_design
from tests.formula.tables import SCHOOLS, labels, read


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ("(1 | name)", "re(name)"),
        ("(1 + x | name)", "re(name) + re(name, by=x)"),
        ("(0 + x || name)", "re(name, by=x)"),
        ("(1 | name/room)", "re(name) + re(name:room)"),
        ("re(random=~1 | name)", "re(name)"),
        ("ar1(visit | name)", "ar1(visit, by=name)"),
        ("ar1(visit + 0 | name)", "ar1(visit, by=name)"),
        ("corAR1(form=~visit | name/room)", "ar1(visit, by=name:room)"),
    ],
)
def test_a_bar_is_answered_with_terms_that_can_be_read(theirs, ours):
    with pytest.raises(ValueError, match=re.escape(f"Write {ours}.")):
        labels(f"x + {theirs}")
    assert labels(f"x + {ours}")[0] == "x"


@pytest.mark.parametrize(
    ("terms", "remedy"),
    [
        ("ar1(visit, name)", "ar1(visit, by=name)"),
        ("ar1(visit, gr=name)", "by=name"),
        ("ar1(visit, by=name, phi=0.3)", "Did you mean 'rho'?"),
        ("ar(visit, gr=name)", "ar1(time, by=group)"),
        ("frailty(name)", "re(group)"),
        ("cut(x, 3)", "pd.cut"),
        ("is.na(x)", ".isna"),
        ("min(x, z)", "pmin(a, b)"),
        ("round(x, digits=1)", "by position"),
        ("log(s(x))", "stands alone"),
        ("lgo(x)", "Did you mean 'log'?"),
        ("degree_days(x)", "as a column of the data"),
        ("I(visit %% 2)", "Write % for"),
        ("I(x - mean(x, na.rm=TRUE))", "Leave out na.rm="),
        ("splines::ns(x, 3)", "without its package"),
        ("I(x > 0.5 & male)", "in brackets"),
        ("I(male | x > 0.5)", "in brackets"),
        ("relevel(C(visit), 2)", "in quotes"),
        ("relevel(shift, ref='noon')", "no level 'noon'"),
        ("as.numeric(C(visit))", "positions of the levels"),
    ],
)
def test_an_error_names_a_real_remedy(terms, remedy):
    with pytest.raises(ValueError, match=re.escape(remedy)):
        labels(terms)


@pytest.mark.parametrize(
    ("name", "remedy"),
    [
        ("normal", "family='gaussian'"),
        ("gausian", "Did you mean 'gaussian'?"),
        ("weibull", "jg.Family(loglik)"),
        ("nb(theta=3)", "jg.families.NegativeBinomial("),
    ],
)
def test_an_unknown_family_names_a_real_remedy(name, remedy):
    with pytest.raises(ValueError, match=re.escape(remedy)):
        as_family(name)


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ("log(x, base=2)", "log2(x)"),
        ("log (x, 10)", "log10(x)"),
        ("as.numeric(x > 0.5)", "I(x > 0.5)"),
        ("as.integer(5 * x)", "floor(5 * x)"),
        ("as.character(visit)", "C(visit)"),
        ("relevel(shift, ref='pm')", "C(shift, Treatment('pm'))"),
        ("relevel(factor(visit), '3')", "C(visit, Treatment(3))"),
        ("factor(shift, levels=c('pm', 'am'))", "C(shift, levels=['pm', 'am'])"),
        ("ordered(visit)", "C(visit)"),
        ("interaction(shift, male)", "C(2 * room + male)"),
    ],
)
def test_functions_of_r_give_its_columns_in_new_rows_too(theirs, ours):
    study, same = read(f"y ~ {theirs}"), read(f"y ~ {ours}")
    (key,), (same_key,) = (each.model.terms[1].inputs for each in (study, same))
    np.testing.assert_allclose(study.rows.table[key], same.rows.table[same_key])
    assert study.encode(SCHOOLS.head(1))[0][key] == study.rows.table[key][0]
    assert study.encoding.variables[key].ordered == theirs.startswith("ordered")


def test_a_users_function_comes_before_one_of_r():
    study = read("y ~ interaction(x, z)", context={"interaction": np.multiply})
    np.testing.assert_allclose(study.rows.table["interaction(x, z)"], SCHOOLS.x * SCHOOLS.z)


@pytest.mark.parametrize("term", ["ar1(x)", "strata(room)", "offset(z)"])
def test_a_design_says_what_the_core_lacks(term):
    with pytest.raises(ValueError, match=f"A design holds no {term.partition('(')[0]}"):
        read_design(f"~ s(x) + {term}", Frame(SCHOOLS), {})
