"""A few huge values of x, such as codes for missing values, cost the other rows nothing."""

from fractions import Fraction

import numpy as np
import pytest

import jaxgam as jg
from jaxgam.bases.base import distinct
from jaxgam.bases.splines import natural_spline
from jaxgam.formula.smooths import cubic_spline

RNG = np.random.default_rng(1)
X = RNG.random(400)
TRUTH = np.sin(6 * X)
Y = TRUTH + RNG.normal(0, 0.2, 400)
OUTLIERS = [[999_999_999], [-1e15], [1e15, -1e15], [1e9, 2e9, 3e9], [1e3, 1e9, 1e15], [1e18] * 9]


def with_outliers(outliers):
    return np.concatenate([outliers, X[len(outliers) :]])


def exact_roughness(knots, values):
    """``∫ f″²`` of the natural spline through the values, in rational arithmetic."""
    knots, values = (np.array([Fraction(one) for one in part]) for part in (knots, values))
    gaps = np.diff(knots)
    turns = np.diff(np.diff(values) / gaps)
    pivots = (gaps[:-1] + gaps[1:]) / 3
    for i in range(1, len(turns)):
        multiple = gaps[i] / 6 / pivots[i - 1]
        pivots[i] -= multiple * gaps[i] / 6
        turns[i] -= multiple * turns[i - 1]
    return float(np.sum(turns**2 / pivots))


@pytest.mark.parametrize("outliers", OUTLIERS)
def test_the_penalty_is_the_roughness(outliers):
    knots = np.union1d(np.linspace(0, 1, 12), outliers)
    basis = natural_spline(knots)
    columns = basis.matrix([knots])
    np.testing.assert_allclose(columns.T @ columns / len(knots), np.eye(len(knots)), atol=1e-12)
    expected = [exact_roughness(knots, column) for column in columns.T[2:]]
    # Rounding the values adds a roughness of about 1e-26.
    np.testing.assert_allclose(basis.penalty[0, 2:] * basis.lam_unit, expected, 1e-8, 1e-23)


@pytest.mark.parametrize("outliers", OUTLIERS)
@pytest.mark.parametrize(("count", "fill"), [(20, True), (10, False)])
def test_the_basis_holds_the_curve_and_is_well_conditioned(outliers, count, fill):
    x = with_outliers(outliers)
    assert len(distinct(x)) == len(set(x))
    columns = cubic_spline(x, count, fill=fill)[0].matrix([x])
    curve = np.sin(6 * np.clip(x, 0, 1))
    fitted = columns @ np.linalg.lstsq(columns, curve)[0]
    assert np.linalg.cond(columns) < 1e4 and np.std(fitted - curve) < 0.03


def test_what_rounding_leaves_of_zeros_is_still_one_value():
    x = np.concatenate([1e-17 * X, [1, 2]])
    assert len(distinct(x)) == 3


@pytest.mark.parametrize("outliers", OUTLIERS[:3])
def test_the_curve_is_recovered(outliers):
    fit = jg.gam("y ~ s(x)", {"x": with_outliers(outliers), "y": Y})
    assert np.sqrt(np.mean((fit.fitted - TRUTH)[2:] ** 2)) < 0.045


def test_too_many_outliers_are_named():
    x = with_outliers(1e9 * np.arange(1, 61))
    with pytest.warns(jg.FitWarning) as caught:
        jg.gam("y ~ s(x, k=10)", {"x": x, "y": Y})
    assert any("'x' has values as far out as 6e+10" in str(one.message) for one in caught)
