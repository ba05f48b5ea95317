"""Many rows, many terms, few knots, and what gets compiled."""

import jax
import numpy as np
import pytest

import jaxgam as jg
from experiments import datasets, simulate
from jaxgam.runtime import sizes


def test_the_large_paths_give_the_small_paths_answer(monkeypatch):
    data = simulate.additive(50_000, 3, 0)[0]
    data |= {"z": data["x0"] ** 2 + data["x1"], "g": np.arange(50_000) % 3}
    formula = simulate.smooths(3, ", k=20") + " + z + C(g)"
    monkeypatch.setattr(sizes, "DENSE_CELLS", 0)
    binned = jg.gam(formula, data, family="binomial")
    monkeypatch.setattr(sizes, "BINNED_ROWS", 10**9)
    tabled = jg.gam(formula, data, family="binomial")
    monkeypatch.setattr(sizes, "DENSE_ROWS", 10**9)
    dense = jg.gam(formula, data, family="binomial")
    np.testing.assert_allclose(tabled.eta, dense.eta, atol=1e-6)
    np.testing.assert_allclose(binned.eta, dense.eta, atol=2e-4)


@pytest.mark.parametrize(("n", "terms"), [(2_000, 4), (100_000, 8)])
def test_float32_agrees_with_float64(n, terms):
    data = simulate.additive(n, terms, 0)[0]
    fits = [
        jg.gam(simulate.smooths(terms), data, family="binomial", dtype=d)
        for d in ("float32", "float64")
    ]
    assert fits[0].eta.dtype == np.float64
    np.testing.assert_allclose(fits[0].eta, fits[1].eta, atol=1e-3)


def test_folds_new_lams_responses_and_names_compile_nothing(compilations):
    data = simulate.additive(500, 2, 0, "poisson")[0]
    for formula in ("y ~ s(x0) + s(x1)", "y ~ s(x0, lam=1) + s(x1, lam=1)"):
        jg.gam(formula, data, family="poisson")
    compilations.clear()
    for fold in range(5):
        kept = np.arange(500) % 5 != fold
        jg.gam("y ~ s(x0) + s(x1)", {k: v[kept] for k, v in data.items()}, family="poisson")
    jg.gam("y ~ s(x0, lam=0.1) + s(x1, lam=30)", data, family="poisson")
    renamed = dict(zip("abc", simulate.additive(470, 2, 1, "poisson")[0].values(), strict=True))
    jg.gam("c ~ s(a) + s(b)", renamed, family="poisson")
    assert compilations == []


def test_the_program_does_not_grow_with_the_number_of_terms():

    def length(terms):
        data = simulate.additive(300, terms, 0)[0]
        design = jg.design(simulate.smooths(terms, ", df=4"), data, solver="backfit")
        fit = jax.jit(lambda design, y: jg.core.local_scoring(design, y, "binomial").eta)
        return fit.lower(design, data["y"]).as_text().count("\n")

    assert length(57) < 1.05 * length(4)


def test_default_knots_grow_and_given_ones_warn():
    rng = np.random.default_rng(0)
    x = rng.random(500)
    data = {"x": x, "y": np.sin(70 * x) + 0.2 * rng.standard_normal(500)}
    fit = jg.gam("y ~ s(x)", data)
    assert np.std(fit.fitted - np.sin(70 * x)) < 0.09
    np.testing.assert_allclose(
        jg.gam(f"y ~ s(x, lam={fit.lam['s(x)']})", data).eta, fit.eta, atol=1e-6
    )
    with pytest.warns(jg.FitWarning, match=r"k=20 limits s\(x\)"):
        jg.gam("y ~ s(x, k=20)", data)


def test_too_many_coefficients_for_joint_reml_are_smoothed_a_term_at_a_time(monkeypatch):
    data = simulate.additive(500, 3, 0, "gaussian")[0]
    joint = jg.gam(simulate.smooths(3), data)
    monkeypatch.setattr("jaxgam.estimation.plans.JOINT_SIZE", 10)
    local = jg.gam(simulate.smooths(3), data)
    assert 0 < np.std(local.eta - joint.eta) < 0.01


@pytest.mark.parametrize(
    ("read", "formula", "family", "deviance"),
    [
        (
            datasets.heart,
            "chd ~ famhist + "
            + " + ".join(f"s({v}, df=4)" for v in ("sbp", "tobacco", "ldl", "obesity", "age")),
            "binomial",
            456.4389,
        ),
        (
            datasets.haberman,
            "survived ~ s(age, df=4) + s(year, df=4) + s(nodes, df=4)",
            "binomial",
            299.0835,
        ),
        (datasets.wage, "wage ~ s(year, df=4) + s(age, df=5) + education", "gaussian", 3689771.8),
        (
            datasets.physicians,
            "y ~ cigarettes + years.smok + offset(log(Time))",
            "poisson",
            51.47087,
        ),
        (datasets.physicians, "y ~ dose + duration + offset(log(Time))", "poisson", 71.21102),
        (datasets.physicians, "y ~ 1 + offset(log(Time))", "poisson", 445.099),
    ],
)
def test_reference_deviances(data_folder, read, formula, family, deviance):
    assert jg.gam(formula, read(data_folder), family=family).deviance == pytest.approx(
        deviance, rel=5e-4
    )


def test_spam_stops_in_good_time_with_finite_predictions(data_folder):
    data = datasets.spam(data_folder)
    terms = " + ".join(f"s(log(`{name}` + 0.1), df=4)" for name in data.columns[1:-1])
    with pytest.warns(jg.FitWarning, match="separate"):
        fit = jg.gam(f"spam ~ {terms}", data[data.test == 0], family="binomial")
    predicted = fit.predict(data[data.test == 1])
    assert fit.converged and fit.n_iter < 60 and np.isfinite(predicted).all()
    assert np.mean((predicted > 0.5) != data.spam[data.test == 1]) <= 0.056
