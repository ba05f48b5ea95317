"""R's figures are in tests/reference/smoothers.json, which smoothers.R writes."""

import json
import warnings
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import jaxgam as jg
from experiments import datasets

R = json.loads((Path(__file__).parents[1] / "reference" / "smoothers.json").read_text())
DATA = {name: np.array(values, float) for name, values in R["data"].items()}
X, Z, Y, W = (DATA[name] for name in "xzyw")


def local_line(points, y, weights, target):
    columns = np.column_stack([np.ones(len(y)), points - target])
    return np.linalg.solve(columns.T * weights @ columns, columns.T @ (weights * y))[0]


@pytest.mark.parametrize("case", R["loess"], ids=lambda case: case["term"])
def test_loess_matches_r(case):
    fit = jg.gam(f"y ~ {case['term']}", DATA, weights="w")
    np.testing.assert_allclose(fit.fitted, case["fitted"], atol=1e-8)
    np.testing.assert_allclose(fit.predict(DATA), case["fitted"], atol=1e-8)
    np.testing.assert_allclose(fit.predict(R["new"]), case["new"], atol=0.005 * np.ptp(fit.fitted))
    if "x, z" not in case["term"] and "degree=1" in case["term"]:
        assert fit.df_residual == pytest.approx(len(Y) - case["trace"], abs=1e-3)
        ratio = fit.interval(R["new"]).se / case["se"]  # ours allows for bias
        assert np.all((ratio > 0.95) & (ratio < 1.25))


@pytest.mark.parametrize("variables", [1, 2])
def test_binned_loess_is_within_half_a_percent(variables):
    rng = np.random.default_rng(0)
    points = np.column_stack([rng.normal(size=6000), rng.random(6000)])[:, :variables]
    y = np.sin(2 * points[:, 0]) + np.cos(5 * points[:, -1]) + 0.3 * rng.normal(size=6000)
    data = {"y": y, **dict(zip("xz", points.T, strict=False))}
    fit = jg.gam(f"y ~ lo({', '.join('xz'[:variables])}, span=0.2)", data)
    points = points / np.sort(points, axis=0)[600:-600].std(axis=0)
    for row in range(100):
        distance = np.linalg.norm(points - points[row], axis=1)
        weights = np.maximum(1 - (distance / np.sort(distance)[1199]) ** 3, 0) ** 3
        exact = local_line(points, y, weights, points[row])
        assert abs(fit.fitted[row] - exact) < 0.005 * np.ptp(fit.fitted)


def test_additive_loess_matches_r_gam():
    fit = jg.gam("b ~ lo(x) + lo(z, span=0.7)", DATA, family="binomial")
    assert fit.deviance == pytest.approx(R["gam"]["binomial"], rel=0.005)
    # R gam interpolates loess. Backfitting with R's direct loess gives our deviance.
    assert jg.gam("y ~ lo(x) + lo(z)", DATA).deviance == pytest.approx(R["gam"]["direct"], rel=1e-6)


def test_physicians_match_r_gam(data_folder):
    formula = "y ~ lo(dose) + lo(duration) + offset(log(Time))"
    fit = jg.gam(formula, datasets.physicians(data_folder), family="poisson")
    assert (fit.deviance, fit.df_residual) == pytest.approx((56.82, 52.08), abs=0.01)


def test_a_span_from_df_or_cross_validation_can_be_given_back():
    fit = jg.gam("y ~ lo(x, span='cv') + lo(z, df=4)", DATA)
    assert fit.df["lo(z)"] == pytest.approx(4, abs=0.1) and 0.1 < fit.lam["lo(x)"] < 0.5
    spans = fit.lam  # noqa: F841
    again = jg.gam("y ~ lo(x, span=spans['lo(x)']) + lo(z, lam=spans['lo(z)'])", DATA)
    np.testing.assert_allclose(again.fitted, fit.fitted, atol=1e-6)


def test_kernels_are_nadaraya_watson_and_gcv_picks_the_bandwidth():
    def smoother(*scaled):
        kernel = W * np.exp(-sum((one - one[:, None]) ** 2 for one in scaled) / 2)
        return kernel / kernel.sum(axis=1, keepdims=True)

    def gcv(width):
        matrix = smoother(X / width)
        return W @ (Y - matrix @ Y) ** 2 / (len(Y) - np.trace(matrix)) ** 2

    fit = jg.gam("y ~ kernel(x, z, bandwidth=[0.1, 0.4])", DATA, weights="w")
    np.testing.assert_allclose(fit.fitted, smoother(X / 0.1, Z / 0.4) @ Y, atol=1e-9)
    chosen = jg.gam("y ~ kernel(x)", DATA, weights="w").lam["kernel(x)"]
    assert gcv(chosen) <= 1.0001 * min(map(gcv, np.geomspace(0.01, 0.3, 50)))


def test_running_smoothers_are_least_squares_in_windows():
    z = Z + np.arange(len(Z)) * 1e-7
    rank = np.argsort(np.argsort(z))
    weights = W * (np.abs(rank - rank[:, None]) <= 14)
    line, mean = (
        jg.gam(f"y ~ running_{kind}(z, span=0.2)", {**DATA, "z": z}, weights="w").fitted
        for kind in ("line", "mean")
    )
    np.testing.assert_allclose(mean, weights @ Y / weights.sum(axis=1), atol=1e-9)
    np.testing.assert_allclose(
        line, [local_line(z, Y, *one) for one in zip(weights, z, strict=True)]
    )


@pytest.mark.parametrize("name", R["supsmu"])
def test_supersmoother_matches_r(name):
    fit = jg.gam(f"y ~ supsmu({name})", DATA, weights="w")
    np.testing.assert_allclose(fit.fitted, R["supsmu"][name], atol=1e-7)


