import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal

import jaxgam as jg
from tests import oracle

DATA = oracle.two_covariates("poisson") | {"id": np.arange(240) // 4, "site": np.arange(240) // 80}
EXACT = 'y ~ s(a, k="all") + s(b, k="all")'


@pytest.fixture(scope="module")
def fit():
    return jg.gam(EXACT, DATA, family="poisson")


def dense(lams, counts):
    rows = np.repeat(np.arange(240), counts.astype(int))
    return rows, oracle.penalized_fit(
        [DATA["a"][rows], DATA["b"][rows]], lams, DATA["y"][rows], "poisson"
    )


def test_a_replicate_is_the_dense_fit_to_its_rows(fit):
    boot = fit.bootstrap(40, seed=1, cluster="id", strata="site")
    eta, se = boot.predict(DATA, "link"), fit.interval(DATA, type="link").se
    for i in (0, 39):
        counts = boot.weights(i)
        assert np.ptp(counts.reshape(60, 4), axis=1).max() == 0
        assert list(counts.reshape(3, 80).sum(axis=1)) == [80] * 3
        rows, expected = dense(list(fit.lam.values()), counts)
        assert np.max(np.abs(eta[rows, i] - expected[0]) / se[rows]) < 0.01


def test_replicates_depend_on_the_seed_alone(fit, monkeypatch):
    many = fit.bootstrap(40, seed=3, kind="bayesian")
    monkeypatch.setattr("jaxgam.runtime.sizes.CPU_CHUNK", 4)
    np.testing.assert_allclose(
        fit.bootstrap(6, seed=3, kind="bayesian").deviance, many.deviance[:6]
    )


def test_reselecting_equals_fitting_the_resampled_rows(fit):
    boot = fit.bootstrap(4, seed=0, reselect=True)
    alone = jg.gam(EXACT, DATA, family="poisson", weights=boot.weights(2))
    band, used = alone.interval(DATA, type="link"), boot.weights(2) > 0
    assert (
        np.max(np.abs(boot.predict(DATA, "link")[:, 2] - band.estimate)[used] / band.se[used])
        < 0.01
    )


@pytest.mark.parametrize("kind", ["cases", "bayesian", "parametric", "wild"])
def test_each_kind_recovers_the_models_standard_errors(kind):
    data = oracle.two_covariates("gaussian")
    fit = jg.gam("y ~ s(a) + I(b ** 2)", data)
    boot = fit.bootstrap(400, seed=0, kind=kind)
    assert boot.se["I(b ** 2)"] == pytest.approx(fit.se["I(b ** 2)"], rel=0.25)
    at = np.linspace(-1.5, 1.5, 20)
    band, whole = boot.effect("s(a)", at), boot.effect("s(a)", at, simultaneous=True)
    assert np.mean(band.se / fit.effect("s(a)", at).se) == pytest.approx(1, abs=0.12)
    assert np.mean(band.se) > np.mean(boot.effect("s(a)", at, method="percentile").se)
    assert np.all(whole.upper > band.upper)
    for sort in ("confidence", "prediction"):
        ours, model = boot.interval(data, kind=sort), fit.interval(data, kind=sort)
        assert np.mean((ours.upper - ours.lower) / (model.upper - model.lower)) == pytest.approx(
            1, abs=0.12
        )
    assert boot.statistic(lambda one: one.coef["I(b ** 2)"]).se[0] == pytest.approx(
        boot.se["I(b ** 2)"]
    )


def test_a_custom_likelihood_bootstraps_like_the_built_in(fit):
    own = jg.gam(EXACT, DATA, family=lambda y, eta: y * eta - jnp.exp(eta))
    boots = [one.bootstrap(5, seed=0).predict(DATA, "link") for one in (own, fit)]
    np.testing.assert_allclose(*boots, atol=1e-4)


def test_a_seed_keeps_its_draws(fit):
    rng = np.random.default_rng([7, 3])
    counts = np.bincount((rng.random(240) * 240).astype(int), minlength=240)
    np.testing.assert_array_equal(fit.bootstrap(4, seed=7).weights(3), counts)
    shares = np.random.default_rng([7, 3]).standard_exponential(240)
    weights = fit.bootstrap(4, seed=7, kind="bayesian").weights(3)
    np.testing.assert_allclose(weights, shares / shares.mean())


def test_a_replicate_that_lacks_a_far_row_is_still_its_exact_refit():
    rng = np.random.default_rng(0)
    x = np.append(rng.random(199), 30)
    data = {"x": x, "z": rng.random(200), "y": 1e-30 * (np.sin(x) + rng.normal(size=200))}
    fit = jg.gam("y ~ x + I(x ** 2) + z", data)
    boot, columns = fit.bootstrap(30, seed=0), np.c_[np.ones(200), x, x**2, data["z"]]
    for i in range(30):
        root = np.sqrt(boot.weights(i))
        exact = np.linalg.lstsq(columns * root[:, None], data["y"] * root)[0]
        for name, value in zip(fit.coef, exact, strict=True):
            assert abs(boot.coef[name][i] - value) < 0.01 * fit.se[name]


def clustered(seed=0):
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(40), 10)
    data = {"g": g, "z": g % 2 * 1.0, "x": rng.random(400), "shift": rng.integers(0, 60, 400)}
    return data | {"y": data["x"] + rng.normal(size=40)[g] + rng.normal(0, 0.5, 400)}


