"""Ids that are integers are read as the groupings that were meant, or refused."""

import re

import numpy as np
import pytest

import jaxgam as jg
from tests.formula.tables import SCHOOLS, labels, read


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("re(school/room)", "re(school) + re(school:room)"),
        (
            "re(name/room/male, by=x)",
            "re(name, by=x) + re(name:room, by=x) + re(name:room:male, by=x)",
        ),
        ("re(school/room:male)", "re(school) + re(school:room:male)"),
        ("re((school // 10)/room)", "re(school // 10) + re((school // 10):room)"),
        ("s(school/room, bs='re')", "re(school) + re(school:room)"),
        ("fs(x, school/room)", "fs(x, school) + fs(x, school:room)"),
        ("s(school, bs='re') + s(school, shift, bs='re')", "re(school) + re(school:shift)"),
        ("s(school, shift, bs='re') + re(school)", "re(school:shift) + re(school)"),
        ("s(school, x, bs='re')", "re(school, by=x)"),
        ("re(name) + s(visit, name, bs='re')", "re(name) + re(name, by=visit)"),
        ("visit + s(school, visit, bs='re')", "visit + re(school, by=visit)"),
        ("visit + re(visit) + s(name, visit, bs='re')", "visit + re(visit) + re(name, by=visit)"),
        ("s(visit, name/room, bs='fs')", "fs(visit, name) + fs(visit, name:room)"),
        ("s(school, x, bs='fs')", "fs(x, school)"),
        ("s(visit, school, bs='fs')", "fs(visit, school)"),
        ("s(visit) + s(school, visit, bs='fs')", "s(visit) + fs(visit, school)"),
        ("s(school, visit, bs='fs') + ar1(visit, by=school)", "fs(visit, school)"),
    ],
)
def test_a_clear_meaning_is_read(typed, meant):
    assert labels(typed) == labels(meant)


def test_nested_series_and_strata_are_the_innermost():
    assert read("y ~ ar1(visit, by=school/room)").family.keys[1] == "group:school @ room"
    study = read("Surv(y, died) ~ x + strata(school/room)", family="cox")
    assert len(np.unique(study.rows.y[:, 2])) == 40


@pytest.mark.parametrize(
    ("grouping", "levels"),
    [
        ("school // 10", 3),
        ("100 * school + room", 40),
        ("school - room", 21),
        ("I(school + room)", 21),
        ("school / width", 20),
        ("died | male", 2),
    ],
)
def test_arithmetic_that_is_meant_stays_arithmetic(grouping, levels):
    study = read(f"y ~ re({grouping})", context={"width": 5})
    assert [term.basis.size for term in study.model.terms] == [1, levels]


@pytest.mark.parametrize(
    ("terms", "remedy"),
    [
        ("re(school * room)", "school:room"),
        ("re(school + room)", "I(school + room)"),
        ("re(school & room)", "a:b"),
        ("re(name, room)", "re(name:room)"),
        ("re(1 | school)", "Write re(school)."),
        ("fs(x, school * room)", "school:room"),
        ("fs(x | school)", "fs(x, school)"),
        ("ar1(visit, by=school + room)", "school:room"),
        ("strata(school * room)", "school:room"),
        ("s(x, by=name * shift)", "by=name:shift"),
        ("re(school:room) + s(x, by=school / room)", "by=school:room"),
        ("s(school, visit, bs='fs')", "fs(x, group)"),
        ("s(school) + s(visit, school, bs='fs')", "fs(x, group)"),
        ("re(school) + s(school, room, bs='re')", "re(a:b)"),
    ],
)
def test_an_unclear_meaning_is_refused(terms, remedy):
    with pytest.raises(ValueError, match=re.escape(remedy)):
        labels(terms)


@pytest.mark.parametrize(
    ("terms", "remedy"),
    [
        ("s(x, by=school) + re(school)", "by=C(school)"),
        ("C(room) + s(x, by=room)", "by=C(room)"),
        ("fs(school, x)", "fs(x, school)"),
        ("s(visit) + fs(school, visit)", "fs(visit, school)"),
        ("s(I(visit // 1), I(9 - visit), bs='fs')", "fs(x, group)"),
    ],
)
def test_a_role_that_seems_misplaced_is_warned_of(terms, remedy):
    with pytest.warns(jg.FitWarning, match=re.escape(remedy)):
        labels(terms)


@pytest.mark.parametrize(
    "terms",
    [
        "visit + re(visit) + re(school, by=visit)",
        "re(school) + s(x, by=I(school))",
        "C(male) + s(x, by=male)",
        "s(school) + fs(visit, school)",
        "re(school) + re(name, lam=1) + re(school, by=x)",
        "fs(x, school) + fs(z, school)",
    ],
)
def test_sound_models_draw_no_warning(terms):
    assert len(labels(terms)) == terms.count("+") + 1


@pytest.mark.parametrize(
    "terms",
    [
        "re(school) + re(name)",
        "re(school:room) + re(room:school)",
        "re(school, by=x) + re(name, by=2 * x)",
        "fs(x, school) + fs(x, name)",
        "name + re(school)",
    ],
)
def test_a_repeated_grouping_is_held_at_zero(terms):
    with pytest.warns(jg.FitWarning, match="same groups"):
        *_, first, second = read(f"y ~ {terms}").model.terms
    assert np.isnan(first.lam).all() and np.isinf(second.lam).all()


def test_the_first_of_two_like_groupings_has_all_the_variance():
    data = SCHOOLS.assign(y=SCHOOLS.y + np.sin(SCHOOLS.school))
    with pytest.warns(jg.FitWarning, match=r"re\(name\) repeats re\(school\)"):
        twice = jg.gam("y ~ re(school) + re(name)", data)
    with pytest.warns(jg.FitWarning, match="repeats"):
        once = jg.gam("y ~ re(school) + s(school, bs='re')", data)
    assert twice.variance_components == pytest.approx(once.variance_components | {"re(name)": 0})


def test_random_intercepts_beside_random_curves_are_warned_of():
    with pytest.warns(jg.FitWarning, match=r"Leave out re\(name\)"):
        labels("fs(x, school) + re(name)")