def test_split_linear_halves_the_splines_error_at_a_jump():
    errors = []
    for seed in range(5):
        rng = np.random.default_rng(seed)
        x = rng.random(500)
        truth = np.sin(4 * x) + 2 * (x > 0.5)
        data = {"x": x, "y": truth + 0.2 * rng.normal(size=500)}
        with warnings.catch_warnings(action="ignore", category=jg.FitWarning):  # s() wants knots
            fits = [jg.gam(f"y ~ {name}(x)", data) for name in ("split_linear", "s")]
        errors.append([np.sqrt(np.mean((fit.fitted - truth) ** 2)) for fit in fits])
    assert np.divide(*np.mean(errors, axis=0)) < 0.5
    with pytest.raises(ValueError, match=r"nonlinear.*bootstrap"):
        fits[0].effect("split_linear(x)")


@pytest.mark.parametrize("term", ["lo(x, span=0.2)", "running_line(x, span=0.2)", "supsmu(x)"])
def test_awkward_x_leaves_a_local_smoother_finite_and_unchanged(term):
    base = jg.gam(f"y ~ {term}", DATA).fitted
    for x in (X * 1e-9, X * 1e4 + 1.7e9):
        np.testing.assert_allclose(jg.gam(f"y ~ {term}", {"x": x, "y": Y}).fitted, base, atol=1e-5)
    zeros = jg.gam(f"y ~ {term}", {"x": np.where(X < 0.85, 0, X), "y": Y}).fitted
    assert np.ptp(zeros[X < 0.85]) == 0 and np.all(np.abs(zeros - Y.mean()) < np.ptp(Y))
    far = jg.gam(f"y ~ {term}", {"x": np.append(X, 1e6), "y": np.append(Y, 0)}).fitted
    assert np.std(far[:-1] - base) < 0.1


def test_a_users_linear_smoother_solves_the_backfitting_equations():
    @jg.smoother
    def laplace(x, y, weights, width=0.1):
        kernel = jnp.exp(-jnp.abs(x - x[:, None]) / width) * weights
        return kernel @ y / kernel.sum(axis=1)

    fit = jg.gam("y ~ z + laplace(x, width=0.03)", DATA)
    kernel, term = np.exp(-np.abs(X - X[:, None]) / 0.03), fit.predict(DATA, "terms")[:, 1]
    kernel /= kernel.sum(axis=1, keepdims=True)
    smooth = kernel @ (Y - fit.fitted + term)
    np.testing.assert_allclose(term, smooth - smooth.mean(), atol=1e-6)
    assert fit.df["laplace(x)"] == pytest.approx(np.trace(kernel) - 1)
    assert fit.p_values["laplace(x)"] < 1e-9

    numpy = jg.smoother(lambda x, y, weights: np.sort(y))  # noqa: F841
    with pytest.raises(TypeError, match=r"jax\.numpy"):
        jg.gam("y ~ numpy(x)", DATA)


def test_a_family_with_parameters_backfits_a_kernel():
    counts = np.random.default_rng(0).negative_binomial(3, 3 / (3 + np.exp(2 + np.sin(6 * X))))
    fit = jg.gam("n ~ kernel(x)", {"x": X, "n": counts}, family="negative_binomial")
    assert (
        np.std(fit.eta - np.sin(6 * X)) < np.std(np.sin(6 * X)) / 2 and 2 < fit.params["theta"] < 5
    )


def test_cycling_ends_soon_and_is_reported():
    @jg.smoother
    def contrary(x, y, weights):  # it flips whenever the linear term has made up for it
        return jnp.where(y @ (x - x.mean()) > 0, -5.0, 5.0) * (x - x.mean())

    with pytest.warns(jg.FitWarning, match="cycles"):
        fit = jg.gam("y ~ x + contrary(x)", DATA)
    assert fit.status == jg.Status.CYCLING and fit.n_iter < 40


def test_one_model_mixes_every_kind_of_smoother():
    rng = np.random.default_rng(0)
    data = dict(zip("abcdef", rng.random((6, 400)), strict=True), g=rng.choice(["p", "q"], 400))
    a, b, c, d, e, f, g = data.values()
    truth = np.sin(5 * a) + 2 * b**2 + np.cos(2 * np.pi * c) + 3 * d * e - 2 * f + (g == "q") - 1
    data["y"] = rng.random(400) < 1 / (1 + np.exp(-truth))
    formula = "y ~ s(a) + lo(b) + s(c, period=1) + kernel(d, e) + supsmu(f) + g"
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*cycles")
        fit = jg.gam(formula, data, family="binomial")
        boot = fit.bootstrap(12, seed=0)
    assert np.corrcoef(fit.predict(data, "link"), truth)[0, 1] > 0.85
    assert len(fit.plot().axes) == 7 and "supsmu(f) is nonlinear" in str(fit.summary())
    for label in fit.terms[1:]:
        assert fit.df[label] > 0.9 and 0.02 < np.median(boot.effect(label).se) < 1.5


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("lo(x, span=-1)", "positive"),
        ("lo(x, span=0.001)", "Raise it"),
        ("lo(x, degree=3)", "0, 1 or 2"),
        ("lo(x, span=0.5, df=3)", "only one"),
        ("lo(x, spam=0.5)", "Did you mean 'span'"),
        ("supsmu(x, z)", "at most 1"),
        ("s(x, shape='increase')", "Did you mean 'increasing'"),
        ("s(x, I(2 * x))", "lie on a line"),
        ("te(x, z, k=10**4)", "limit"),
    ],
)
def test_bad_options_are_named(term, message):
    with pytest.raises(ValueError, match=message):
        jg.gam(f"y ~ {term}", DATA)
