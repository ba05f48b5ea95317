import numpy as np
import pandas as pd
import pytest
from sklearn.impute import SimpleImputer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

import jaxgam as jg
from jaxgam.formula.default_options import with_default_options
from jaxgam.sklearn import GAMClassifier, GAMRegressor

RNG = np.random.default_rng(0)
X = pd.DataFrame({"dose mg": RNG.random(300), "group": RNG.choice(["a", "b"], 300)})
Y = np.sin(6 * X["dose mg"]) + (X["group"] == "b") + 0.3 * RNG.normal(size=300)


@pytest.mark.filterwarnings("ignore::jaxgam.FitWarning", "ignore:Skipping check")
@pytest.mark.parametrize("estimator", [GAMRegressor(), GAMClassifier()], ids=repr)
def test_scikit_learns_checks_pass(estimator):
    results = check_estimator(estimator, on_fail=None)
    assert [(r["check_name"], r["exception"]) for r in results if r["status"] == "failed"] == []
    assert sum(r["status"] == "passed" for r in results) > 40


def test_the_default_is_gam_with_smooths_and_factors():
    weights = RNG.uniform(0.5, 2, 300)
    model = GAMRegressor().fit(X, Y, sample_weight=weights)
    fit = jg.gam("y ~ s(`dose mg`) + group", X.assign(y=Y), weights=weights)
    np.testing.assert_allclose(model.predict(X), fit.fitted)
    assert list(model.feature_names_in_) == list(X)
    with pytest.raises(ValueError, match="feature names"):
        model.predict(X[["group", "dose mg"]])


def test_options_reach_the_smooths_of_a_formula():
    model = GAMRegressor("y ~ s(`dose mg`) + group", df=3).fit(X, Y)
    assert model.gam_.df["s(dose mg)"] == pytest.approx(3, abs=0.01)
    with pytest.warns(jg.FitWarning, match="df=5 changes nothing"):
        model.set_params(formula="s(`dose mg`, df=3) + group", df=5).fit(X, Y)
    assert model.gam_.df["s(dose mg)"] == pytest.approx(3, abs=0.01)


@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        ("s(log(a)) + s (b, lam=1,)", "s(log(a), df=D, k=K) + s (b, lam=1, k=K)"),
        ("s(a, 4, knots=[1, 2]) + te(a, b)", "s(a, 4, knots=[1, 2]) + te(a, b, k=K)"),
        ("s(g, bs='re') + fs(a, g:h) + `s(a)`", "s(g, bs='re') + fs(a, g:h, k=K) + `s(a)`"),
        ("lo(a) + lo(b, span=0.3) + ns(a, 3)", "lo(a, df=D) + lo(b, span=0.3) + ns(a, 3)"),
    ],
)
def test_a_terms_own_options_come_first(terms, expected):
    assert with_default_options(terms, [], {"df": "D", "k": "K"})[0] == expected


def test_a_left_side_that_is_not_y_is_warned_of():
    for left in ("log(y)", "`dose mg`"):
        with pytest.warns(jg.FitWarning, match="left side.*is ignored"):
            GAMRegressor(f"{left} ~ s(`dose mg`) + group").fit(X, Y)
    model = GAMRegressor("y ~ s(`dose mg`) + group").fit(X.assign(y=Y), Y)
    assert model.gam_.converged


def test_a_bad_cell_in_an_array_is_named():
    cells = X[["dose mg"]].to_numpy(object, copy=True)
    cells[17, 0] = "n/a"
    with pytest.raises(ValueError, match="row 17 of the column 0 has 'n/a'"):
        GAMRegressor().fit(cells, Y)


def test_a_grid_search_over_a_pipeline_finds_the_curve():
    pipeline = make_pipeline(SimpleImputer(), GAMClassifier())
    search = GridSearchCV(pipeline, {"gamclassifier__lam": [1e-3, 1e3]}, scoring="neg_log_loss")
    search.fit(X[["dose mg"]], np.where(Y > 0.5, "high", "low"))
    assert search.best_params_ == {"gamclassifier__lam": 1e-3}
    assert list(search.predict(pd.DataFrame({"dose mg": [0.25, 0.75]}))) == ["high", "low"]
