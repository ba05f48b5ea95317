"""Tests hold their level where a few rows could carry the statistic."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxgam as jg


def test_one_early_event_in_a_long_tail_is_not_significant():
    rng = np.random.default_rng(0)
    x, time = rng.lognormal(0, 1.2, 200), rng.exponential(size=200)
    time[np.argmax(x)] = np.quantile(time, 0.02)
    data = {"x": x, "time": time, "event": np.ones(200)}
    for term in ("s(x, k=8)", "x"):
        fit = jg.gam(f"Surv(time, event) ~ {term}", data, family="cox")
        of_deviance = stats.chi2.sf(fit.null_deviance - fit.deviance, sum(fit.edf.values()))
        assert min(fit.p_values.values()) > of_deviance / 4


@pytest.mark.parametrize(("rows", "spread"), [(60, 0.1), (200, 1.5)], ids=["short", "long-tailed"])
@pytest.mark.filterwarnings("ignore:.* fits did not converge")
def test_a_null_trend_in_extremes_is_rejected_at_its_level(rows, spread):
    def gev(y, eta, log_scale, shape):
        base = 1 + shape * (y - eta) * jnp.exp(-log_scale)
        return -log_scale - (1 + 1 / shape) * jnp.log(base) - base ** (-1 / shape)

    rng, family = np.random.default_rng(0), jg.Family(gev, params={"log_scale": 0.0, "shape": 0.1})
    data = {"x": np.resize(rng.lognormal(0, spread, rows), 200), "w": 1 * (np.arange(200) < rows)}
    maxima = stats.genextreme.rvs(0.05, 30, 5, (200, 600), random_state=rng)
    many = jg.gam_many("~ s(x, k=10)", data, responses=maxima, family=family, weights="w")
    p = many.p_values["s(x)"]
    assert 0.025 < np.mean(p < 0.05) < 0.07 and np.mean(p < 0.01) < 0.02
    least = int(np.nanargmin(p))
    assert many[least].p_values["s(x)"] == pytest.approx(p[least], rel=0.01)


def test_a_null_trend_in_a_short_correlated_series_is_rejected_near_its_level():
    time, rng = np.arange(40), np.random.default_rng(0)
    root = np.linalg.cholesky(0.5 ** np.abs(time - time[:, None]))
    many = jg.gam_many("~ t + ar1(t)", {"t": time}, responses=root @ rng.normal(size=(40, 1000)))
    p = many.p_values["t"]
    assert 0.035 < np.mean(p < 0.05) < 0.07
    assert many[0].p_values["t"] == pytest.approx(p[0], rel=0.01)


def test_the_bound_is_kept_for_a_long_tail_among_many_rows():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=20_000), rng.exponential(size=20_000)
    x[7], y[7] = 3000, 0.002
    fit = jg.gam("y ~ x", {"x": x, "y": y}, family=jg.families.Gamma(link="log"))
    ratio = (fit.null_deviance - fit.deviance) / fit.scale
    assert ratio < 1.5 * fit.test("x").statistic < 2 * ratio < (fit.coef["x"] / fit.se["x"]) ** 2
