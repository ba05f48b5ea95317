"""Quantile and robust fits with a few rows for each subject, against the truth that made them."""

import numpy as np
import pytest
from scipy import stats

import jaxgam as jg
from jaxgam.families import Quantile, Robust

SUBJECTS = 80
FORMULA = "y ~ s(x, k=10) + re(subject)"


def panel(seed, sd=1.0, noise=stats.norm, rows=5):
    """The table, and each row's location."""
    rng, subject = np.random.default_rng(seed), np.repeat(np.arange(SUBJECTS), rows)
    x = rng.random(len(subject))
    location = np.sin(6 * x) + sd * rng.normal(size=SUBJECTS)[subject]
    y = location + noise.rvs(size=len(x), random_state=rng)
    return {"x": x, "subject": subject, "y": y}, location


def subject_sd(fit):
    return fit.variance_components["re(subject)"]


@pytest.mark.parametrize(
    ("level", "sd", "noise"),
    [
        (0.95, 1, stats.norm),
        (0.5, 1, stats.norm),
        (0.9, 10, stats.norm),
        (0.1, 1, stats.expon),
        (0.9, 1, stats.t(3)),
    ],
)
def test_a_subjects_new_rows_fall_below_its_quantile_at_the_stated_rate(level, sd, noise):
    below, sds = [], []
    for seed in range(6):
        data, location = panel(seed, sd, noise)
        fit = jg.gam(FORMULA, data, family=Quantile(level))
        below.append(noise.cdf(fit.fitted - location).mean())
        sds.append(subject_sd(fit))
    assert np.mean(below) == pytest.approx(level, abs=1.5 * np.sqrt(level * (1 - level) / 400))
    np.testing.assert_allclose(sds, sd, rtol=0.3)


def test_subjects_that_do_not_differ_leave_the_quantile_where_it_was():
    data, location = panel(0, sd=0)
    fit = jg.gam(FORMULA, data, family=Quantile(0.9))
    assert subject_sd(fit) < 0.4 and fit.params == {}
    assert stats.norm.cdf(fit.fitted - location).mean() == pytest.approx(0.9, abs=0.03)


def test_a_saved_quantile_fit_keeps_its_bands(tmp_path):
    data, _ = panel(0)
    fit = jg.gam(FORMULA, data, family=Quantile(0.9))
    fit.save(tmp_path / "fit")
    np.testing.assert_allclose(jg.load(tmp_path / "fit").interval(data).se, fit.interval(data).se)


@pytest.mark.parametrize("sd", [1, 5])
def test_a_robust_fit_finds_the_errors_scale_and_rejects_no_subject(sd):
    ratios = []
    for seed in range(6):
        data, location = panel(seed, sd)
        fit = jg.gam(FORMULA, data, family=Robust(rho="bisquare"))
        assert np.abs(fit.fitted - location).max() < 2
        of_errors = stats.median_abs_deviation(data["y"] - location, scale="normal")
        ratios.append(fit.scale**0.5 / of_errors)
    assert np.mean(ratios) == pytest.approx(1, abs=0.08)  # the residuals alone give 0.85
