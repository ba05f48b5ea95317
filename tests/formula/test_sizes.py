"""A basis that is far too rich for its rows is refused before any slow work."""

import pytest

from tests.formula.tables import read


@pytest.mark.parametrize(
    "term",
    [
        "fs(x, school, k=100000)",
        "fs(x, room, k=100000, period=1)",
        "s(school, x, bs='fs', k=200)",
        "fs(x, z, school, k=16)",
        "te(x, z, k=44)",
        "s(x, by=name, knots=np.linspace(0, 1, 2000))",
        "fs(x, school, k=100, by=shift) + fs(z, school, k=100, by=shift)",
        "ns(x, 1999)",
        "ns(x, knots=np.linspace(0.1, 0.9, 1999))",
    ],
)
def test_too_many_coefficients_for_the_rows(term):
    with pytest.raises(ValueError, match=r"coefficients.* rows\. Use a smaller"):
        read(f"y ~ {term}")


@pytest.mark.parametrize(
    ("term", "size"), [("fs(visit, school, k=100000)", 200), ("fs(x, school, k=40)", 800)]
)
def test_a_rich_basis_that_is_quick_is_allowed(term, size):
    assert read(f"y ~ {term}").model.terms[1].basis.size == size
