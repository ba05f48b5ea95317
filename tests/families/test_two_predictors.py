import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy import optimize, special, stats

import jaxgam as jg


def test_a_users_two_predictors_are_the_built_in_family_and_run_in_batches():
    rng = np.random.default_rng(0)
    x, formulas = rng.random(500), ["y ~ s(x, k=12)", "~ s(x, k=12)"]
    truth = np.column_stack([np.sin(6 * x), np.cos(4 * x) - 1])
    responses = rng.normal(truth[:, :1], np.exp(truth[:, 1:]), (500, 2))
    data = {"x": x, "y": responses[:, 0]}

    def family(y, eta):
        return norm.logpdf(y, eta[0], jnp.exp(eta[1]))

    fit = jg.gam(formulas, data, family=family)
    built_in = jg.gam(formulas, data, family="gaussian_location_scale")
    np.testing.assert_allclose(fit.eta, built_in.eta, atol=1e-4)
    assert np.all(np.std(fit.eta - truth, axis=0) < 0.12)
    band = built_in.interval(data, kind="prediction")
    assert 0.92 < np.mean((band.lower < responses[:, 1]) & (responses[:, 1] < band.upper)) < 0.98
    ratio = fit.bootstrap(100, seed=0).effect("s(x)@1").se / fit.effect("s(x)@1").se
    assert 0.7 < ratio.mean() < 1.3
    many = jg.gam_many(formulas, data, responses=responses, family=family)
    np.testing.assert_allclose(many[0].eta, fit.eta, atol=1e-3)


def test_zero_inflated_poisson_maximises_its_likelihood():
    rng = np.random.default_rng(0)
    x = rng.random(500)
    y = rng.poisson(np.exp(1 + x)) * (rng.random(500) > special.expit(1 - 3 * x))
    fit = jg.gam(["y ~ x", "~ x"], {"x": x, "y": y}, family="zero_inflated_poisson")

    def loss(b):
        zero = special.expit(b[2] + b[3] * x)
        return -np.log(
            zero * (y == 0) + (1 - zero) * stats.poisson.pmf(y, np.exp(b[0] + b[1] * x))
        ).sum()

    best = optimize.minimize(loss, np.zeros(4))
    np.testing.assert_allclose([*fit.coef.values(), -fit.loglik], [*best.x, best.fun], atol=1e-4)
    assert abs(fit.fitted.mean() - y.mean()) < 0.05
