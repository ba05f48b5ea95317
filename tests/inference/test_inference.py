import warnings

import jax
import numpy as np
import pytest
from scipy import stats

import jaxgam as jg
from jaxgam.inference.tails import mixture_tail
from tests import oracle

DATA = oracle.two_covariates("gaussian")


def test_bands_and_derivatives_match_dense_algebra():
    fit = jg.gam('y ~ s(a, k="all", lam=0.4) + s(b, k="all", lam=2)', DATA)
    eta, columns, _, penalty, coef = oracle.penalized_fit(
        [DATA["a"], DATA["b"]], [0.4, 2], DATA["y"], "gaussian"
    )
    inverse = np.linalg.inv(columns.T @ columns + penalty)
    spare = 240 - np.trace(columns @ inverse @ columns.T)
    scale = np.sum((DATA["y"] - eta) ** 2) / spare
    own = (columns - columns.mean(axis=0)) * (np.arange(len(coef)) < len(set(DATA["a"])))
    band = fit.effect("s(a)", DATA["a"])
    np.testing.assert_allclose([fit.df_residual, fit.scale], [spare, scale])
    np.testing.assert_allclose(band.estimate, own @ coef, atol=1e-7)
    np.testing.assert_allclose(band.se**2, scale * np.sum(own @ inverse * own, 1), rtol=1e-6)
    np.testing.assert_allclose(fit.predict(DATA, "terms").sum(axis=1) + fit.coef["Intercept"], eta)
    at = np.array([-9, -0.33, 0.71])
    for order in (1, 2):
        up, down = (
            fit.effect("s(a)", at + h, derivative=order - 1).estimate for h in (1e-5, -1e-5)
        )
        np.testing.assert_allclose(
            fit.effect("s(a)", at, derivative=order).estimate, (up - down) / 2e-5, atol=1e-5
        )
    draws = fit.draws(DATA, 4000, seed=0)
    np.testing.assert_allclose(draws.std(axis=1), fit.interval(DATA).se, rtol=0.06)


@pytest.mark.parametrize(
    ("x_unit", "shift", "y_unit"), [(1e-9, 0, 1e12), (1e9, 0, 1e-12), (1, 1.7e9, 1)]
)
def test_units_change_no_df_or_p_value(x_unit, shift, y_unit):
    base = jg.gam("y ~ s(a) + s(b)", DATA)
    other = jg.gam(
        "y ~ s(a) + s(b)", DATA | {"a": DATA["a"] * x_unit + shift, "y": DATA["y"] * y_unit}
    )
    assert other.df == pytest.approx(base.df, rel=1e-4)
    np.testing.assert_allclose(
        np.log(list(other.p_values.values())), np.log(list(base.p_values.values())), rtol=1e-3
    )


def test_refitting_with_the_reported_lam_or_df():
    fit = jg.gam("y ~ s(a) + s(b)", DATA)
    for name, values in (("lam", fit.lam), ("df", fit.df)):
        again = jg.gam(f"y ~ s(a, {name}={values['s(a)']}) + s(b, {name}={values['s(b)']})", DATA)
        np.testing.assert_allclose(again.eta, fit.eta, atol=1e-6)


def test_p_values_of_noise_are_uniform():
    rng = np.random.default_rng(0)
    fits = [jg.gam("y ~ s(a) + s(z)", DATA | {"z": rng.random(240)}) for _ in range(150)]
    for name in ("p_values", "nonlinear_p_values"):
        assert stats.kstest([getattr(fit, name)["s(z)"] for fit in fits], "uniform").pvalue > 0.01


@pytest.mark.parametrize("k", [40, 80])
def test_a_fast_wave_with_no_slow_part_is_significant(k):
    x = np.linspace(0, 1, 600)
    y = np.sin(90 * x) + np.random.default_rng(0).normal(0, 0.5, 600)
    with warnings.catch_warnings(action="ignore", category=jg.FitWarning):  # k=40 is few
        fit = jg.gam(f"y ~ s(x, k={k})", {"x": x, "y": y})
    assert fit.edf["s(x)"] > 25
    assert max(fit.p_values["s(x)"], fit.nonlinear_p_values["s(x)"]) < 1e-15


def test_the_saddlepoint_matches_simulation(x64):
    rng, weights = np.random.default_rng(0), np.array([1, 0.7, 0.2, 0.05])
    ratios = rng.chisquare(1, (400_000, 4)) @ weights / (rng.chisquare(30, 400_000) / 30)
    for statistic in (0.5, 1.95, 6, 12):
        assert mixture_tail(weights, statistic, 30) == pytest.approx(
            np.mean(ratios > statistic), rel=0.06
        )


@pytest.mark.parametrize("df", [3, 300, 1e12])
def test_the_saddlepoint_holds_far_into_both_tails_in_numpy_and_in_jax(df, x64):
    statistics, weights = np.geomspace(1e-6, 1e3, 40), np.ones((40, 6))
    exact = stats.f.sf(statistics / 6, 6, df)
    np.testing.assert_allclose(mixture_tail(weights, statistics, df), exact, rtol=0.1)
    weights = weights / (1 + np.arange(6.0) ** 8)
    in_jax = jax.jit(mixture_tail)(weights, statistics, df)
    np.testing.assert_allclose(mixture_tail(weights, statistics, df), in_jax, rtol=1e-6)


def test_anova_is_the_f_test_for_linear_models():
    small, large = jg.gam("y ~ 1", DATA), jg.gam("y ~ b", DATA)
    expected = stats.linregress(DATA["b"], DATA["y"]).pvalue
    assert jg.anova(small, large)["p_value"].iloc[1] == pytest.approx(expected)
    assert large.p_values["b"] == pytest.approx(expected)
    with pytest.raises(ValueError, match="same response"):
        jg.anova(small, jg.gam("a ~ b", DATA))


def test_concurvity_is_the_weighted_r_squared_on_the_other_terms():
    data = oracle.two_covariates("poisson")
    fit = jg.gam('y ~ s(a, k="all") + s(b, k="all")', data, family="poisson")
    root = np.sqrt(fit.fitted)
    for name, other, term in zip("ab", "ba", fit.predict(data, "terms").T, strict=True):
        columns = root[:, None] * oracle.incidence(data[other])[0]
        left = np.linalg.lstsq(columns, root * term)[1][0]
        total = np.sum(fit.fitted * (term - np.average(term, weights=fit.fitted)) ** 2)
        assert fit.concurvity()[f"s({name})"] == pytest.approx(1 - left / total, abs=1e-5)


def test_quantile_residuals_and_prediction_intervals_for_counts():
    data = oracle.two_covariates("poisson")
    fit = jg.gam("y ~ s(a) + s(b)", data, family="poisson")
    assert stats.kstest(fit.residuals("quantile"), "norm").pvalue > 0.05
    band = fit.interval(data, kind="prediction")
    assert np.mean((band.lower <= data["y"]) & (data["y"] <= band.upper)) >= 0.95 and np.all(
        band.upper % 1 == 0
    )
    assert len(fit.check().axes) == 4


def test_plots_and_summaries_keep_names_literal():
    name, groups = "cost $<b>_é $", np.array(["u", "v"])[np.arange(240) % 2]
    fit = jg.gam(
        f"y ~ s(`{name}`) + g + s(b, by=g) + g:a", DATA | {name: DATA["a"] ** 3, "g": groups}
    )
    figure = fit.plot()
    figure.canvas.draw()
    (ax,) = (one for one in figure.axes if one.get_xlabel() == name)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), fit.effect(f"s({name})").estimate)
    assert name in str(fit.summary()) and "<b>" not in fit.summary()._repr_html_()
