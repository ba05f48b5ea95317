"""``save(rows=False)``: a small file that predicts, and gives bands and the summary."""

import pickle

import numpy as np
import pytest
from matplotlib import pyplot

import jaxgam as jg
from experiments import simulate
from jaxgam.errors import held_warnings
from jaxgam.formula.frames import Frame
from jaxgam.formula.reading import read_study
from jaxgam.storage import archive, privacy
from tests.saved import models

NEW = models.NEW | {"x": np.append(np.nan, models.NEW["x"][1:])}


def slimmed(fit, path):
    fit.save(path, rows=False)
    return models.load(path)


@pytest.mark.filterwarnings("ignore:The file has no table")
@pytest.mark.parametrize(
    "name", ["splines", "surfaces", "local", "shaped", "own", "robust", "ordinal", "cox"]
)
def test_it_reports_what_the_whole_fit_does(name, tmp_path):
    whole = models.load(models.VERSION_1 / f"{name}.jaxgam")
    slim = slimmed(whole, tmp_path / name)
    assert str(slim.summary()) == str(whole.summary())
    for report in (
        lambda fit: fit.predict(NEW),
        lambda fit: fit.predict(NEW, "terms"),
        lambda fit: fit.interval(NEW).upper,
        lambda fit: fit.draws(NEW, 3, seed=0),
        lambda fit: np.hstack([fit.effect(label).upper for label in fit.terms]),
    ):
        np.testing.assert_allclose(report(slim), report(whole), rtol=1e-12)
    assert len(slim.plot().axes) == len(whole.plot().axes)
    pyplot.close("all")
    assert str(slimmed(slim, tmp_path / name).summary()) == str(whole.summary())


@pytest.mark.parametrize(
    ("term", "rows"),
    [
        ("lo(x)", 210),
        ("lo(x, z)", 210),
        ("kernel(x)", 210),
        ("running_line(x)", 210),
        ("supsmu(x)", 210),
        ("blur(x)", 210),
        ("s(x, k='all')", 210),
        ("s(x, z, k=8)", 32),
        ("re(t)", 210),
        ("s(x) + te(z, w) + bs(t, 5) + g + fs(x, g)", 0),
        ("lo(set) + s(n, k='all') + re(set)", 0),  # tied values single out few rows
    ],
)
@pytest.mark.filterwarnings("ignore:.*a level for each row")
def test_a_term_that_holds_single_rows_is_named(term, rows):
    frame, family = Frame(models.DATA), jg.families.Gaussian()
    study = read_study(f"y ~ {term}", frame, family, models.CONTEXT, None, None, "raise")
    with held_warnings() as messages:
        privacy.warn_of_kept_rows(study)
    assert [f" for {rows} rows" in message for message in messages] == [True] * bool(rows)


def test_saving_such_a_term_warns(tmp_path):
    with pytest.warns(jg.FitWarning, match=r"lo\(x\) for 60, running_line\(z\) for 60"):
        slimmed(models.load(models.VERSION_1 / "local.jaxgam"), tmp_path / "fit")


def test_what_needs_the_rows_says_so(tmp_path):
    slim = slimmed(models.load(models.VERSION_1 / "cox.jaxgam"), tmp_path / "fit")
    slim = pickle.loads(pickle.dumps(slim))
    calls = [
        *(lambda name=name: getattr(slim, name) for name in ("eta", "fitted", "leverage")),
        lambda: slim.cooks_distance,
        lambda: slim.robust_weights,
        *(slim.residuals, slim.concurvity, slim.check, slim.cross_validate, slim.baseline_hazard),
        lambda: slim.survival(NEW, [1]),
        lambda: slim.bootstrap(5, seed=0),
        lambda: slim.path({"x": [1]}),
        lambda: slim.product_test("x", "x"),
        lambda: jg.anova(slim, slim),
    ]
    for call in calls:
        with pytest.raises(ValueError, match=r"needs the fitted rows.*rows=False"):
            call()


def test_a_fit_with_no_covariance_still_predicts(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxgam.results.posterior.MAX_COVARIANCE", 5)
    whole = models.load(models.VERSION_1 / "splines.jaxgam")
    with pytest.warns(jg.FitWarning, match="no bands or summary"):
        slim = slimmed(whole, tmp_path / "fit")
    np.testing.assert_array_equal(slim.predict(NEW), whole.predict(NEW))
    with pytest.raises(ValueError, match="The covariance"):
        slim.interval(NEW)


def test_a_million_rows_leave_a_small_file_with_none_of_them(tmp_path):
    data = simulate.additive(1_000_000, 8, 0, "gaussian")[0]
    jg.gam(simulate.smooths(8), data).save(tmp_path / "fit", rows=False)
    assert (tmp_path / "fit").stat().st_size < 2e6
    with (tmp_path / "fit").open("rb") as file:
        numbers = np.concatenate([array.ravel() for array in archive.read(file)[1]])
    assert not np.isin(data["y"], numbers).any()
    # A knot may be a value of its variable, but no row gives two of them.
    assert np.sum([np.isin(data[f"x{j}"], numbers) for j in range(8)], axis=0).max() <= 1
