"""A fit keeps the user's functions as they were, whatever they close over."""

import copy
import pickle
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.scipy.stats import norm
from scipy import optimize, special, stats

import jaxgam as jg

RNG = np.random.default_rng(0)
X = RNG.random(120)
DATA = {"x": X, "y": X + RNG.standard_t(4, 120), "hit": 1.0 * (RNG.random(120) < 0.5 + 0.4 * X)}
NEW = {"x": np.array([0.2, 0.9])}

# What the functions below read: a global, an attribute, an array changed in place, and a key.
STATE = SimpleNamespace(df=3.0, floor=0.0, width=0.1, key=jax.random.key(0))
GAIN = np.ones(2)
SHIFT = 0.0


def loglik(y, eta):
    return -(STATE.df + 1) / 2 * jnp.log1p((y - eta) ** 2 / STATE.df)


def mean(eta):
    return jnp.sum(GAIN * eta) + SHIFT


def cdf(y, eta):
    return norm.cdf(y, eta + SHIFT, GAIN[0])


def sample(key, eta):
    return eta + jax.random.uniform(STATE.key) + 0 * jax.random.normal(key)


def guessing(eta):
    return STATE.floor + (1 - STATE.floor) * jax.nn.sigmoid(eta)


def kernel_mean(x, y, weights):
    kernel = jnp.exp(-(((x[:, None] - x) / STATE.width) ** 2)) * weights
    return kernel @ y / kernel.sum(1)


def rho(r):
    return STATE.df / 2 * jnp.log1p(r**2 / STATE.df)


FAMILY = jg.Family(loglik, mean=mean, cdf=cdf, sample=sample, start=lambda y: y.mean() + SHIFT)
LINKED = jg.families.Binomial(link=guessing)
blur = jg.smoother(kernel_mean)


def set_state(df, floor, width, gain, shift, seed):
    global SHIFT
    vars(STATE).update(df=df, floor=floor, width=width, key=jax.random.key(seed))
    GAIN[:], SHIFT = gain, shift


def fit_all():
    return (
        jg.gam("y ~ x", DATA, family=FAMILY),
        jg.gam("hit ~ x", DATA, family=LINKED),
        jg.gam("y ~ blur(x)", DATA, context={"blur": blur}),
    )


def maximum(loglik):
    """The coefficients of a line, by SciPy."""
    found = optimize.minimize(lambda b: -loglik(b[0] + b[1] * X).sum(), [0.0, 1.0], tol=1e-10)
    return found.x


def check(fits, df, floor, width, gain, shift, seed):
    """Against NumPy and SciPy, which know nothing of any earlier state."""
    own, linked, smoothed = fits
    line = maximum(lambda eta: stats.t.logpdf(DATA["y"] - eta, df))
    r, eta = DATA["y"] - line[0] - line[1] * X, line[0] + line[1] * NEW["x"]
    columns, bend = np.column_stack([1 + 0 * X, X]), (df + 1) * (df - r**2) / (df + r**2) ** 2
    se = np.sqrt(np.diag(np.linalg.inv(columns.T * bend @ columns)))
    with jax.enable_x64(True):
        drawn = float(jax.random.uniform(jax.random.key(seed)))
    expected = {
        "se": ([*own.se.values()], se),
        "loglik": (own.loglik, -(df + 1) / 2 * np.log1p(r**2 / df).sum()),
        "mean": (own.predict(NEW), 2 * gain * eta + shift),
        "cdf": (own.quantile(NEW, 0.9).estimate, stats.norm.ppf(0.9, eta + shift, gain)),
        "sample": (own.bootstrap(2, seed=0, kind="parametric").coef["Intercept"], line[0] + drawn),
    }

    def chance(eta):
        return floor + (1 - floor) * special.expit(eta)

    line = maximum(lambda eta: stats.bernoulli.logpmf(DATA["hit"], chance(eta)))
    expected["link"] = linked.predict(NEW), chance(line[0] + line[1] * NEW["x"])
    kernel = np.exp(-(((X[:, None] - X) / width) ** 2))
    expected["smoother"] = smoothed.df["blur(x)"], np.sum(1 / kernel.sum(1)) - 1
    for name, (ours, theirs) in expected.items():
        np.testing.assert_allclose(ours, theirs, rtol=2e-4, atol=2e-5, err_msg=name)


STATES = st.tuples(
    st.floats(2, 30),
    st.floats(0, 0.4),
    st.floats(0.05, 0.5),
    st.floats(0.5, 3),
    st.floats(-1, 1),
    st.integers(0, 100),
)


