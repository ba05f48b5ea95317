"""Choosing between models: AIC, ``select=True``, and tests that respect a shape."""

import numpy as np
import pandas as pd
import pytest

import jaxgam as jg

RNG = np.random.default_rng(0)
X, Z = RNG.random((2, 200))


def test_aic_seldom_prefers_a_useless_random_effect_and_finds_a_real_one():
    rng, group = np.random.default_rng(0), np.arange(200) % 20

    def prefers(effects):
        data = {"x": X, "g": group, "y": rng.normal(np.sin(6 * X) + effects[group])}
        return jg.gam("y ~ s(x) + re(g)", data).aic < jg.gam("y ~ s(x)", data).aic - 0.01

    assert np.mean([prefers(np.zeros(20)) for _ in range(60)]) < 0.15
    assert np.mean([prefers(rng.normal(0, 0.7, 20)) for _ in range(10)]) > 0.8


def test_aic_adds_nothing_for_a_given_lam():
    fit = jg.gam("y ~ s(x, lam=0.01)", {"x": X, "y": np.random.default_rng(0).normal(X)})
    assert fit.aic == pytest.approx(2 * (200 - fit.df_residual + 1 - fit.loglik))


def test_select_removes_a_useless_term_and_keeps_a_real_one():
    rng = np.random.default_rng(0)
    useless = []
    for _ in range(10):
        data = {"x": X, "z": Z, "y": rng.normal(np.sin(6 * X), 0.5)}
        plain, selected = (jg.gam("y ~ s(x) + s(z)", data, select=one) for one in (False, True))
        assert selected.edf["s(x)"] == pytest.approx(plain.edf["s(x)"], abs=0.3)
        assert np.log(selected.p_values["s(x)"]) < 0.9 * np.log(plain.p_values["s(x)"])
        useless.append([one.edf["s(z)"] for one in (plain, selected)])
    kept, shrunk = np.transpose(useless)
    assert shrunk.mean() < 0.5 * kept.mean() and np.sum(shrunk < 1e-3) >= 2


def test_select_keeps_the_mackerels_surface(data_folder):
    formula = (
        "egg.count ~ s(lon, lat, k=100, isotropic=True) + s(sqrt(b.depth)) + s(c.dist)"
        " + s(salinity) + s(temp.surf) + s(temp.20m) + offset(log.net.area)"
    )
    data = pd.read_csv(data_folder / "mack.csv").rename(columns={"temp.20m": "deep"})
    formula = formula.replace("temp.20m", "deep")
    fit = jg.gam(formula, data, family="tweedie", select=True, missing="drop")
    assert fit.edf["s(lon, lat)"] == pytest.approx(39.0, abs=3)  # as mgcv has them
    assert fit.aic == pytest.approx(1802, abs=5)


def test_select_keeps_the_test_of_retinopathys_duration(data_folder):
    formula = "ret ~ s(dur, k=7) + s(gly, k=7) + s(bmi, k=7)"
    fit = jg.gam(formula, pd.read_csv(data_folder / "wesdr.csv"), family="binomial", select=True)
    assert fit.p_values["s(dur)"] < 0.002  # mgcv has 0.0002


@pytest.mark.parametrize(
    ("shape", "against"),
    [("increasing", -2 * X), ("decreasing", 2 * X), ("convex", -((X - 0.5) ** 2))],
)
def test_a_shape_finds_nothing_in_data_that_go_against_it(shape, against):
    noise = np.random.default_rng(0).normal(0, 0.02, 200)
    wrong, right = (
        jg.gam(f"y ~ s(x, shape={shape!r})", {"x": X, "y": sign * against + noise})
        for sign in (1, -1)
    )
    assert wrong.nonlinear_p_values["s(x)"] > 0.5 and right.p_values["s(x)"] < 1e-10
    assert shape == "convex" or wrong.p_values["s(x)"] > 0.99
