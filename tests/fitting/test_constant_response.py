"""A response that is one value, or nearly always 0, gets a finite fit and a true warning."""

import numpy as np
import pytest

import jaxgam as jg

RNG = np.random.default_rng(0)
TABLE = {
    "day": np.arange(280.0),
    "weekday": (np.arange(280) % 7).astype(str),
    "exposure": RNG.uniform(0.2, 1, 280),
    "shift": RNG.normal(size=280),
}
FORMULA = "y ~ s(day, k=6) + weekday"


def fit_of(y, family, **options):
    return jg.gam(FORMULA, {**TABLE, "y": y}, family=family, weights="exposure", **options)


@pytest.mark.parametrize("offset", [None, "shift"])
@pytest.mark.parametrize("family", ["tweedie", "negative_binomial"])
def test_zeros_leave_the_parameters_finite_and_without_errors(family, offset):
    with pytest.warns(jg.FitWarning, match="is 0 in every row"):
        fit = fit_of(np.zeros(280), family, offset=offset)
    assert fit.converged and fit.fitted.max() < 1e-3
    assert all(0.1 < value < 1e7 for value in fit.params.values())
    assert np.isnan(list(fit.params_se.values())).all()


@pytest.mark.parametrize(("family", "value"), [("tweedie", 2.0), ("student_t", 0.0)])
def test_a_constant_is_predicted_and_named(family, value):
    with pytest.warns(jg.FitWarning, match=f"is {value:g} in every row.*no dispersion"):
        fit = fit_of(np.full(280, value), family)
    np.testing.assert_allclose(fit.fitted, value, atol=1e-6)


def test_a_constant_beside_an_offset_has_a_dispersion():
    fit = fit_of(np.zeros(280), "student_t", offset="shift")
    expected = np.std(TABLE["shift"] * np.sqrt(TABLE["exposure"]))
    assert fit.params["sigma"] == pytest.approx(expected, rel=0.2)


def test_constant_counts_are_not_overdispersed():
    assert fit_of(np.full(280, 2.0), "negative_binomial").params["theta"] > 1e5


@pytest.mark.parametrize("family", ["tweedie", "negative_binomial"])
def test_a_single_sale_is_spread_over_the_days(family):
    y = 3.0 * (TABLE["day"] == 100)
    with pytest.warns(jg.FitWarning, match="separate"):
        fit = fit_of(y, family)
    assert fit.converged and 0.2 < fit.fitted.sum() / y.sum() < 5


def test_zeros_are_fitted_by_a_zero_inflated_family_too():
    with pytest.warns(jg.FitWarning, match="is 0 in every row"):
        fit = fit_of(np.zeros(280), "zero_inflated_poisson")
    assert fit.converged and fit.fitted.max() < 1e-3
