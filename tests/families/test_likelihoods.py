import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special
from jax.scipy.stats import norm
from scipy import stats

import jaxgam as jg
from tests import oracle

FORMULA = "y ~ s(a) + s(b)"


@pytest.mark.parametrize(
    ("data", "built_in", "own"),
    [
        ("poisson", "poisson", lambda y, eta: y * eta - jnp.exp(eta)),
        (
            "binomial",
            jg.families.Binomial(link="probit"),
            lambda y, eta: norm.logcdf((2 * y - 1) * eta),
        ),
        ("binomial", "binomial", jg.families.Binomial(link=lambda eta: 1 / (1 + jnp.exp(-eta)))),
        (
            "gaussian",
            "gaussian",
            jg.Family(lambda y, eta, s: norm.logpdf(y, eta, jnp.exp(s)), params={"s": 0.0}),
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:1 fitted probabilities")
def test_a_users_likelihood_gives_the_built_in_fit(data, built_in, own):
    data = oracle.two_covariates(data)
    fits = [jg.gam(FORMULA, data, family=family) for family in (built_in, own)]
    np.testing.assert_allclose(fits[0].eta, fits[1].eta, atol=1e-6, rtol=1e-6)


def test_a_users_negative_binomial_gives_the_same_lam_and_theta():
    def loglik(y, eta, log_theta):
        theta = jnp.exp(log_theta)
        ways = special.gammaln(y + theta) - special.gammaln(theta) - special.gammaln(y + 1)
        return ways + theta * log_theta + y * eta - (y + theta) * jnp.logaddexp(eta, log_theta)

    data = oracle.two_covariates("poisson")
    data["y"] = np.random.default_rng(0).negative_binomial(
        3, 3 / (3 + 5 * np.exp(np.sin(2 * data["a"]) + data["b"] ** 2 / 4))
    )
    built_in = jg.gam(FORMULA, data, family="negative_binomial")
    own = jg.gam(FORMULA, data, family=jg.Family(loglik, params={"log_theta": 0.0}, mean=jnp.exp))
    theta = built_in.params["theta"]
    np.testing.assert_allclose(own.fitted, built_in.fitted, rtol=1e-5)
    assert own.lam == pytest.approx(built_in.lam, rel=1e-4)
    assert np.exp(own.params["log_theta"]) == pytest.approx(theta, rel=1e-5)
    assert built_in.loglik == pytest.approx(
        stats.nbinom.logpmf(data["y"], theta, theta / (theta + own.fitted)).sum()
    )


def test_poisson_data_send_theta_to_its_cap():
    data = oracle.two_covariates("poisson")
    data["y"] = np.round(np.exp(1.5 + np.sin(data["a"])))
    assert jg.gam(FORMULA, data, family="negative_binomial").params["theta"] > 1e4


def location_scale(y, eta):
    return norm.logpdf(y, eta[0], jnp.exp(eta[1]))


def two_predictors(seed):
    rng = np.random.default_rng(seed)
    x = rng.random(500)
    truth = np.stack([50 + np.sin(6 * x), 2 * x - 2], axis=1)
    data = {"x": x, "y": rng.normal(truth[:, 0], np.exp(truth[:, 1]))}
    fit = jg.gam(["y ~ s(x)", "~ s(x)"], data, family=location_scale)
    band = fit.interval(data, type="link")
    assert list(fit.df) == ["s(x)", "s(x)@1"] and "Intercept@1" in str(fit.summary())
    return np.mean((band.lower < truth) & (truth < band.upper)), np.abs(fit.eta - truth).mean()


def test_two_predictors_recover_a_mean_and_a_spread():
    covered, error = np.mean([two_predictors(seed) for seed in range(20)], axis=0)
    assert 0.9 < covered < 0.99 and error < 0.06


@pytest.mark.parametrize(
    ("loglik", "message"),
    [
        (lambda y, eta: y * eta - np.exp(eta), "jax.numpy"),
        (lambda y, eta: eta if y > 0 else -eta, "jnp.where"),
        (lambda y, eta: jnp.stack([y, eta]), "scalar"),
        (lambda y, eta: jnp.log(y - 1) * eta, "at the start"),
    ],
)
def test_a_bad_likelihood_is_explained(loglik, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jg.gam("y ~ a", oracle.two_covariates("poisson"), family=loglik)


def test_a_likelihood_whose_constant_changed_is_compiled_again():
    shift = [0.0]

    def loglik(y, eta):
        return -((y + shift[0] - eta) ** 2)

    for shift[0] in (0.0, 5.0):
        assert jg.gam("y ~ 1", {"y": [1.0, 3.0]}, family=loglik).coef == pytest.approx(
            {"Intercept": 2 + shift[0]}
        )
