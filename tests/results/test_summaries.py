"""Every number of the summary, against mgcv's on the same spline space."""

import re

import numpy as np
import pytest

from experiments import real
from tests.reference import summaries

ANSWERS = summaries.answers()

# These fits are held to mgcv's ten knots, and some of the real data are series.
pytestmark = pytest.mark.filterwarnings("ignore:k=.* limits", "ignore:The residuals are dependent")


def spelled(name):
    """One spelling for R's name of a coefficient or term, and for ours."""
    return ":".join(sorted(re.sub(r"\[T\.(.*?)\]", r"\1", name).strip("()").split(":")))


def assert_same_p(ours, theirs, log10, least):
    np.testing.assert_allclose(*np.log10(np.maximum([ours, theirs], least)), atol=log10)


def check_parametric(case, summary, mgcv):
    # We centre a smooth with the prior weights, and mgcv without, unless it is by a factor.
    moved = case.data["w"].max() > 1 and "by=g" not in case.formula
    table = summary.coefficients.rename(index=spelled)
    assert sorted(table.index) == sorted(map(spelled, mgcv["coef"]))
    columns = mgcv["coef"].items(), mgcv["se"], mgcv["corrected_se"], mgcv["coef_p"]
    for (name, estimate), se, corrected, p in zip(*columns, strict=True):
        if moved and spelled(name) == "Intercept":
            continue
        ours = table.loc[spelled(name)]
        assert ours["estimate"] == pytest.approx(estimate, abs=0.05 * se)
        assert ours["se"] == pytest.approx(corrected, rel=0.05)
        assert ours.iloc[2] == pytest.approx(ours["estimate"] / ours["se"])
        # Our tests allow for the uncertainty in lam, and mgcv's do not. It tells in the far tail.
        assert_same_p(ours["p"], p, 0.1, 1e-5)
        assert_same_p(ours["p"], p, 0.3, 1e-10)
    terms = summary.terms.rename(index=spelled)
    for name, p in (mgcv["term_p"] or {}).items():
        assert_same_p(terms.loc[spelled(name), "p"], p, 0.1, 1e-5)
        assert_same_p(terms.loc[spelled(name), "p"], p, 0.2, 1e-10)


def check_smooths(summary, mgcv):
    smooths = summary.terms[summary.terms.index.str.match(r"(s|re)\(")]
    np.testing.assert_allclose(smooths["edf"], mgcv["edf"], atol=0.07)
    # The statistic is not mgcv's, so only the order of magnitude is shared.
    assert_same_p(smooths["p"], mgcv["smooth_p"], 0.8, 1e-4)


def check_whole(case, fit, summary, mgcv):
    for name in ("deviance", "null_deviance", "df_residual", "scale"):
        assert getattr(fit, name) == pytest.approx(mgcv[name], rel=1e-3), name
    shown = re.search(r"deviance explained ([\d.]+)%", str(summary))
    assert float(shown[1]) == pytest.approx(100 * mgcv["explained"], abs=0.1)
    if mgcv["theta"]:
        assert summary.params.loc["theta", "estimate"] == pytest.approx(mgcv["theta"], rel=1e-3)
    # R's gamma likelihood takes weights as repeats, though its fit takes them as precisions.
    if mgcv["aic"] and not (case.family == "gamma" and case.data["w"].max() > 1):
        assert fit.aic == pytest.approx(mgcv["aic"], abs=1.5)


def check(case, mgcv):
    fit = summaries.fit(case)
    summary = fit.summary()
    check_parametric(case, summary, mgcv)
    check_smooths(summary, mgcv)
    check_whole(case, fit, summary, mgcv)


@pytest.mark.parametrize("seed", range(summaries.GENERATED))
def test_a_generated_model_has_mgcvs_summary(seed):
    check(summaries.generated(seed), ANSWERS[str(seed)])


@pytest.mark.parametrize("name", real.ANALYSES)
def test_a_real_analysis_has_mgcvs_summary(name, request):
    is_file = real.ANALYSES[name].source.endswith(".csv")
    folder = request.getfixturevalue("data_folder") if is_file else None
    check(summaries.analysis(name, folder), ANSWERS[name])
