import numpy as np
import pandas as pd
import pytest
from sklearn.impute import SimpleImputer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

import jaxgam as jg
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


def test_a_grid_search_over_a_pipeline_finds_the_curve():
    pipeline = make_pipeline(SimpleImputer(), GAMClassifier())
    search = GridSearchCV(pipeline, {"gamclassifier__lam": [1e-3, 1e3]}, scoring="neg_log_loss")
    search.fit(X[["dose mg"]], np.where(Y > 0.5, "high", "low"))
    assert search.best_params_ == {"gamclassifier__lam": 1e-3}
    assert list(search.predict(pd.DataFrame({"dose mg": [0.25, 0.75]}))) == ["high", "low"]
