from decimal import Decimal, localcontext

import jax
import numpy as np
import pytest
from scipy.interpolate import make_smoothing_spline

from jaxgam import core
from jaxgam.linalg import state_space
from tests import oracle

pytestmark = pytest.mark.usefixtures("x64")


def sample(n=60, seed=0):
    rng = np.random.default_rng(seed)
    x = np.round(rng.uniform(2, 9, n), 1)
    return x, np.sin(x) + 0.3 * rng.standard_normal(n), rng.uniform(0.5, 2, n)


def reinsch(x, y, lam):
    """The textbook pentadiagonal system, which is accurate in 60 digits."""
    with localcontext(prec=60):
        x, y = (np.array([Decimal(v) for v in one]) for one in (x, y))
        lam, h = Decimal(lam), np.diff(x)
        r = 1 / h
        middle = -r[:-1] - r[1:]
        d0 = [*list((h[:-1] + h[1:]) / 3 + lam * (r[:-1] ** 2 + middle**2 + r[1:] ** 2)), 1, 1]
        d1 = [*list(h[1:-1] / 6 + lam * r[1:-1] * (middle[:-1] + middle[1:])), 0, 0]
        d2 = [*list(lam * r[1:-2] * r[2:-1]), 0, 0]
        b = [*list(np.diff(np.diff(y) * r)), 0, 0]
        size = len(x) - 2
        for i in range(size):
            first, second = d1[i] / d0[i], d2[i] / d0[i]
            d0[i + 1] -= first * d1[i]
            d1[i + 1] -= first * d2[i]
            d0[i + 2] -= second * d2[i]
            b[i + 1] -= first * b[i]
            b[i + 2] -= second * b[i]
        for i in reversed(range(size)):
            b[i] = (b[i] - d1[i] * b[i + 1] - d2[i] * b[i + 2]) / d0[i]
        slopes = np.diff(np.array([0, *b[:size], 0])) * r
        return (y - lam * np.diff(np.array([0, *slopes, 0]))).astype(float)


def test_keeps_its_digits_on_a_hundred_thousand_points():
    rng = np.random.default_rng(1)
    x = np.sort(rng.random(100_000))
    y = np.sin(6 * x) + 0.3 * rng.standard_normal(x.size)
    np.testing.assert_allclose(
        core.smooth_spline(x, y, lam=10.0).fitted, reinsch(x, y, 10), atol=1e-11
    )


@pytest.mark.parametrize("lam", [1e-4, 0.3, 1e3])
def test_matches_the_smoother_matrix_with_ties_and_weights(lam):
    x, y, w = sample()
    out, matrix = core.smooth_spline(x, y, w, lam=lam), oracle.smoother_matrix(x, lam, w)
    np.testing.assert_allclose(out.fitted, matrix @ y, atol=1e-7)
    np.testing.assert_allclose(out.leverage, np.diag(matrix), atol=1e-7)
    gcv = 60 * w @ (y - matrix @ y) ** 2 / (60 - np.trace(matrix)) ** 2
    np.testing.assert_allclose([out.df, out.gcv], [np.trace(matrix) - 1, gcv], rtol=1e-6)


def test_predictions_match_scipy_and_continue_as_lines():
    _, y, w = sample()
    x = np.linspace(2, 9, 60) ** 1.2
    out, scipy = core.smooth_spline(x, y, w, lam=0.5), make_smoothing_spline(x, y, w, lam=0.5)
    new = np.linspace(x[0], x[-1], 41)[1:-1]
    for order in range(4):
        np.testing.assert_allclose(out.predict(new, order), scipy(new, order), atol=1e-7)
    ends, far = x[[0, -1]], x[[0, -1]] + [-5, 7]
    np.testing.assert_allclose(out.predict(far), scipy(ends) + (far - ends) * scipy(ends, 1))
    assert not np.any(out.predict(far, 2))


def test_limits_and_zero_weights():
    x, y, w = sample()
    line = np.polyval(np.polyfit(x, y, 1, w=np.sqrt(w)), x)
    np.testing.assert_allclose(core.smooth_spline(x, y, w, lam=np.inf).fitted, line)
    means = [np.average(y[x == one], weights=w[x == one]) for one in x]
    np.testing.assert_allclose(core.smooth_spline(x, y, w, lam=0.0).fitted, means, atol=1e-9)
    keep = np.arange(60) % 3 > 0
    holed = core.smooth_spline(x, np.where(keep, y, np.nan), w * keep, lam=0.3)
    expected = oracle.smoother_matrix(x[keep], 0.3, w[keep]) @ y[keep]
    np.testing.assert_allclose(holed.fitted[keep], expected, atol=1e-8)
    np.testing.assert_allclose(
        core.smooth_spline(0 * x, y, w, lam=1.0).fitted, np.average(y, weights=w)
    )
    assert core.smooth_spline(x, y * np.nan, w, lam=1.0).status == core.Status.NOT_FINITE


@pytest.mark.parametrize("seed", range(5))
def test_df_and_gcv(seed):
    x, y, w = sample(seed=seed)
    for df in (1.0, 1.5, 4.0, 25.0):
        np.testing.assert_allclose(core.smooth_spline(x, y, w, df=df).df, df, atol=1e-6)
    grid = [core.smooth_spline(x, y, w, lam=lam).gcv for lam in np.logspace(-4, 4, 100)]
    assert core.smooth_spline(x, y, w).gcv <= min(grid) * (1 + 1e-6)


def test_gradients_under_jit_and_vmap():
    x, y, w = sample()

    def loss(v):
        by_lam = core.smooth_spline(x, y + v[0] * x**2, w * x ** v[1], lam=v[2])
        by_df = core.smooth_spline(x, y, w * x ** v[1], df=20 * v[2])
        return by_lam.predict(5.03) + by_df.fitted[3]

    at, steps = np.array([0.1, 0.2, 0.3]), 1e-5 * np.eye(3)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(loss)))(
        at + np.vstack([0 * at, steps, -steps])
    )
    np.testing.assert_allclose(slopes[0], (values[1:4] - values[4:]) / 2e-5, rtol=1e-5)


def test_the_associative_filter_equals_the_sequential_one():
    rng = np.random.default_rng(0)
    gaps, w = rng.random((2, 37)) * (rng.random((2, 37)) > 0.2) / 20
    arguments = gaps, w, w * rng.standard_normal(37), 1e5
    twin = jax.jit(state_space.associative_filter)(*arguments)
    np.testing.assert_allclose(
        twin, state_space.sequential_filter(*arguments), rtol=1e-9, atol=1e-18
    )


def test_follows_the_dtype_of_its_inputs():
    x, y, _ = sample()
    with jax.enable_x64(False):
        single = core.smooth_spline(x.astype("float32"), y.astype("float32"), lam=0.3)
        double = core.smooth_spline(x, y, lam=0.3)
        assert (single.fitted.dtype, double.predict(x).dtype) == (np.float32, np.float64)
    np.testing.assert_allclose(single.fitted, double.fitted, atol=1e-5)


@pytest.mark.parametrize("skew", [0, 12])
def test_float32_reaches_many_df(skew):
    rng = np.random.default_rng(0)
    u = rng.random(2000)
    x, y = (np.exp(skew * u) + u).astype("float32"), np.sin(150 * u).astype("float32")
    double = core.smooth_spline(x.astype(float), y.astype(float), df=200)
    with jax.enable_x64(False):
        single = core.smooth_spline(x, y, df=200)
        predicted = np.asarray(single.predict(x))
    assert single.df == pytest.approx(200, rel=1e-3)
    np.testing.assert_allclose(predicted, double.fitted, atol=1e-3)
