"""Predictions for levels that were not fitted, and for new rows with trials or exposure."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

import jaxgam as jg

RNG = np.random.default_rng(0)
SUBJECT, X = np.repeat(np.arange(20), 10), RNG.random(200)
EFFECTS = RNG.normal(size=(2, 20))[:, SUBJECT]
DATA = {
    "id": [f"s{code}" for code in SUBJECT],
    "x": X,
    "y": X + 2 * EFFECTS[0] + RNG.normal(0, 0.2, 200),
    "fanned": EFFECTS[0] + 4 * X * EFFECTS[1] + RNG.normal(0, 0.5, 200),
    "count": RNG.poisson(np.exp(2 + X + EFFECTS[0] / 2)),
}
NEW = {"id": ["s3", "unseen"], "x": [0.5, 0.5]}
NORMAL = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)


@pytest.fixture(scope="module")
def gaussian():
    return jg.gam("y ~ x + re(id)", DATA)


def test_a_new_subject_has_the_variance_between_subjects(gaussian, tmp_path):
    between, mean = gaussian.variance_components["re(id)"] ** 2, gaussian.interval(NEW)
    band = gaussian.interval(NEW, kind="prediction", weights=4)
    np.testing.assert_allclose(band.se**2, mean.se**2 + gaussian.scale / 4 + [0, between])
    assert (band.upper - band.estimate)[1] / band.se[1] == pytest.approx(
        stats.t.ppf(0.975, 20), 0.01
    )
    typical = gaussian.interval(NEW, exclude="re(id)")
    assert (mean.estimate[1], mean.se[1]) == pytest.approx((typical.estimate[1], typical.se[1]))

    centile, sd = gaussian.quantile(NEW, 0.9), np.sqrt(gaussian.scale + np.array([0, between]))
    np.testing.assert_allclose(centile.estimate, stats.norm.ppf(0.9, mean.estimate, sd), 1e-4)
    of_sd = stats.norm.ppf(0.9) * sd[1] / np.sqrt(2 * 19)
    assert centile.se[1] == pytest.approx(np.hypot(mean.se[1], of_sd), rel=0.02)

    gaussian.save(tmp_path / "model", rows=False)
    loaded = jg.load(tmp_path / "model").interval(NEW, kind="prediction", weights=4)
    np.testing.assert_allclose(loaded.upper, band.upper)
    resampled = gaussian.bootstrap(400, seed=0).interval(NEW, kind="prediction", weights=4)
    np.testing.assert_allclose(resampled.se, band.se, rtol=0.2)


def test_serial_errors_leave_the_variance_between_subjects_as_it_is_reported(tmp_path):
    fit = jg.gam("y ~ x + re(id) + ar1(t, by=id, rho=0.6)", DATA | {"t": np.arange(200)})
    fit.save(tmp_path / "model", rows=False)
    for model in fit, jg.load(tmp_path / "model"):
        mean, band = (
            model.interval(NEW, kind=k, exclude="x") for k in ("confidence", "prediction")
        )
        between = band.se[1] ** 2 - mean.se[1] ** 2 - fit.scale
        assert between == pytest.approx(fit.variance_components["re(id)"] ** 2)


def test_a_new_subjects_curve_varies_as_the_fitted_curves_do():
    fit, grid = jg.gam("fanned ~ x + fs(x, id, k=3)", DATA), np.array([0.0, X.mean(), 1.0])
    curves = [fit.predict({"id": [f"s{code}"] * 3, "x": grid}) for code in range(20)]
    band = fit.interval({"id": ["unseen"] * 3, "x": grid}, kind="prediction")
    assert band.se[1] == pytest.approx(np.std(curves, axis=0, ddof=1)[1], rel=0.1)
    assert np.mean(band.se**2) == pytest.approx(np.var(curves, axis=0).mean(), rel=0.3)


def test_a_new_subjects_count_is_a_mixture_over_its_effect():
    fit, levels = jg.gam("count ~ x + re(id)", DATA, family="poisson"), [0.025, 0.5, 0.975]
    means = fit.predict(NEW)[1] * np.exp(fit.variance_components["re(id)"] * NORMAL)
    for exposure in (1, 2.5):
        cdf = stats.poisson.cdf(np.arange(200)[:, None], exposure * means[5::10]).mean(axis=1)
        expected = np.searchsorted(cdf, levels) / exposure
        np.testing.assert_allclose(
            fit.quantile(NEW, levels, weights=exposure).estimate[1], expected
        )
    band = fit.interval(NEW, kind="prediction", weights=2.5)
    np.testing.assert_allclose([band.lower[1], band.upper[1]], expected[::2], rtol=0.2)


def test_binomial_centiles_are_for_the_rows_trials():
    hits = RNG.binomial(40, expit(X))
    fit = jg.gam("cbind(hits, 40 - hits) ~ x", {"x": X, "hits": hits}, family="binomial")
    new = {"x": [0.2, 0.8, 0.5], "trials": [10, 400, np.nan]}
    expected = stats.binom.ppf(0.9, new["trials"], fit.predict(new)) / new["trials"]
    np.testing.assert_allclose(fit.quantile(new, 0.9, weights="trials").estimate, expected)
    x, median = fit.plot_quantiles(q=[0.5]).axes[0].lines[0].get_data()
    np.testing.assert_allclose(median, stats.binom.ppf(0.5, 40, fit.predict({"x": x})) / 40)
    for weights, reason in (0, "positive"), (2.5, "whole numbers"):
        with pytest.raises(ValueError, match=reason):
            fit.interval(new, kind="prediction", weights=weights)


def test_a_quantile_that_a_cure_model_never_reaches_is_infinite():
    def cdf(y, eta, odds):
        return -jnp.expm1(-y * jnp.exp(eta)) / (1 + jnp.exp(odds))

    def loglik(y, eta, odds):
        density = eta - y[0] * jnp.exp(eta) - jnp.logaddexp(0, odds)
        return jnp.where(y[1] > 0, density, jnp.log1p(-cdf(y[0], eta, odds)))

    time = np.where(np.arange(200) % 2, np.inf, RNG.exponential(np.exp(-X)))
    data = {"x": X, "time": np.minimum(time, 20), "event": 1 * (time < 20)}
    family = jg.Family(loglik, params={"odds": 0.0}, cdf=cdf, start=[0])
    fit = jg.gam("Surv(time, event) ~ x", data, family=family)
    band = fit.quantile({"x": [0.5]}, [0.25, 0.52, 0.9])
    rate = np.exp(fit.predict({"x": [0.5]})[0])
    np.testing.assert_allclose(band.estimate[0], [np.log(2) / rate, np.inf, np.inf], 1e-4)
    assert np.isfinite(band.lower[0]).tolist() == [True, True, False]
    with pytest.raises(ValueError, match="new rows take none"):
        fit.quantile({"x": [0.5]}, 0.25, weights=2)


@pytest.mark.parametrize(
    ("fitted", "lookalikes", "others"),
    [
        ("s{}", ["S3", " s3", "s_3"], ["s31", "t3"]),
        ("{}", ["003", "3.0"], ["-3", "3.5"]),
        ("Coimbra{}", ["coímbra 3"], ["Coimbra33"]),
    ],
)
def test_a_new_level_that_resembles_a_fitted_one_is_warned_of(fitted, lookalikes, others):
    fit = jg.gam("y ~ x + re(id)", DATA | {"id": [fitted.format(code) for code in SUBJECT]})
    for level in lookalikes:
        with pytest.warns(jg.FitWarning, match=f"looks like '{fitted.format(3)}'"):
            fit.predict({"id": [level], "x": [0.5]})
    assert np.ptp(fit.predict({"id": others, "x": [0.5] * len(others)})) == 0


def test_a_slip_in_a_name_is_warned_of():
    towns = np.array(["Coimbra", "Lisboa", "Setubal", "Braga"])
    fit = jg.gam("y ~ x + re(id)", DATA | {"id": towns[SUBJECT % 4]})
    for slip in ("Coibmra", "Lisbboa", "Setbal"):
        with pytest.warns(jg.FitWarning, match="looks like"):
            fit.predict({"id": [slip], "x": [0.5]})
    assert np.ptp(fit.predict({"id": ["Praga", "Lisbon"], "x": [0.5, 0.5]})) == 0
