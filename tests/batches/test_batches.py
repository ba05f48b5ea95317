import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse, stats

import jaxgam as jg
from jaxgam.fitting import batch as engine
from tests import oracle

DATA = oracle.two_covariates("poisson") | {"id": np.arange(240) // 4, "site": np.arange(240) // 80}
EXACT = 'y ~ s(a, k="all") + s(b, k="all")'


@pytest.fixture(scope="module")
def fit():
    return jg.gam(EXACT, DATA, family="poisson")


def dense(lams, counts):
    rows = np.repeat(np.arange(240), counts.astype(int))
    return rows, oracle.penalized_fit(
        [DATA["a"][rows], DATA["b"][rows]], lams, DATA["y"][rows], "poisson"
    )


def test_a_replicate_is_the_dense_fit_to_its_rows(fit):
    boot = fit.bootstrap(40, seed=1, cluster="id", strata="site")
    eta = boot.predict(DATA, "link")
    for i in (0, 39):
        counts = boot.weights(i)
        assert np.ptp(counts.reshape(60, 4), axis=1).max() == 0
        assert list(counts.reshape(3, 80).sum(axis=1)) == [80] * 3
        rows, expected = dense(list(fit.lam.values()), counts)
        np.testing.assert_allclose(eta[rows, i], expected[0], atol=1e-5)


def test_replicates_depend_on_the_seed_alone(fit, monkeypatch):
    many = fit.bootstrap(40, seed=3, kind="bayesian")
    monkeypatch.setattr("jaxgam.runtime.sizes.CPU_CHUNK", (4, 2**22))
    np.testing.assert_allclose(
        fit.bootstrap(6, seed=3, kind="bayesian").deviance, many.deviance[:6]
    )


def test_reselecting_equals_fitting_the_resampled_rows(fit):
    boot = fit.bootstrap(4, seed=0, reselect=True)
    alone = jg.gam(EXACT, DATA, family="poisson", weights=boot.weights(2))
    band, used = alone.interval(DATA, type="link"), boot.weights(2) > 0
    assert (
        np.max(np.abs(boot.predict(DATA, "link")[:, 2] - band.estimate)[used] / band.se[used])
        < 0.01
    )


@pytest.mark.parametrize("kind", ["cases", "bayesian", "parametric", "wild"])
def test_each_kind_recovers_the_models_standard_errors(kind):
    data = oracle.two_covariates("gaussian")
    fit = jg.gam("y ~ s(a) + I(b ** 2)", data)
    boot = fit.bootstrap(400, seed=0, kind=kind)
    assert boot.se["I(b ** 2)"] == pytest.approx(fit.se["I(b ** 2)"], rel=0.25)
    at = np.linspace(-1.5, 1.5, 20)
    band, whole = boot.effect("s(a)", at), boot.effect("s(a)", at, simultaneous=True)
    assert np.mean(band.se / fit.effect("s(a)", at).se) == pytest.approx(1, abs=0.12)
    assert np.mean(band.se) > np.mean(boot.effect("s(a)", at, method="percentile").se)
    assert np.all(whole.upper > band.upper)
    for sort in ("confidence", "prediction"):
        ours, model = boot.interval(data, kind=sort), fit.interval(data, kind=sort)
        assert np.mean((ours.upper - ours.lower) / (model.upper - model.lower)) == pytest.approx(
            1, abs=0.12
        )
    assert boot.statistic(lambda one: one.coef["I(b ** 2)"]).se[0] == pytest.approx(
        boot.se["I(b ** 2)"]
    )


def test_a_custom_likelihood_bootstraps_like_the_built_in(fit):
    own = jg.gam(EXACT, DATA, family=lambda y, eta: y * eta - jnp.exp(eta))
    boots = [one.bootstrap(5, seed=0).predict(DATA, "link") for one in (own, fit)]
    np.testing.assert_allclose(*boots, atol=1e-4)


def test_path_and_cross_validation(fit):
    grid, other = np.logspace(-2, 2, 5), fit.lam["s(b)"]
    path = fit.path({"s(a)": grid})
    eta, columns, weights, penalty, _ = dense([grid[3], other], np.ones(240))[1]
    gram = columns.T * weights @ columns
    np.testing.assert_allclose(path[3].eta, eta, atol=1e-5)
    spare = 240 - np.trace(np.linalg.solve(gram + penalty, gram))
    assert path.gcv[3] == pytest.approx(240 * path.deviance[3] / spare**2)
    scores = fit.cross_validate(4, lam={"s(a)": grid})
    held = scores.fold == 2
    alone = jg.gam(
        f'y ~ s(a, k="all", lam={grid[3]}) + s(b, k="all", lam={other})',
        DATA,
        family="poisson",
        weights=~held,
    )
    y = DATA["y"][held]
    expected = 2 * np.mean(stats.poisson.logpmf(y, y) - stats.poisson.logpmf(y, alone.fitted[held]))
    assert scores.deviance[3, 2] == pytest.approx(expected, rel=1e-5)
    for result, values in ((path, path.gcv), (scores, scores.mean)):
        np.testing.assert_array_equal(result.plot().axes[0].lines[0].get_ydata(), values)


def test_many_responses_equal_their_own_fits_and_a_bad_one_is_reported():
    rng = np.random.default_rng(0)
    x, offset = rng.random(400), rng.normal(size=(400, 5)) / 3
    mean = np.exp(1 + offset + np.sin(np.outer(x, [0, 3, 6, 60, 6])))
    responses, weights = rng.negative_binomial(8, 8 / (8 + mean)), rng.integers(0, 3, (400, 5))
    responses[7, 4], weights[7, 4] = -1, 1
    with pytest.warns(jg.FitWarning, match="1 of 5 fits"):
        many = jg.gam_many(
            "~ s(x)",
            {"x": x},
            responses=sparse.csr_array(responses),
            offset=offset,
            family="negative_binomial",
        )
    assert list(many.converged) == [True] * 4 + [False]
    predicted = many.predict({"x": x}, "link", offset=0)
    for i in range(4):
        alone = jg.gam(
            "y ~ s(x)",
            {"x": x, "y": responses[:, i]},
            offset=offset[:, i],
            family="negative_binomial",
        )
        np.testing.assert_allclose(predicted[:, i] + offset[:, i], alone.eta, atol=5e-4)
        assert many.params["theta"][i] == pytest.approx(alone.params["theta"], rel=2e-3)
        assert many.p_values["s(x)"][i] == pytest.approx(alone.p_values["s(x)"], rel=1e-2)
    table = many.table()
    np.testing.assert_allclose(
        table["q s(x)"][:4], stats.false_discovery_control(table["p s(x)"][:4])
    )
    weighted = jg.gam_many(
        "~ s(x, df=3)", {"x": x}, responses=responses[:, :2], weights=weights[:, :2]
    )
    alone = jg.gam("y ~ s(x, df=3)", {"x": x, "y": responses[:, 1]}, weights=weights[:, 1])
    np.testing.assert_allclose(weighted[1].fitted, alone.fitted, atol=5e-3)  # its own knots
    assert weighted[1].df_residual == pytest.approx(alone.df_residual, abs=0.01)


def test_groups_equal_their_own_fits():
    data = DATA | {"store": np.repeat(["north", "south", "tiny"], [150, 89, 1])}
    with pytest.warns(jg.FitWarning):
        groups = jg.gam_many("y ~ s(a) + b", data, by="store", family="poisson")
    alone = jg.gam("y ~ s(a) + b", {k: v[150:239] for k, v in DATA.items()}, family="poisson")
    np.testing.assert_allclose(groups.predict(DATA)[:, 1], alone.predict(DATA))
    assert (groups["south"].deviance, groups.lam["s(a)"][1]) == (alone.deviance, alone.lam["s(a)"])
    with pytest.raises(ValueError, match="only 1 rows"):
        groups["tiny"]


def test_the_bootstrap_lowers_for_accelerators(fit, monkeypatch):
    calls, program = [], engine._PROGRAMS[False]
    monkeypatch.setitem(engine._PROGRAMS, False, lambda *a: calls.append(a) or program(*a))
    fit.bootstrap(3, seed=0)
    *arrays, settings = calls[0]
    with jax.enable_x64(True):
        chunk = jax.jit(lambda own: engine.fit_chunk(*arrays[:3], own, *arrays[4:], settings))
        exported = jax.export.export(chunk, platforms=["cuda", "tpu"])(arrays[3])
    assert exported.out_avals[0].shape == (32, arrays[0].free.size)
