"""Every way to reach a number gives the same number, however the model was written down."""

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import optimize, stats

import jaxgam as jg
from jaxgam.estimation.layout import lay_out, padded_inputs
from jaxgam.fitting.inputs import Start
from jaxgam.inference import spectrum, term_tests
from jaxgam.inference.covariance import covariance
from jaxgam.inference.equations import equations
from tests.reference import summaries

SEEDS = [0, 7, 14, 20, 24, 25, 29, 37, 54]  # every kind of smooth, in several families


def same(ours, theirs, tolerance=1e-3):
    """Two dicts by label; an interaction may name its variables in either order."""
    ours, theirs = (
        {frozenset(label.split(":")): value for label, value in one.items()}
        for one in (ours, theirs)
    )
    assert ours == pytest.approx(theirs, rel=tolerance, abs=1e-12, nan_ok=True)


def logs(p_values):
    return {label: np.log(max(p, 1e-30) / 10) for label, p in p_values.items()}


@pytest.mark.parametrize("seed", SEEDS)
def test_the_order_of_terms_rows_and_levels_changes_no_test_or_prediction(seed):
    case, rng = summaries.generated(seed), np.random.default_rng(seed)
    fit, data = summaries.fit(case), case.data
    terms = case.formula.split(" ~ ")[1].split(" + ")
    others = [
        case._replace(formula="y ~ " + " + ".join(terms[::-1])),
        case._replace(data=data.iloc[rng.permutation(len(data))]),
        case._replace(data=data.assign(g=pd.Categorical(data["g"], ["l02", "l00", "l01"]))),
    ]
    for changed in others:
        other = summaries.fit(changed)
        np.testing.assert_allclose(other.predict(data), fit.fitted, rtol=1e-4, atol=1e-5)
        np.testing.assert_allclose(other.interval(data).se, fit.interval(data).se, rtol=1e-3)
        assert other.aic == pytest.approx(fit.aic, abs=0.01, nan_ok=True)
        same(other.edf, fit.edf)
        # Beside an interaction with g, a main effect is the effect at g's first level.
        at_first_level = {"x", "h"} if changed is others[-1] and "g *" in case.formula else set()
        found, expected = (
            {label: p for label, p in one.p_values.items() if label not in at_first_level}
            for one in (other, fit)
        )
        same(logs(found), logs(expected))


@pytest.mark.parametrize("seed", SEEDS)
def test_coefficients_effects_tests_plots_and_files_agree(seed, tmp_path):
    fit = summaries.fit(summaries.generated(seed))
    names, effect = ["g[T.l01]", "g[T.l02]"], fit.effect("g")
    np.testing.assert_allclose(effect.estimate, [0, *(fit.coef[name] for name in names)])
    np.testing.assert_allclose(effect.se, [0, *(fit.se[name] for name in names)])
    assert fit.effect("x", [0.0], derivative=1).estimate[0] == pytest.approx(fit.coef["x"])
    assert fit.p_values["x"] == pytest.approx(fit.summary().coefficients.loc["x", "p"], rel=1e-6)
    figure = fit.plot("g")
    np.testing.assert_allclose(figure.axes[0].lines[0].get_ydata(), effect.estimate)
    pyplot.close(figure)
    fit.save(tmp_path / "fit")
    assert str(jg.load(tmp_path / "fit").summary()) == str(fit.summary())


@pytest.mark.parametrize("seed", [0, 24])
def test_a_member_of_a_batch_reports_what_its_own_fit_does(seed):
    case = summaries.generated(seed)
    fit, responses = summaries.fit(case), case.data[["x", "y"]].assign(x=case.data["u"] + 1e-3)
    responses["x"] += np.random.default_rng(0).normal(size=len(responses))
    many = jg.gam_many(case.formula[2:], case.data, responses=responses, weights="w")
    for name in ("coef", "se", "edf"):
        same(getattr(many["y"], name), getattr(fit, name))
    same(logs({label: p[1] for label, p in many.p_values.items()}), logs(fit.p_values))


def test_the_covariance_and_tests_run_under_vmap(x64):
    rng = np.random.default_rng(0)
    x = rng.random(200)
    fits = [
        jg.gam("y ~ s(x, k=20)", {"x": x, "y": rng.normal(size * np.sin(6 * x))})
        for size in (0.3, 1)
    ]
    study = fits[0]._analysis.study
    layout = lay_out(study.model, study.rows.table, "direct", study.family)
    design, own = layout.design, np.flatnonzero(layout.design.free)[1:]

    def arguments(fit):
        found = fit._analysis.solution
        start = Start(np.zeros(design.free.size), found.theta, found.lam)
        return padded_inputs(fit._analysis.study, layout, found.lam, start), found.eta

    def member(inputs, eta):
        lam = inputs.lam * design.lam_unit
        sums = equations(design, study.family, inputs, eta)
        whole = covariance(design, study.family, sums, lam, np.zeros((0, design.free.size)))
        rows = np.eye(design.free.size)[own]
        term = spectrum.marginal(whole, rows, rows.any(axis=0))
        penalties = lam[:, None] * design.penalty
        penalty = penalties.sum(0)[own]
        found = spectrum.spectrum(term, penalty, penalty == 0)
        shrinkage = spectrum.shrinkage_at(found, spectrum.tested_multiples(found, True))
        fit = term_tests.FitContext(penalties, whole.scale, whole.reference_df, None, None)
        statistics = spectrum.statistics(found, shrinkage)
        tests = term_tests.smooth_test(fit, term, found, shrinkage, statistics)
        return whole.df_residual, tests.p_value[0]

    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *map(arguments, fits))
    df_residual, p = jax.jit(jax.vmap(member))(*stacked)
    np.testing.assert_allclose(df_residual, [fit.df_residual for fit in fits])
    np.testing.assert_allclose(p, [fit.p_values["s(x)"] for fit in fits], rtol=1e-4)


def test_the_errors_of_parameters_are_the_inverse_hessians():
    rng = np.random.default_rng(0)
    x = rng.random(400)
    y = rng.gumbel(1 + x, 0.5)

    def loglik(y, eta, log_scale):
        z = (y - eta) * jax.numpy.exp(-log_scale)
        return -z - jax.numpy.exp(-z) - log_scale

    fit = jg.gam("y ~ x", {"x": x, "y": y}, family=jg.Family(loglik, params={"log_scale": 0.0}))

    def loss(v):
        return -stats.gumbel_r.logpdf(y, v[0] + v[1] * x, np.exp(v[2])).sum()

    best = np.array([*fit.coef.values(), fit.params["log_scale"]])
    hessian = optimize.approx_fprime(best, lambda v: optimize.approx_fprime(v, loss, 1e-5), 1e-5)
    errors = [*fit.se.values(), fit.params_se["log_scale"]]
    np.testing.assert_allclose(errors, np.sqrt(np.diag(np.linalg.inv(hessian))), rtol=2e-3)
    assert fit.summary().params.loc["log_scale", "se"] == errors[2]
    assert "explained" not in str(fit.summary())


def test_the_error_of_theta_is_on_its_own_scale():
    rng = np.random.default_rng(0)
    y = rng.negative_binomial(2, 0.4, 400)
    fit = jg.gam("y ~ 1", {"y": y}, family="negative_binomial")
    theta, step = fit.params["theta"], 1e-3
    thetas = theta + step * np.array([[-1], [0], [1]])
    logliks = stats.nbinom.logpmf(y, thetas, thetas / (thetas + y.mean())).sum(axis=1)
    assert fit.params_se["theta"] == pytest.approx(
        step / np.sqrt(-np.diff(logliks, 2)[0]), rel=0.02
    )