@pytest.mark.parametrize("cluster", ["g", "shift", None])
@pytest.mark.parametrize("kind", ["cases", "bayesian", "wild", "parametric"])
def test_resampling_reaches_a_random_effect(kind, cluster):
    data = clustered()
    fit = jg.gam("y ~ x + z + re(g)", data)
    if kind == "parametric" and cluster:
        with pytest.raises(ValueError, match="independent rows"):
            fit.bootstrap(5, seed=0, kind=kind, cluster=cluster)
        return
    boot = fit.bootstrap(300, seed=0, kind=kind, cluster=cluster)
    # The variance of a difference between two means of 20 clusters.
    exact = np.sqrt(fit.scale * (1 / fit.lam["re(g)"] + 1 / 10) / 10)
    assert boot.se["z"] == pytest.approx(exact, rel=0.15)
    assert boot.effect("z", [1.5]).se[0] == pytest.approx(exact, rel=0.15)
    own, model = (one.interval(data) for one in (boot, fit))  # for the rows' own levels
    assert np.mean(own.se / model.se) == pytest.approx(1, abs=0.2)
    assert np.max(np.abs(boot.predict(data).mean(axis=1) - fit.fitted) / model.se) < 0.6


@pytest.mark.parametrize("method", ["reml", "gcv", "local-gcv"])
def test_a_cluster_drawn_twice_is_two_levels(method):
    data = clustered()
    fit = jg.gam("y ~ x + z + re(g)", data, method=method)
    boot = fit.bootstrap(2, seed=0, cluster="g", reselect=True)
    drawn = np.repeat(np.arange(40), boot.weights(1)[::10].astype(int))
    rows = (10 * drawn[:, None] + np.arange(10)).ravel()
    copies = {name: values[rows] for name, values in data.items()} | {"g": data["g"]}
    alone = jg.gam("y ~ x + z + re(g)", copies, method=method)
    assert boot.coef["z"][1] == pytest.approx(alone.coef["z"], abs=0.01 * alone.se["z"])
    assert boot.lam["re(g)"][1] == pytest.approx(
        alone.lam["re(g)"], rel=0.01 + 0.5 * (method != "reml")
    )


@pytest.mark.parametrize("kind", ["cases", "bayesian", "wild"])
def test_blocks_give_the_long_run_variance_of_a_series(kind):
    noise, time = np.random.default_rng(0).normal(size=4000), np.arange(4000) / 4000
    fit = jg.gam("y ~ time", {"time": time, "y": signal.lfilter([1], [1, -0.6], noise)})
    exact = np.sqrt(12 / 4000) / (1 - 0.6)
    assert fit.se["time"] < 0.6 * exact
    boot = fit.bootstrap(400, seed=0, kind=kind, block=30)
    assert boot.se["time"] == pytest.approx(exact, rel=0.2)


