"""The core under the caller's own jit, vmap and grad."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgam as jg
from jaxgam import core
from tests import oracle

pytestmark = pytest.mark.usefixtures("x64")
EXACT = '~ s(a, k="all") + s(b, k="all")'


@pytest.mark.parametrize("modified", [False, True])
def test_two_smoothers_match_the_closed_form(modified):
    """Equation (12) of the report's appendix."""
    data = oracle.two_covariates("gaussian", 0.8)
    identity, y = np.eye(240), data["y"] - data["y"].mean()
    first, second = (
        (identity - 1 / 240) @ oracle.smoother_matrix(data[v], lam)
        for v, lam in (("a", 0.5), ("b", 2))
    )
    expected = [
        y - np.linalg.solve(identity - s @ t, y - s @ y)
        for s, t in ((first, second), (second, first))
    ]
    design = jg.design(EXACT, data, solver="backfit")
    state = core.backfit(design, data["y"], [0.5, 2.0], modified=modified)
    np.testing.assert_allclose(design.terms(state.coef).T, expected, atol=1e-6)


@pytest.mark.parametrize("solver", ["direct", "backfit"])
def test_a_batch_equals_separate_fits(solver):
    data = oracle.two_covariates("poisson")
    design, rng = jg.design(EXACT, data, solver=solver), np.random.default_rng(0)
    lams, counts = np.exp(rng.normal(size=(4, 2))), rng.poisson(1.0, (4, 240))
    counts[3] = 0  # this member fails, and the others do not notice
    batch = jax.jit(
        jax.vmap(lambda lam, w: core.local_scoring(design, data["y"], "poisson", lam, w))
    )(lams, counts)
    assert list(batch.status) == [0, 0, 0, core.Status.NOT_FINITE]
    for lam, count, eta in zip(lams[:3], counts, batch.eta, strict=False):
        rows = np.repeat(np.arange(240), count)
        expected = oracle.penalized_fit(
            [data["a"][rows], data["b"][rows]], lam, data["y"][rows], "poisson"
        )
        np.testing.assert_allclose(eta[rows], expected[0], atol=1e-6)


@pytest.mark.parametrize("solver", ["direct", "backfit"])
def test_gradients_match_finite_differences(solver):
    data = oracle.two_covariates("gaussian")
    design, a = jg.design("~ s(a) + s(b)", data, solver=solver), data["a"]

    def loss(v):
        def loglik(y, eta, log_scale):  # v[4] is a fixed parameter, and log_scale a fitted one
            r = (y - eta) * jnp.exp(-log_scale)
            return -jnp.sqrt(v[4] + r**2) - log_scale

        family = jg.Family(loglik, params={"log_scale": 0.0})
        state = core.local_scoring(
            design, data["y"] + v[2] * a**2, family, jnp.exp(v[:2]), jnp.exp(v[3] * a)
        )
        return jnp.mean(jnp.sin(state.eta + a)) + state.deviance / 100

    at, steps = np.array([0.0, 1.0, 0.1, 0.2, 4.0]), 1e-3 * np.eye(5)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(loss)))(
        at + np.vstack([0 * at, steps, -steps])
    )
    np.testing.assert_allclose(slopes[0], (values[1:6] - values[6:]) / 2e-3, atol=1e-5)


@pytest.mark.usefixtures("x64")
def test_a_gradient_passes_through_loess_and_a_shape():
    data = oracle.two_covariates("gaussian")
    design, direction = jg.design("~ lo(a) + s(b, shape='convex')", data), np.cos(data["a"])

    def loss(y):
        return jnp.sum(core.local_scoring(design, y, "gaussian", jnp.array([0.4, 0.1])).eta ** 3)

    ahead, behind = (loss(data["y"] + step * direction) for step in (1e-4, -1e-4))
    assert float(jax.grad(loss)(data["y"]) @ direction) == pytest.approx(
        float(ahead - behind) / 2e-4, rel=1e-4
    )


def test_reml_under_vmap_equals_gam():
    sets = [oracle.two_covariates("poisson", seed=seed) for seed in (0, 1)]
    design = jg.design("~ s(a) + s(b, df=3)", sets[0])
    ys = np.stack([sets[0]["y"], np.minimum(sets[0]["y"], sets[1]["y"] + 1)])
    batch = jax.vmap(lambda y: core.local_scoring(design, y, "poisson"))(ys)
    for y, eta in zip(ys, batch.eta, strict=True):
        fit = jg.gam("y ~ s(a) + s(b, df=3)", {**sets[0], "y": y}, family="poisson")
        np.testing.assert_allclose(eta, fit.eta, atol=1e-5)


@pytest.mark.parametrize("solver", ["direct", "backfit"])
def test_lowers_for_accelerators_with_no_host_callback(solver):
    data = oracle.two_covariates("binomial")
    design = jg.design("~ s(a) + s(b)", data, solver=solver)

    def both(y):
        return core.local_scoring(design, y, "binomial").eta, core.smooth_spline(
            data["a"], y
        ).fitted

    with jax.enable_x64(False):
        exported = jax.export.export(jax.jit(both), platforms=["cuda", "tpu"])(
            data["y"].astype("float32")
        )
    assert exported.platforms == ("cuda", "tpu")
    assert exported.out_avals[0].dtype == np.float32
    assert not re.search(r"custom_call @\w*callback", exported.mlir_module())


def test_wrong_shapes_are_refused():
    data = oracle.two_covariates("gaussian")
    design = jg.design("~ s(a) + s(b)", data)
    with pytest.raises(ValueError, match=r"needs \(2,\)"):
        core.local_scoring(design, data["y"], "gaussian", [1.0])
    with pytest.raises(ValueError, match="240 rows"):
        core.local_scoring(design, data["y"][1:], "gaussian", [1.0, 1.0])


def test_successes_and_failures_are_proportions_with_trials():
    rng = np.random.default_rng(0)
    design, trials = jg.design("~ s(x, k=6)", {"x": rng.random(60)}), rng.integers(0, 9, 60)
    wins = rng.binomial(trials, 0.4)
    counts = core.local_scoring(design, 1.0 * np.c_[wins, trials - wins], "binomial", 0.1)
    shares = core.local_scoring(design, wins / np.maximum(trials, 1), "binomial", 0.1, trials)
    np.testing.assert_allclose(counts.eta, shares.eta)
    with pytest.raises(ValueError, match="poisson family takes one column"):
        core.local_scoring(design, np.ones((60, 2)), "poisson")
    with pytest.raises(ValueError, match="a formula for each"):
        core.local_scoring(design, np.ones(60), "gaussian_location_scale")


@pytest.mark.parametrize("term", ["s(scaled)", "s(I(w * x))", "s(x, lam=w)"])
def test_a_design_refuses_what_is_traced(term):
    def build(w):
        data = {"x": np.arange(9.0), "scaled": w * np.arange(9.0)}
        return jg.design(f"~ {term}", data, context={"w": w})

    with pytest.raises(TypeError, match=r"concrete columns.*smooth_spline"):
        jax.eval_shape(build, 1.0)
