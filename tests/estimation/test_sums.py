"""What the loop leaves for the summary, against a pass over the rows and against dense algebra."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxgam as jg
from experiments import simulate
from jaxgam.runtime import programs, sizes

RNG = np.random.default_rng(0)
X, Z = RNG.random((2, 400))
ETA = np.sin(5 * X) + Z
DATA = {
    "x": X,
    "z": Z,
    "g": RNG.choice(list("abc"), 400),
    "w": RNG.uniform(0.5, 2, 400),
    "normal": RNG.normal(ETA),
    "flag": 1.0 * (RNG.random(400) < special.expit(ETA)),
    "count": RNG.negative_binomial(3, 3 / (3 + np.exp(ETA))),
    "size": RNG.gamma(3, np.exp(ETA) / 3),
    "grade": np.digitize(ETA + RNG.logistic(size=400), [0, 1.5]),
}


def from_the_rows(fit):
    """The same fit, without what the loop left."""
    analysis = fit._analysis
    solution = analysis.solution._replace(equations=None, term_sums=None)
    return jg.Fit(replace(analysis, solution=solution))


def assert_same_summaries(fit, other, rtol):
    first, second = fit.summary(), other.summary()
    for name in ("coefficients", "terms", "params"):
        tables = (
            getattr(one, name).drop(columns="lam", errors="ignore") for one in (first, second)
        )
        np.testing.assert_allclose(*tables, rtol=rtol, atol=rtol / 10)
    assert fit.aic == pytest.approx(other.aic, abs=100 * rtol)


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("normal ~ z + s(x) + s(z)", "gaussian"),
        ("flag ~ g + s(x, by=g, k=8)", "binomial"),
        ("count ~ s(x) + s(x, by=z, k=6) + re(g)", "negative_binomial"),
        ("size ~ te(x, z, k=4)", jg.families.Gamma(link="log")),
        ("grade ~ s(x) + g", "ordinal"),
        ("Surv(size, flag) ~ s(x) + g + s(z, df=3)", "cox"),
        (["normal ~ s(x)", "~ s(z, k=6)"], "gaussian_location_scale"),
    ],
)
def test_the_loops_sums_give_the_summary_that_the_rows_give(formula, family):
    fit = jg.gam(formula, DATA, family=family, weights="w")
    assert fit._analysis.solution.equations is not None
    assert_same_summaries(fit, from_the_rows(fit), 1e-7)


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("normal ~ z + s(x, df=5) + s(z, df=3)", "gaussian"),
        ("count ~ g + s(x, by=g, df=3) + te(x, z, k=4, lam=1)", "negative_binomial"),
        ("grade ~ s(x, df=4) + g", "ordinal"),
    ],
)
@pytest.mark.parametrize(("option", "rtol"), [("backfit", 1e-5), ("float32", 2e-3)])
def test_backfitting_and_float32_leave_their_sums_too(formula, family, option, rtol):
    options = {"solver" if option == "backfit" else "dtype": option}
    fit = jg.gam(formula, DATA, family=family, weights="w", **options)
    assert fit._analysis.solution.term_sums is not None
    assert_same_summaries(fit, from_the_rows(fit), rtol)


@pytest.mark.parametrize(("noise", "kept"), [(3.0, True), (0.1, False)])
def test_binned_sums_are_kept_unless_the_terms_nearly_repeat_each_other(noise, kept, monkeypatch):
    monkeypatch.setattr(sizes, "DENSE_CELLS", 0)
    data = simulate.additive(50_000, 2, 0)[0]
    data["x1"] = data["x0"] + noise * data["x1"]
    fit = jg.gam("y ~ s(x0, df=6) + s(x1, df=6)", data, family="binomial")
    assert (fit._analysis.solution.equations is not None) == kept
    for term in fit.edf:
        exact = from_the_rows(fit).effect(term).se
        np.testing.assert_allclose(fit.effect(term).se, exact, rtol=2e-3)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_repeated_rows_held_once_give_the_whole_matrixs_answer(family, monkeypatch):
    rng = np.random.default_rng(1)
    data = {"age": rng.integers(18, 60, 9000), "year": rng.integers(0, 12, 9000)}
    data["g"], data["w"] = rng.choice(list("abc"), 9000), rng.uniform(0.5, 2, 9000)
    data["y"] = rng.poisson(np.exp(np.sin(data["age"] / 8) + data["year"] / 12))
    formula = "y ~ s(age) + s(year) + g"
    tabled = jg.gam(formula, data, family=family, weights="w")
    monkeypatch.setattr(sizes, "DENSE_ROWS", 10**9)
    assert_same_summaries(tabled, jg.gam(formula, data, family=family, weights="w"), 1e-6)


@pytest.mark.parametrize("offset", [None, 3 * Z])
@pytest.mark.parametrize(
    ("response", "family"),
    [
        ("normal", "gaussian"),
        ("flag", "binomial"),
        ("flag", jg.families.Binomial(link="cloglog")),
        ("count", jg.families.NegativeBinomial(2.5)),
        ("size", jg.families.Gamma(link="log")),
        ("normal", jg.families.StudentT(4)),
        ("normal", "gaussian_location_scale"),
        ("count", "zero_inflated_poisson"),
        ("grade", "multinomial"),
        ("count", lambda y, eta: y * eta - jnp.exp(eta)),
    ],
)
def test_the_null_deviance_is_that_of_a_fitted_constant(response, family, offset):
    constant = jg.gam(f"{response} ~ 1", DATA, family=family, weights="w", offset=offset)
    assert constant.null_deviance == pytest.approx(constant.deviance, rel=1e-9)


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("I(5e4 + 1e3 * normal)", jg.families.Robust()),
        ("I(normal / 1e3)", jg.families.Quantile(0.8)),
        ("count", jg.families.Robust("poisson")),
        ("count", "zero_inflated_poisson"),
        ("I(5e4 + 1e3 * normal)", "gaussian_location_scale"),
    ],
)
def test_the_null_deviance_is_found_from_a_distant_fit(formula, family):
    curved, constant = (jg.gam(f"{formula} ~ {terms}", DATA, family=family) for terms in "x1")
    assert curved.null_deviance == pytest.approx(constant.deviance, rel=1e-6)


def test_a_fit_that_loses_knots_and_its_summary_compile_one_loop(monkeypatch):
    monkeypatch.setattr(programs, "_programs", {})
    rng, noise = np.random.default_rng(0), np.zeros(1000)
    for i in range(1, 1000):
        noise[i] = 0.9 * noise[i - 1] + rng.normal()
    with pytest.warns(jg.FitWarning, match="dependent"):
        fit = jg.gam("y ~ s(t)", {"t": np.arange(1000), "y": noise})
    assert "s(t)" in str(fit.summary()) and fit._analysis.study.model.size < 15
    names = sorted(one.function.__name__ for one in programs._programs)
    assert names == ["_known_deviance", "_mapped", "fit_with_equations"]
