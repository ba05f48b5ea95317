"""Local likelihood, ACE, AVAS, smooth links and projection pursuit."""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy import special

import jaxgam as jg

R = json.loads((Path(__file__).parents[1] / "reference" / "smoothers.json").read_text())
DATA = {name: np.array(values, float) for name, values in R["data"].items()}
RNG = np.random.default_rng(0)
X, NOISE = RNG.normal(size=(500, 4)), 0.2 * RNG.normal(size=500)
COLUMNS = dict(zip("abcd", X.T, strict=True))


@pytest.mark.parametrize("options", [{"span": 0.6}, {"bandwidth": 0.2, "kernel": "gaussian"}])
def test_local_likelihood_is_a_weighted_glm_at_each_point(options):
    fit = jg.local_likelihood("b ~ x", DATA, family="binomial", at=[0.2, 0.7], **options)
    for i, target in enumerate(fit.x):
        gap, coef = DATA["x"] - target, np.zeros(2)
        weights = np.maximum(1 - np.abs(gap / np.sort(np.abs(gap))[89]) ** 3, 0) ** 3
        weights = weights if "span" in options else np.exp(-((gap / 0.2) ** 2) / 2)
        columns = np.stack([gap**0, gap])
        for _ in range(20):
            p = special.expit(coef @ columns)
            pulls = np.linalg.solve(columns * weights * p * (1 - p) @ columns.T, columns * weights)
            coef += pulls @ (DATA["b"] - p)
        expected = coef[0], special.expit(coef[0]), np.linalg.norm(pulls[0] * (DATA["b"] - p))
        assert (fit.eta[i], fit.fitted[i], fit.band().se[i]) == pytest.approx(expected, abs=1e-6)


def test_an_empty_neighbourhood_fails_alone():
    with pytest.warns(jg.FitWarning, match="1 of 2"):
        fit = jg.local_likelihood("b ~ x", DATA, family="binomial", at=[0.5, 9], bandwidth=0.3)
    assert list(np.isfinite(fit.fitted)) == list(fit.converged) == [True, False]


def test_a_local_cox_fit_integrates_its_slopes():
    x = np.random.default_rng(1).random(500)
    data = {
        "x": x,
        "t": np.random.default_rng(2).exponential(np.exp(-2 * np.sin(3 * x))),
        "e": x**0,
    }
    fit = jg.local_likelihood("Surv(t, e) ~ x", data, family="cox", at=np.linspace(0.1, 0.9, 30))
    assert np.std(fit.eta - 2 * np.sin(3 * fit.x)) < 0.15


@pytest.mark.parametrize("method", ["ace", "avas"])
def test_transformations_match_acepack(method):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*cycles")
        result = getattr(jg, method)("supsmu(v) ~ supsmu(x) + supsmu(z)", DATA)
    ours = np.column_stack([result.transformed, result.fit.predict(DATA, "terms")])
    theirs = np.column_stack([R["acepack"][method][name] for name in ("response", "terms")])
    assert np.all(np.diag(np.corrcoef(ours.T, theirs.T), 3) > 0.99)
    np.testing.assert_allclose(result.transform(DATA["v"]), result.transformed)
    assert np.std(np.log(result.predict(DATA)) - DATA["y"]) < 0.35
    assert len(result.plot().axes) == 3


def test_ace_of_two_factors_is_their_canonical_correlation():
    a, b = np.digitize(X[:, 0], [-0.5, 0.5]), np.digitize(X[:, 0] + X[:, 1], [-1, 0, 1])
    table = np.histogram2d(a, b, (3, 4))[0]
    second = np.linalg.svd(table / np.sqrt(np.outer(table.sum(1), table.sum(0))))[1][1]
    assert jg.ace("C(a) ~ C(b)", {"a": a, "b": b}).r_squared == pytest.approx(second**2, abs=1e-5)


def test_a_planted_link_is_recovered():
    direction = np.array([2, 1, -1, 0]) / np.sqrt(6)
    truth = 2 * np.tanh(1.5 * X @ direction)
    result = jg.smooth_link("y ~ a + b + c + d", {**COLUMNS, "y": truth + NOISE})
    found = result.directions["index1"]
    assert found @ direction / np.linalg.norm(found) > 0.999
    assert np.std(result.predict(COLUMNS) - truth) < 0.05


def test_planted_projections_are_recovered():
    planted = np.array([[0.6, 0.8, 0, 0], [0, 0, 0.8, -0.6]])
    truth = (X @ planted[0]) ** 2 + np.sin(2 * X @ planted[1])
    result = jg.projection_pursuit("y ~ a + b + c + d", {**COLUMNS, "y": truth + NOISE}, terms=2)
    found = result.directions / np.linalg.norm(result.directions, axis=0)
    assert np.all(np.abs(planted @ found).max(axis=1) > 0.999)
    assert np.std(result.fitted - truth) < 0.08
