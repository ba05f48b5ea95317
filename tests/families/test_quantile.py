"""Quantile fits against the true quantiles of simulated data, and against a linear program."""

import numpy as np
import pytest
from scipy import optimize, stats

import jaxgam as jg
from jaxgam.families import Quantile

ROWS = 500  # of nearly every fit, so that they share a compiled program
SMOOTH = "y ~ s(x, k=20)"
GRID = (np.arange(90) + 0.5) / 90

NOISES = {
    "normal": lambda x: stats.norm(x),
    "t": lambda x: stats.t(3, x),
    "lognormal": lambda x: stats.lognorm(2, scale=np.exp(x)),
    "exponential": lambda x: stats.expon(x),
    "uniform": lambda x: stats.uniform(x),
    "curve": lambda x: stats.norm(np.sin(6 * x), 0.5),
    "growing": lambda x: stats.norm(np.sin(6 * x), 0.2 + x),
}


def draw(noise, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.random(ROWS)
    return x, NOISES[noise](x).rvs(random_state=rng)


def draw_with_zeros(chance, seed=0):
    """y is 0 with ``chance(x)``, and otherwise exponential with mean 1 + 3x."""
    rng = np.random.default_rng(seed)
    x = rng.random(ROWS)
    return x, rng.exponential(1 + 3 * x) * (rng.random(ROWS) > chance(x))


def quantile_with_zeros(chance, level):
    return (1 + 3 * GRID) * np.maximum(np.log((1 - chance(GRID)) / (1 - level)), 0)


def fit(x, y, level, **options):
    return jg.gam(SMOOTH, {"x": x, "y": y}, family=Quantile(level), **options)


def mean_curve(samples, level):
    return np.mean([fit(x, y, level).predict({"x": GRID}) for x, y in samples], axis=0)


def sampling_error(level, rows=ROWS):
    return np.sqrt(level * (1 - level) / rows)


@pytest.mark.parametrize("level", [0.01, 0.1, 0.5, 0.99])
@pytest.mark.parametrize("noise", NOISES)
def test_new_rows_fall_below_at_the_stated_rate(noise, level):
    fits = [fit(*draw(noise, seed), level) for seed in range(12)]
    below = np.mean([NOISES[noise](GRID).cdf(one.predict({"x": GRID})) for one in fits], axis=0)
    assert below.mean() == pytest.approx(level, abs=sampling_error(level))
    thirds = below.reshape(3, -1).mean(axis=1)
    np.testing.assert_allclose(thirds, level, atol=1.5 * sampling_error(level, ROWS / 3))
    if noise not in ("curve", "growing"):
        assert np.median([one.df["s(x)"] for one in fits]) < 1.5


@pytest.mark.parametrize("level", [0.01, 0.5, 0.95])
def test_bands_cover_the_true_quantile(level):
    truth = NOISES["curve"](GRID).ppf(level)
    bands = [fit(*draw("curve", seed), level).interval({"x": GRID}) for seed in range(20)]
    assert 0.9 < np.mean([(one.lower < truth) & (truth < one.upper) for one in bands]) < 0.995


@pytest.mark.parametrize("level", [0.05, 0.5, 0.9])
def test_a_weighted_line_through_skewed_data_is_near_the_linear_programs(level):
    x, y = draw("lognormal")
    weights = np.random.default_rng(1).uniform(0.5, 2, ROWS)
    columns = weights * np.stack([x**0, x])
    totals = (1 - level) * columns.sum(axis=1)
    exact = -optimize.linprog(
        -weights * y, A_eq=columns, b_eq=totals, bounds=(0, 1)
    ).eqlin.marginals
    line = fit(x, y, level, weights=weights).interval({"x": GRID})
    assert np.all(np.abs(line.estimate - exact[0] - exact[1] * GRID) < 1.5 * line.se)


@pytest.mark.parametrize("level", [0.8, 0.95])
def test_a_level_above_many_zeros_follows_the_rest(level):
    curve = mean_curve((draw_with_zeros(lambda x: 0.7, seed) for seed in range(12)), level)
    np.testing.assert_allclose(
        curve, quantile_with_zeros(lambda x: 0.7, level), rtol=0.15, atol=0.2
    )


@pytest.mark.parametrize("level", [0.01, 0.3, 0.5])
def test_a_level_among_many_zeros_is_zero(level):
    np.testing.assert_allclose(fit(*draw_with_zeros(lambda x: 0.7), level).fitted, 0, atol=0.01)


def test_zeros_in_part_of_the_range_do_not_bias_the_rest():
    def chance(x):
        return np.clip(1.4 - 2 * x, 0, 0.95)

    curve = mean_curve((draw_with_zeros(chance, seed) for seed in range(12)), 0.6)
    truth = quantile_with_zeros(chance, 0.6)
    np.testing.assert_allclose(curve[GRID < 0.2], 0, atol=0.1)
    np.testing.assert_allclose(curve[GRID > 0.8], truth[GRID > 0.8], rtol=0.1)


@pytest.mark.parametrize("level", [0.1, 0.5, 0.9])
def test_counts_are_fitted_within_a_step_of_their_quantile(level):
    rng = np.random.default_rng(0)
    x = rng.random(ROWS)
    curve = mean_curve(((x, rng.poisson(1 + 6 * x)) for _ in range(5)), level)
    assert np.abs(curve - stats.poisson(1 + 6 * GRID).ppf(level)).max() < 1


@pytest.mark.parametrize(("intercept", "slope"), [(0, 0), (5, 0), (1, 2)])
def test_a_response_without_noise_is_fitted_exactly(intercept, slope):
    x, _ = draw("normal")
    y = intercept + slope * x
    np.testing.assert_allclose(fit(x, y, 0.99).fitted, y, atol=1e-6)


def test_a_signal_far_above_the_noise_is_reached_from_a_flat_start():
    x, y = draw("normal")
    steep, gentle = fit(x, y + 1e4 * x, 0.01), fit(x, y, 0.01)
    np.testing.assert_allclose(steep.fitted - 1e4 * x, gentle.fitted, atol=0.05)


def test_one_wild_value_does_not_carry_off_an_extreme_level():
    x, y = draw("normal")
    y[0] = 1e9
    curve = fit(x, y, 0.998).predict({"x": GRID})
    np.testing.assert_allclose(curve, NOISES["normal"](GRID).ppf(0.998), atol=1.5)


@pytest.mark.parametrize("sample", [draw("lognormal"), draw_with_zeros(lambda x: 1 - x)])
def test_units_order_and_the_scale_of_the_weights_change_nothing(sample):
    (x, y), weights = sample, np.random.default_rng(1).uniform(0.5, 2, ROWS)
    expected = fit(x, y, 0.8, weights=weights).fitted
    for fitted in (
        fit(x, 1e9 * y, 0.8, weights=weights).fitted / 1e9,
        fit(x, 1e-9 * y, 0.8, weights=weights).fitted * 1e9,
        fit(x, y, 0.8, weights=1e4 * weights).fitted,
        fit(x[::-1], y[::-1], 0.8, weights=weights[::-1]).fitted[::-1],
        -fit(x, -y, 0.2, weights=weights).fitted,
    ):
        np.testing.assert_allclose(fitted, expected, atol=1e-5)


def test_single_precision_agrees_with_double():
    x, y = draw_with_zeros(lambda x: 0.7)
    expected = fit(x, y, 0.9).fitted
    np.testing.assert_allclose(fit(x, y, 0.9, dtype="float32").fitted, expected, atol=0.02)