@settings(max_examples=6, deadline=None, derandomize=True, database=None)
@given(STATES, STATES, STATES)
def test_results_are_those_of_the_values_at_the_fit(first, second, last):
    set_state(*first)
    earlier = fit_all()
    set_state(*second)
    later = fit_all()
    set_state(*last)
    check(earlier, *first)
    check(later, *second)


def test_a_pickle_and_a_copy_keep_the_values_at_the_fit():
    state = 3.0, 0.2, 0.1, 2.0, 0.5, 1
    set_state(*state)
    fits = fit_all()
    set_state(20.0, 0.0, 0.4, 1.0, 0.0, 2)
    check(pickle.loads(pickle.dumps(fits)), *state)
    check(copy.deepcopy(fits), *state)


def test_a_pickle_opens_in_another_process_with_the_values_at_the_fit(tmp_path):
    state = 3.0, 0.2, 0.1, 2.0, 0.5, 1
    set_state(*state)
    (tmp_path / "fit").write_bytes(pickle.dumps(fit := jg.gam("y ~ x", DATA, family=FAMILY)))
    script = (
        "import pickle, sys; print(*pickle.load(open(sys.argv[1], 'rb')).predict({'x': [0.2]}))"
    )
    command = [sys.executable, "-W", "error::UserWarning", "-c", script, tmp_path / "fit"]
    printed = subprocess.run(
        command, cwd=Path(__file__).parents[2], capture_output=True, check=True
    )
    assert float(printed.stdout) == fit.predict({"x": [0.2]})[0]


POWER = 2


def powered(y, eta):
    return -((y - eta) ** POWER)


def test_a_pickle_warns_if_the_function_has_other_steps(monkeypatch):
    pickled = pickle.dumps(jg.gam("y ~ x", DATA, family=powered))
    monkeypatch.setitem(globals(), "POWER", 4)
    with pytest.warns(jg.FitWarning, match="no longer computes"):
        pickle.loads(pickled)


def test_a_loaded_fit_keeps_the_values_at_loading(tmp_path):
    state = 4.0, 0.1, 0.2, 1.5, 0.3, 3
    set_state(*state)
    loaded = []
    for fit, family in zip(fit_all(), [FAMILY, LINKED, None], strict=True):
        fit.save(tmp_path / "fit")
        loaded.append(jg.load(tmp_path / "fit", family=family, context={"blur": blur}))
    set_state(20.0, 0.0, 0.4, 1.0, 0.0, 2)
    check(loaded, *state)


def test_rho_is_read_at_the_fit_and_not_when_the_family_was_made():
    family, STATE.df = jg.families.Robust(rho=rho), 2.0
    fit = jg.gam("y ~ x", DATA, family=family)
    STATE.df = 50.0
    squares = fit.residuals("response") ** 2 / fit.scale
    np.testing.assert_allclose(fit.robust_weights, 1 / (1 + squares / 2), 1e-6)


def test_a_custom_derivative_that_closes_over_a_value_is_not_mistaken_for_its_old_self():
    held = SimpleNamespace()

    @jax.custom_jvp
    def square(r):
        return r**2

    square.defjvps(lambda tangent, _, r: held.slope * r * tangent)
    errors = []
    for held.slope in (2.0, 2.5):
        errors.append(jg.gam("y ~ x", DATA, family=lambda y, eta: -square(y - eta)).se["x"])
    assert errors[0] / errors[1] == pytest.approx(1.25**0.5)


def test_a_function_that_cannot_be_traced_is_refused_only_when_it_is_needed():
    fit = jg.gam("y ~ x", DATA, family=jg.Family(powered, mean=lambda eta: np.exp(eta)))
    assert fit.converged
    with pytest.raises(TypeError, match="mean= cannot be traced"):
        fit.predict(NEW)


def test_the_core_follows_closed_over_values_and_compiles_once(compilations, x64):
    design = jg.design("~ x", DATA)

    def deviance(df):
        def own(y, eta):
            return -(df + 1) / 2 * jnp.log1p((y - eta) ** 2 / df)

        return jg.core.local_scoring(design, DATA["y"], own).deviance

    for df in (3.0, 4.0, 9.0):
        compilations.clear()
        slope = (deviance(df + 1e-5) - deviance(df - 1e-5)) / 2e-5
        assert jax.grad(deviance)(df) == pytest.approx(float(slope), rel=1e-5)
    assert compilations == []
