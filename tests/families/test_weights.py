"""Tweedie's and Student t's weights are precisions."""

import numpy as np
import pytest
from scipy import optimize, stats

import jaxgam as jg

RNG = np.random.default_rng(1)
X, WEIGHTS = RNG.random(300), RNG.uniform(0.2, 5, 300)
Y = np.sin(5 * X) + 0.3 * RNG.standard_t(4, 300) / np.sqrt(WEIGHTS)
DATA = {"x": X, "y": Y, "claims": np.exp(Y) * (RNG.random(300) > 0.2)}


@pytest.mark.parametrize(("response", "family"), [("claims", "tweedie"), ("y", "student_t")])
@pytest.mark.parametrize("unit", [365, 1e-4])
def test_the_weights_units_change_nothing(response, family, unit):
    plain, scaled = (
        jg.gam(f"{response} ~ s(x, k=20)", DATA, family=family, weights=one * WEIGHTS).interval(
            DATA
        )
        for one in (1, unit)
    )
    np.testing.assert_allclose([scaled.estimate, scaled.se], [plain.estimate, plain.se], atol=1e-5)


def test_a_weighted_t_fit_is_the_maximum_of_its_likelihood():
    family = jg.families.StudentT(df=4)
    fit = jg.gam("y ~ sin(5 * x)", DATA, family=family, weights=WEIGHTS)

    def loss(v):
        return -stats.t.logpdf(Y, 4, v[0] + v[1] * np.sin(5 * X), v[2] / np.sqrt(WEIGHTS)).sum()

    best = optimize.minimize(loss, [0, 1, 0.3], bounds=[(-1, 1), (0, 2), (0.01, 2)])
    np.testing.assert_allclose(list(fit.coef.values()), best.x[:2], atol=1e-3)
    assert fit.loglik == pytest.approx(-best.fun, abs=0.01)
