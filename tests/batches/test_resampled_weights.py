"""The bootstrap resamples what the weights mean, and keeps a dispersion and a support."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxgam as jg

RNG = np.random.default_rng(0)
ROWS = pd.DataFrame({"x": RNG.integers(0, 4, 500), "side": RNG.integers(0, 2, 500)})
ROWS["y"] = RNG.poisson(np.exp(0.2 * ROWS["x"]) * RNG.gamma(3, 1 / 3, 500))
COUNTED = ROWS.value_counts().reset_index()


@pytest.mark.parametrize("kind", ["cases", "bayesian", "parametric"])
def test_counted_rows_have_the_errors_of_the_rows_that_they_count(kind):
    fit = jg.gam("y ~ x", COUNTED, family=jg.families.NegativeBinomial(3), weights="count")
    columns, mean = np.c_[np.ones(500), ROWS["x"]], fit.predict(ROWS)
    weights = mean / (1 + mean / 3)
    inverse = np.linalg.inv(columns.T * weights @ columns)
    # Resampled rows show the sample's own scores, and drawn responses those of the model.
    squares = weights if kind == "parametric" else ((ROWS["y"] - mean) * weights / mean) ** 2
    expected = np.sqrt(np.sum((columns @ inverse[1]) ** 2 * squares))
    assert fit.bootstrap(200, seed=0, kind=kind).se["x"] == pytest.approx(expected, rel=0.12)


def test_each_stratum_keeps_its_count_and_clusters_are_drawn_whole(tmp_path):
    fit = jg.gam("y ~ x", COUNTED, family="poisson", weights="count")
    boot = fit.bootstrap(3, seed=0, strata="side")
    totals = np.bincount(COUNTED["side"], boot.weights(1))
    np.testing.assert_allclose(totals, np.bincount(ROWS["side"]))
    boot.save(tmp_path / "boot")
    np.testing.assert_array_equal(jg.load(tmp_path / "boot").weights(1), boot.weights(1))
    by_line = fit.bootstrap(3, seed=0, cluster=np.arange(len(COUNTED))).weights(1)
    assert not np.any(by_line % COUNTED["count"])


def test_rates_are_resampled_with_their_exposures():
    exposure, x = RNG.integers(20, 60, 90), RNG.random(90)
    data = {"x": x, "y": RNG.poisson(exposure * np.exp(x)) / exposure}
    fit = jg.gam("y ~ x", data, family="poisson", weights=exposure)
    assert fit.bootstrap(300, seed=0).se["x"] == pytest.approx(fit.se["x"], rel=0.25)


def test_large_weights_that_count_nothing_are_warned_of():
    fit = jg.gam("y ~ x", COUNTED, family="poisson", weights=COUNTED["count"] + 0.5)
    with pytest.warns(jg.FitWarning, match="each line of the table as one observation"):
        fit.bootstrap(3, seed=0)


def test_a_scale_that_is_a_predictor_is_not_shrunk_by_resampled_levels():
    subject = np.arange(120) % 30
    data = {"id": subject, "y": RNG.normal(size=30)[subject] + RNG.normal(size=120)}
    fit = jg.gam("y ~ re(id)", data, family="gaussian_location_scale")
    replicates, name = fit.bootstrap(40, seed=0).coef["Intercept@1"], "Intercept@1"
    assert np.median(replicates) == pytest.approx(fit.coef[name], abs=0.5 * fit.se[name])


def test_replicates_with_new_levels_start_inside_a_bounded_support():
    family = jg.Family(
        lambda y, eta: 4 * jnp.log(y - eta) - (y - eta),
        sample=lambda key, eta: eta + jax.random.gamma(key, 5.0),
        start=lambda y: y.min() - 1,
    )
    site = np.arange(120) % 6
    data = {"site": site, "y": RNG.normal(0, 5, 6)[site] + RNG.gamma(5, size=120)}
    fit = jg.gam("y ~ re(site)", data, family=family)
    for kind in ("cases", "parametric"):
        assert fit.bootstrap(20, seed=0, kind=kind).converged.all()
