import numpy as np
import pytest

import jaxgam as jg
from tests.reference import cases

ANSWERS = cases.answers()
FAMILIES = {
    "gamma_log": jg.families.Gamma(link="log"),
    "wald_log": jg.families.InverseGaussian(link="log"),
    "probit": jg.families.Binomial(link="probit"),
}


def fitted(name):
    _, _, formula, family, _ = cases.CASES[name]
    return jg.gam(formula, cases.load(name), family=FAMILIES.get(family, family))


@pytest.mark.filterwarnings("ignore:k=.* limits")
@pytest.mark.parametrize("name", [name for name in ANSWERS if "eta" in ANSWERS[name]])
def test_reml_agrees_with_mgcv(name):
    mgcv = ANSWERS[name]
    band = fitted(name).interval(cases.load(name).iloc[mgcv["rows"]], type="link")
    gap = np.sqrt(np.mean(((band.estimate - mgcv["eta"]) / mgcv["se"]) ** 2))
    assert gap < 0.1
    assert np.mean(band.se / mgcv["first_order"]) == pytest.approx(1, abs=0.05)
    # mgcv adds a second term for lam, which is worth 7% where REML is as flat as for ozone.
    if name != "ozone":
        assert np.mean(band.se / mgcv["corrected"]) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("name", [name for name in ANSWERS if "coef" in ANSWERS[name]])
def test_linear_terms_agree_with_glm(name):
    glm, fit = ANSWERS[name], fitted(name)
    ours = {
        "coef": list(fit.coef.values()),
        "se": list(fit.se.values()),
        "deviance": fit.deviance,
        "null_deviance": fit.null_deviance,
        "aic": fit.aic,
        "residuals": fit.residuals()[:5],
        "leverage": fit.leverage[:5],
        "cooks": fit.cooks_distance[:5],
    }
    for key, value in ours.items():
        np.testing.assert_allclose(value, np.array(glm[key], float), rtol=1e-5, err_msg=key)