def test_blocks_stay_whole_and_within_their_strata(fit):
    counts = fit.bootstrap(2, seed=0, strata="site", block=40).weights(1).reshape(3, 80)
    assert list(counts.sum(axis=1)) == [80] * 3
    assert np.all(np.abs(counts - np.roll(counts, 1, axis=1)).sum(axis=1) <= 4)
    with pytest.raises(ValueError, match="over half of the 60 clusters"):
        fit.bootstrap(2, seed=0, cluster="id", block=31)


def test_a_statistic_has_the_replicates_own_effects_quantiles_and_scale():
    data = dict(zip("aby", np.random.default_rng(0).normal(size=(3, 240)), strict=True))
    new = {"a": [0.0, 1.0], "b": [0.5, 0.5]}
    fit, seen = jg.gam("y ~ a + b", data), []
    boot = fit.bootstrap(200, seed=0)
    band = boot.statistic(lambda one: seen.append(one) or one.quantile(new, 0.9))
    np.testing.assert_allclose(band.estimate, fit.quantile(new, 0.9).estimate)
    np.testing.assert_allclose(band.se, fit.quantile(new, 0.9).se, rtol=0.25)
    rows = np.repeat(np.arange(240), boot.weights(4).astype(int))
    alone = jg.gam("y ~ a + b", {name: values[rows] for name, values in data.items()})
    np.testing.assert_allclose(
        seen[5].quantile(new, [0.1, 0.9]).estimate,
        alone.quantile(new, [0.1, 0.9]).estimate,
        atol=2e-3,
    )
    effects = boot.statistic(lambda one: one.effect("a", [0.0, 1.0]).estimate)
    np.testing.assert_allclose(
        effects.upper, boot.effect("a", [0.0, 1.0], method="percentile").upper
    )
    with pytest.raises(AttributeError, match="not summary"):
        seen[1].summary()


def test_a_replicates_survival_is_that_of_its_weighted_fit():
    rng = np.random.default_rng(0)
    data = {"x": rng.normal(size=150), "event": rng.random(150) < 0.8}
    data["time"], new, seen = rng.exponential(np.exp(-data["x"])), {"x": [0.0, 1.0]}, []
    boot = jg.gam("Surv(time, event) ~ x", data, family="cox").bootstrap(20, seed=0)
    band = boot.statistic(lambda one: seen.append(one) or one.survival(new, [0.01, 0.5, 1]))
    assert np.all((band.lower <= band.estimate) & (band.estimate <= band.upper))
    alone = jg.gam("Surv(time, event) ~ x", data, family="cox", weights=boot.weights(2))
    np.testing.assert_allclose(
        seen[3].survival(new, [0.5, 1]), alone.survival(new, [0.5, 1]), atol=1e-3
    )
    np.testing.assert_allclose(
        seen[3].quantile(new, 0.5).estimate, alone.quantile(new, 0.5).estimate
    )


def test_draws_that_cannot_stand_for_the_response_are_refused_in_words():
    family = jg.Family(
        lambda y, eta: -y[1] * eta - y[0] * jnp.exp(-eta),
        start=[0],
        sample=lambda key, eta: jnp.exp(eta) * jax.random.exponential(key),
    )
    fit = jg.gam("cbind(y, site > 0) ~ a", DATA, family=family)
    for ask in (
        lambda: fit.residuals("quantile"),
        lambda: fit.bootstrap(2, seed=0, kind="parametric"),
    ):
        with pytest.raises(ValueError, match="whole row"):
            ask()


def test_rows_that_small_levels_see_twice_do_not_shrink_the_dispersion():
    rng = np.random.default_rng(3)
    level = np.arange(240) % 80
    data = {"g": level, "y": rng.normal(size=80)[level] + rng.normal(0, 0.5, 240)}
    family = jg.Family(
        lambda y, eta, log_sd: -(((y - eta) / jnp.exp(log_sd)) ** 2) / 2 - log_sd,
        params={"log_sd": 0.0},
        start=[0],
    )
    boot = jg.gam("y ~ re(g)", data, family=family).bootstrap(100, seed=0)
    low, high = np.quantile(boot.params["log_sd"], [0.025, 0.975])
    assert low < np.log(0.5) < high < low + 0.4
    fit = jg.gam("y ~ re(g)", data)
    band = fit.bootstrap(400, seed=0).interval(data, kind="prediction", method="percentile")
    assert np.mean(band.se**2) > fit.scale
