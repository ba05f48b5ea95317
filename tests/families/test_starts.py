"""A user's likelihood reaches its maximum with no start, or says why it has none."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats as jstats
from scipy import optimize, stats

import jaxgam as jg
from experiments import likelihoods
from experiments.likelihoods import CASES, problem

RNG = np.random.default_rng(0)
X = RNG.random(400)
CURVE = np.sin(6 * X)
DATA = {
    "x": X,
    "normal": RNG.normal(CURVE, 0.5),
    "laplace": RNG.laplace(1 + 2 * X, 0.5),
    "light": CURVE + RNG.uniform(-1, 1, 400),
    "bounded": RNG.random(400) * np.exp(X),
    "mixed": RNG.normal(np.where(RNG.random(400) < 0.5, CURVE - 2, 2 + X), 0.3),
    "skew": stats.skewnorm.rvs(3, 20 + CURVE, 2, random_state=RNG),
    "count": RNG.poisson(np.exp(CURVE)),
}


@pytest.mark.parametrize(
    "name",
    [
        "bounded gev",
        "bounded pareto",
        "box-cox",
        "von mises",
        "curve and constant",
        "reaction time",
    ],
)
def test_no_start_is_as_good_as_the_truth_in_any_units(name):
    outcomes = [likelihoods.outcome(CASES[name], unit, 0) for unit in CASES[name].units]
    assert outcomes == 3 * ["right"]


@pytest.mark.parametrize("unit", likelihoods.UNITS)
def test_a_gev_in_raw_units_is_scipys(unit):
    y = stats.genextreme.rvs(0.2, 1, 0.1, 300, random_state=1)
    family = jg.Family(likelihoods.gev, params={"xi": 0.1})
    fit = jg.gam(["y ~ 1", "~ 1"], {"y": unit * y}, family=family)
    shape, location, scale = stats.genextreme.fit(y, 0.2)
    found = fit.params["xi"], fit.coef["Intercept"] / unit, np.exp(fit.coef["Intercept@1"]) / unit
    np.testing.assert_allclose(found, [-shape, location, scale], 2e-3)


def test_a_shape_that_passes_through_zero_over_zero_settles():
    formulas, data, family, _ = problem(CASES["changing skew"], 30.0, 0)
    fit = jg.gam(formulas, data, family=family)
    assert np.abs(fit.eta[:, 2]).min() < 0.005
    assert fit.converged and fit.notes == ()


def test_a_given_start_is_respected():
    def intercept(start):
        formulas, data, plain, _ = problem(CASES["von mises"], 2.8, 0)
        family = jg.Family(likelihoods.von_mises, params=plain.params, start=start)
        return jg.gam(formulas, data, family=family).coef["Intercept"]

    assert intercept(0.0) == pytest.approx(2.8, abs=0.1)
    assert intercept(9.0) == pytest.approx(intercept(0.0) + 2 * np.pi)
    assert intercept(lambda y: y.mean() - 6) == pytest.approx(intercept(0.0) - 2 * np.pi)


def test_each_member_of_a_batch_finds_its_own_start():
    _, data, family, _ = problem(CASES["gumbel"], 1.0, 0)
    many = jg.gam_many(
        "~ s(x, k=8)", data, responses=np.outer(data["y"], likelihoods.UNITS), family=family
    )
    alone = jg.gam("y ~ s(x, k=8)", data, family=family).params["log_scale"]
    np.testing.assert_allclose(
        many.params["log_scale"], alone + np.log(likelihoods.UNITS), atol=1e-3
    )
    assert many[2].bootstrap(5, seed=0).converged.all()


@pytest.mark.parametrize(
    ("formulas", "loglik", "good_start", "good"),
    [
        ("skew ~ x", likelihoods.skew_normal, 20.0, {"log_sd": 0.7, "slant": 2.0}),
        (["mixed ~ s(x)", "~ s(x)"], likelihoods.mixture, [-2, 2], {"log_sd": 0.0, "odds": 0.0}),
    ],
)
def test_a_saddle_is_left(formulas, loglik, good_start, good):
    level = jg.Family(loglik, params=dict.fromkeys(good, 0.0), start=[0.0])
    fit = jg.gam(formulas, DATA, family=level)
    informed = jg.gam(formulas, DATA, family=jg.Family(loglik, params=good, start=good_start))
    assert fit.converged
    assert fit.loglik == pytest.approx(informed.loglik, abs=0.01)


def test_a_saddle_that_no_intercept_shows_is_reported():
    x, side = np.repeat([-1.0, 0.0, 0.0, 0.0, 1.0], 20), np.repeat([1.0, 0.0, 0.0, 0.0, 1.0], 20)

    def loglik(y, eta):  # a hollow at 0 in the outer rows, and a peak in the middle ones
        return jnp.where(y == 1, eta**2 - eta**4, -(eta**2))

    with pytest.warns(jg.FitWarning, match="saddle"):
        fit = jg.gam("y ~ x", {"x": x, "y": side}, family=jg.Family(loglik, start=[0.0]))
    assert not fit.converged


def normal(y, eta, log_sd, extra):
    return jstats.norm.logpdf(y, eta, jnp.exp(log_sd))


def shifted(y, eta, log_sd, extra):
    return jstats.norm.logpdf(y, eta + extra, jnp.exp(log_sd))


def student(y, eta, log_sd, extra):
    return jstats.t.logpdf(y, jnp.exp(extra), eta, jnp.exp(log_sd))


@pytest.mark.parametrize(
    ("loglik", "message"),
    [(normal, "tell extra"), (shifted, "tell eta and extra apart"), (student, "tell extra")],
)
def test_a_parameter_that_the_data_cannot_tell_is_named(loglik, message):
    family = jg.Family(loglik, params={"log_sd": 0.0, "extra": 1.0})
    with pytest.warns(jg.FitWarning, match=message):
        fit = jg.gam("light ~ x", DATA, family=family)
    assert fit.converged and np.isnan(fit.params_se["extra"])
    assert fit.params_se["log_sd"] == pytest.approx(800**-0.5, rel=1e-3)
    assert fit.coef["x"] == pytest.approx(np.polyfit(X, DATA["light"], 1)[0], rel=1e-3)


def test_a_parameter_near_zero_in_large_units_draws_no_warning():
    y = 1e4 * (DATA["normal"] - DATA["normal"].mean())
    family = jg.Family(lambda y, eta, sd: jstats.norm.logpdf(y, eta, sd), params={"sd": 1.0})
    assert jg.gam("y ~ 1", {"y": y}, family=family).params["sd"] == pytest.approx(y.std())


@pytest.mark.parametrize(
    ("response", "loglik", "message"),
    [
        ("laplace", lambda y, eta: -jnp.abs(y - eta), "kink.*Quantile"),
        ("laplace", lambda y, eta: -2 * jnp.abs(y - eta) - (y - eta) ** 2 / 8, "kink.*Quantile"),
        ("bounded", lambda y, eta: jnp.where(y < jnp.exp(eta), -eta, -jnp.inf), "edge of the supp"),
    ],
)
def test_a_failure_names_its_cause(response, loglik, message):
    with pytest.warns(jg.FitWarning, match=message):
        assert not jg.gam(f"{response} ~ x", DATA, family=loglik).converged


@pytest.mark.parametrize(
    ("response", "start", "message"),
    [("bounded", -1.0, "at the start, where eta = -1"), ("normal", 0.0, "the first has y = -")],
)
def test_a_start_outside_the_support_is_explained(response, start, message):
    family = jg.Family(lambda y, eta: jnp.log(y) - jnp.log(eta) - y / eta, start=start)
    with pytest.raises(ValueError, match=message):
        jg.gam(f"{response} ~ x", DATA, family=family)


def test_a_branch_that_is_not_taken_cannot_spoil_the_gradient():
    def loglik(y, eta):
        return jnp.where(y > 0, y * jnp.log(y * jnp.exp(eta)), 0) - jnp.exp(eta)

    fits = (jg.gam("count ~ x", DATA, family=family) for family in (loglik, "poisson"))
    np.testing.assert_allclose(*([*fit.coef.values(), *fit.se.values()] for fit in fits), 1e-6)


def test_bounds_of_zero_and_infinity_give_scipys_maximum():
    _, data, family, _ = problem(CASES["intervals"], 30.0, 0)
    assert np.isinf(data["b"]).any() and (data["a"] == 0).any()

    def loss(point):
        law = stats.lognorm(np.exp(point[2]), scale=np.exp(point[0] + point[1] * data["x"]))
        return -np.log(law.cdf(data["b"]) - law.cdf(data["a"])).sum()

    fit = jg.gam("cbind(a, b) ~ x", data, family=family)
    best = optimize.minimize(loss, [3.0, 0.0, 0.0]).x
    np.testing.assert_allclose([*fit.coef.values(), fit.params["log_sd"]], best, 1e-4)
    with pytest.raises(ValueError, match="write inf"):
        jg.gam("cbind(a, b) ~ x", data | {"b": np.nan * X[0] * data["b"]}, family=family)
    with pytest.raises(ValueError, match="not finite"):
        jg.gam("cbind(a, b) ~ x", data, family="binomial")


def generalized_poisson(y, eta, raw):
    rate, excess = jnp.exp(eta), jnp.tanh(raw)
    return eta + (y - 1) * jnp.log(rate + excess * y) - rate - excess * y


@pytest.mark.parametrize("log_mean", [2, 8, 11])
def test_a_squashed_parameter_does_not_start_at_its_flat_end(log_mean):
    means = np.exp(log_mean + CURVE)
    y = np.random.default_rng(0).negative_binomial(means / 3, 1 / 4)  # of variance 4 × the mean
    family = jg.Family(generalized_poisson, params={"raw": 0.0})
    fit = jg.gam("y ~ s(x, k=20)", {"x": X, "y": y}, family=family)
    # Its variance is the mean over (1 − excess)².
    assert np.tanh(fit.params["raw"]) == pytest.approx(0.5, abs=0.06)
