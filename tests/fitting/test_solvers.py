"""Both solvers, and each way to choose smoothness, against dense algebra."""

import numpy as np
import pytest

import jaxgam as jg
from tests import oracle


@pytest.mark.parametrize("solver", ["direct", "backfit"])
@pytest.mark.parametrize("correlation", [0.3, 0.95])
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_solves_the_reports_equations(family, correlation, solver):
    data = oracle.two_covariates(family, correlation)
    formula = 'y ~ s(a, k="all", lam=0.4) + s(b, k="all", lam=2)'
    fit = jg.gam(formula, data, family=family, solver=solver)
    expected = oracle.penalized_fit([data["a"], data["b"]], [0.4, 2], data["y"], family)
    np.testing.assert_allclose(fit.eta, expected[0], atol=1e-6)
    trace = np.trace(oracle.smoother_matrix(data["a"], 0.4, expected[2]))
    assert fit.df["s(a)"] == pytest.approx(trace - 1, abs=1e-5)


def test_the_state_space_smoother_backfits_to_the_same_answer():
    data = oracle.two_covariates("poisson", 0.95, n=500, digits=2)
    fit = jg.gam('y ~ s(a, k="all", lam=0.4) + s(b, k="all", df=3)', data, family="poisson")
    lams = list(fit.lam.values())
    expected = oracle.penalized_fit([data["a"], data["b"]], lams, data["y"], "poisson")
    np.testing.assert_allclose(fit.eta, expected[0], atol=1e-6)
    np.testing.assert_allclose(fit.predict(data, "link"), fit.eta, atol=1e-9)
    assert np.trace(oracle.smoother_matrix(data["b"], lams[1], expected[2])) == pytest.approx(4)


@pytest.mark.parametrize("method", ["reml", "gcv", "ocv"])
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_the_chosen_lam_minimises_the_exact_criterion(family, method):
    data = oracle.two_covariates(family)
    fit = jg.gam('y ~ s(a, k="all") + s(b, k="all")', data, family=family, method=method)
    lams = np.array(list(fit.lam.values()))

    def value(shift):
        return oracle.criterion(
            method, [data["a"], data["b"]], lams * np.exp(shift), data["y"], family
        )

    for step in 0.02 * np.eye(2):
        up, down, here = value(step), value(-step), value(0)
        assert up + down > 2 * here
        assert abs(0.01 * (up - down) / (up + down - 2 * here)) < 1e-3  # Newton's step in log lam


def test_local_gcv_minimises_each_partial_residuals_gcv():
    data = oracle.two_covariates("gaussian")
    fit = jg.gam('y ~ s(a, k="all") + s(b, k="all")', data, method="local-gcv")
    for name, term in zip("ab", fit.predict(data, "terms").T, strict=True):
        partial = data["y"] - fit.fitted + term

        def gcv(lam, name=name, partial=partial):
            matrix = oracle.smoother_matrix(data[name], lam)
            return np.sum((partial - matrix @ partial) ** 2) / (240 - np.trace(matrix)) ** 2

        assert np.argmin([gcv(fit.lam[f"s({name})"] * ratio) for ratio in (0.9, 1, 1.1)]) == 1


def test_the_solver_does_not_change_the_chosen_smoothness():
    data = oracle.two_covariates("binomial")
    formula = 'y ~ s(a, k="all") + s(b, k="all")'
    direct, backfit = (
        jg.gam(formula, data, family="binomial", solver=s) for s in ("direct", "backfit")
    )
    assert backfit.lam == direct.lam
    np.testing.assert_allclose(backfit.eta, direct.eta, atol=1e-6)


def test_select_shrinks_a_useless_term_to_zero():
    data = oracle.two_covariates("gaussian")
    data["noise"] = np.random.default_rng(3).random(240)
    fit = jg.gam("y ~ s(a) + s(b) + s(noise)", data, select=True)
    assert fit.df["s(noise)"] < 0.01
    assert fit.df["s(a)"] > 4


def test_a_fit_that_stops_early_says_so():
    data = oracle.two_covariates("binomial")
    with pytest.warns(jg.FitWarning, match="did not converge"):
        fit = jg.gam('y ~ s(a, k="all") + s(b, k="all")', data, family="binomial", max_iter=2)
    assert (fit.converged, fit.status, fit.n_iter) == (False, jg.Status.MAX_ITERATIONS, 2)
