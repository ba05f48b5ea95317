"""Joint tests, and anova where fits have random terms or serial errors."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize, stats

import jaxgam as jg

RNG = np.random.default_rng(3)
SUBJECT = np.repeat(np.arange(12), 10)
DATA = pd.DataFrame({"id": SUBJECT, "time": np.tile(np.arange(10), 12), "x": RNG.random(120)})
DATA = DATA.assign(arm=np.array(list("abc"))[SUBJECT % 3], z=RNG.random(120))
DATA["noise"] = RNG.normal(size=120)
DATA["y"] = 2 * (SUBJECT % 3 == 1) + RNG.normal(size=12)[SUBJECT] + DATA["noise"] / 2
DATA["wave"] = np.sin(7 * DATA["x"]) / 2 + DATA["noise"]


def compare(*formulas):
    return jg.anova(*(jg.gam(formula, DATA) for formula in formulas)).iloc[1]


def test_a_between_subject_factor_has_the_f_test_of_the_subjects_means():
    means = DATA.groupby("id")["y"].mean()
    expected = stats.f_oneway(*(means[means.index % 3 == arm] for arm in range(3))).pvalue
    small, large = "y ~ time + re(id)", "y ~ time + arm + re(id)"
    for row in compare(small, large), compare(large, small):
        assert (abs(row["df"]), row["p_value"]) == pytest.approx((2, expected), rel=0.02)
    assert jg.gam(large, DATA).p_values["arm"] == pytest.approx(expected, rel=0.02)
    many = jg.gam_many(large[2:], DATA, responses=np.tile(DATA[["y"]], 8))
    np.testing.assert_allclose(many.p_values["arm"], expected, rtol=0.02)


def test_an_added_random_term_has_the_one_way_f_test():
    expected = stats.f_oneway(*DATA["noise"].to_numpy().reshape(12, 10)).pvalue
    assert compare("noise ~ 1", "noise ~ re(id)")["p_value"] == pytest.approx(expected, rel=0.05)


def test_added_serial_errors_have_the_restricted_likelihood_ratio():
    columns, y = np.c_[np.ones(120), DATA["x"]], DATA["y"].to_numpy()

    def restricted_deviance(rho):
        root = np.kron(np.eye(12), np.linalg.cholesky(linalg.toeplitz(rho ** np.arange(10))))
        white = np.linalg.solve(root, columns)
        squares = np.linalg.lstsq(white, np.linalg.solve(root, y))[1][0]
        determinants = 2 * np.log(np.diag(root)).sum() + np.linalg.slogdet(white.T @ white)[1]
        return 118 * np.log(squares) + determinants

    best = optimize.minimize_scalar(restricted_deviance, bounds=(-0.99, 0.99))
    row = compare("y ~ x", "y ~ x + ar1(time, by=id)")
    assert row["change"] == pytest.approx(restricted_deviance(0) - best.fun, rel=1e-5)
    assert row["p_value"] == pytest.approx(stats.chi2.sf(row["change"], 1))


def test_a_curve_in_place_of_a_line_has_the_test_of_nonlinearity():
    expected = jg.gam("wave ~ s(x, k=8)", DATA).nonlinear_p_values["s(x)"]
    assert compare("wave ~ x", "wave ~ s(x, k=8)")["p_value"] == pytest.approx(expected)


def test_a_curve_of_fixed_df_is_tested_for_lack_of_fit_by_its_deviance():
    small, large = jg.gam("y ~ s(time, df=3)", DATA), jg.gam("y ~ C(time)", DATA)
    expected = stats.f.sf((small.deviance - large.deviance) / 6 / large.scale, 6, 110)
    assert jg.anova(small, large)["p_value"].iloc[1] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("first", "second", "reason"),
    [
        ("y ~ x", "y ~ z + time", "neither model lies within"),
        ("y ~ x", "y ~ x + z + ar1(time, by=id)", "one at a time"),
        ("y ~ s(x, k=5)", "y ~ s(x, k=8)", "same terms"),
    ],
)
def test_anova_says_when_it_has_no_valid_test(first, second, reason):
    with pytest.warns(jg.FitWarning, match=reason):
        assert np.isnan(compare(first, second)["p_value"])


def test_a_joint_test_of_linear_terms_is_the_f_test():
    small, large = jg.gam("noise ~ time", DATA), jg.gam("noise ~ time + x + arm", DATA)
    ratio = (small.deviance - large.deviance) / 3 / large.scale
    assert large.test(["x", "arm"]) == pytest.approx((3 * ratio, 3, stats.f.sf(ratio, 3, 115)))
    with pytest.raises(ValueError, match="Did you mean 'arm'"):
        large.test(["arms"])


def test_a_joint_test_sees_smooths_that_hide_each_other():
    data = DATA.assign(twin=DATA["x"] + RNG.normal(0, 1e-3, 120), y=DATA["wave"] + 3 * DATA["x"])
    fit = jg.gam("y ~ s(x, k=5) + s(twin, k=5) + s(z, k=5)", data)
    assert fit.test("s(z)").p_value == fit.p_values["s(z)"]
    assert fit.test(["s(x)", "s(twin)"]).p_value < 1e-3 * min(fit.p_values.values())


def test_a_label_stands_for_all_its_categories():
    fit = jg.gam("arm ~ x + z", DATA, family="multinomial")
    assert fit.test("x") == fit.test(["x@b", "x@c"]) and fit.test("x").df == 2
    without = fit.predict(DATA.drop(columns="x"), exclude="x")
    np.testing.assert_allclose(without, fit.predict(DATA.assign(x=0)))
    assert len(fit.plot("z").axes) == 2
