"""Default knots follow a curve, and do not follow dependent noise."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import jaxgam as jg

ROWS = 2000
TIME = np.arange(ROWS) / ROWS


def series(rho, seed=0):
    noise = np.random.default_rng(seed).standard_normal(ROWS)
    return lfilter([np.sqrt(1 - rho**2)], [1, -rho], noise)


def dependent_fit(formula, data, along, **options):
    with pytest.warns(jg.FitWarning, match=f"dependent along {along!r}.*cluster=") as caught:
        fit = jg.gam(formula, data, **options)
    assert len(caught) == 1 and "dependent along" in str(fit.summary())
    return fit


@pytest.mark.parametrize("rho", [0.5, 0.9])
@pytest.mark.parametrize("select", [False, True])
def test_a_trend_does_not_follow_autocorrelated_noise(rho, select):
    shuffled = pd.DataFrame({"t": TIME, "y": TIME + series(rho)}).sample(frac=1, random_state=0)
    assert dependent_fit("y ~ s(t)", shuffled, "t", select=select).edf["s(t)"] < 9


def test_nor_in_counts_nor_for_each_level():
    counts = np.random.default_rng(0).poisson(np.exp(2 + 0.5 * series(0.7)))
    fit = dependent_fit("y ~ s(t)", {"t": TIME, "y": counts}, "t", family="negative_binomial")
    assert fit.edf["s(t)"] < 9
    data = {"t": 2 * TIME % 1, "g": np.repeat(["a", "b"], ROWS // 2), "y": series(0.7)}
    assert max(dependent_fit("y ~ s(t, by=g)", data, "t").edf.values()) < 9


def test_a_wave_is_followed_through_dependent_noise():
    wave = 3 * np.sin(63 * TIME)
    fit = dependent_fit("y ~ s(t)", {"t": TIME, "y": wave + series(0.7)}, "t")
    assert np.std(fit.fitted - wave) < 0.45 and fit.edf["s(t)"] < 45


def test_a_given_k_is_kept_and_more_knots_are_not_asked_for():
    fit = dependent_fit("y ~ s(t, k=40)", {"t": TIME, "y": series(0.9)}, "t")
    assert fit.edf["s(t)"] > 25


@pytest.mark.parametrize("clusters", [40, 100])
def test_a_covariate_of_clusters_does_not_follow_their_noise(clusters):
    rng, group = np.random.default_rng(0), np.arange(ROWS) % clusters
    x = rng.random(clusters)[group]
    data = {"x": x, "g": group, "y": x + rng.normal(size=clusters)[group] + rng.normal(size=ROWS)}
    assert dependent_fit("y ~ s(x)", data, "x").edf["s(x)"] < 10
    assert jg.gam("y ~ s(x) + re(g)", data).edf["s(x)"] < 4  # the remedy ends the warning


@pytest.mark.parametrize(
    ("curve", "error"),
    [
        (lambda x: np.sin(200 * x), 0.09),
        (lambda x: 2 * np.exp(-(((x - 0.5) / 0.01) ** 2)), 0.08),
        (lambda x: 1.0 * (x > 0.5), 0.08),
    ],
)
def test_sharp_curves_are_followed_in_independent_noise(curve, error):
    rng = np.random.default_rng(0)
    x = rng.random(ROWS)
    fit = jg.gam("y ~ s(x)", {"x": x, "y": rng.normal(curve(x), 0.3)})
    assert np.std(fit.fitted - curve(x)) < error


def test_a_sharp_daily_cycle_is_not_taken_for_dependence():
    hours = np.arange(ROWS) * 0.37
    cycle = np.sin(2 * np.pi * hours / 2)  # twelve turns a day
    data = {"t": hours, "y": np.random.default_rng(0).normal(cycle, 0.3)}
    assert np.std(jg.gam("y ~ s(t, period=24)", data).fitted - cycle) < 0.07


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_rare_events_neither_grow_the_knots_nor_warn(family):
    rng = np.random.default_rng(0)
    x = rng.random(ROWS)
    events = 1 * (rng.random((ROWS, 20)) < 0.05 * np.exp(np.sin(5 * x))[:, None])
    for y in events.T:
        assert jg.gam("y ~ s(x, k=20)", {"x": x, "y": y}, family=family).edf["s(x)"] < 8
    assert not jg.gam_many("~ s(x)", {"x": x}, responses=events, family=family)._alone


def test_cairos_trend_has_about_mgcvs_df(data_folder):
    data = pd.read_csv(data_folder / "cairo.csv")
    fit = dependent_fit("temp ~ s(day.of.year) + s(time)", data, "time")
    assert fit.edf["s(time)"] == pytest.approx(7, abs=1.5)


def test_the_eggs_do_not_follow_their_clusters(data_folder):
    formula = (
        "count ~ s(lo, la, k=100, isotropic=True) + s(T.surf) + s(T.20) + s(sqrt(b.depth))"
        " + s(Sal20) + re(ship) + offset(log(vol))"
    )
    options = {"family": "negative_binomial", "select": True, "missing": "drop"}
    fit = dependent_fit(formula, pd.read_csv(data_folder / "med.csv"), "T.surf", **options)
    # mgcv has 7.2, 2.4 and −4.9.
    assert fit.edf["s(T.surf)"] < 10 and fit.edf["s(Sal20)"] < 4 and fit.eta.min() > -6


def test_dependence_is_seen_under_white_noise_in_a_short_series():
    rng, x = np.random.default_rng(6), np.arange(500) / 500
    latent = lfilter([0.3], [1, -0.8], rng.standard_normal(500))
    data = {"t": x, "y": rng.poisson(np.exp(2 + np.sin(6 * x) + latent))}
    assert dependent_fit("y ~ s(t)", data, "t", family="poisson").edf["s(t)"] < 10


def test_a_batch_warns_of_its_members_dependence():
    responses = np.column_stack([series(0.7), series(0)])
    with pytest.warns(jg.FitWarning, match="1 of 2 fits.*Number 0.*dependent along 't'"):
        jg.gam_many("~ s(t)", {"t": TIME}, responses=responses)
