"""Members that lack rows or levels, and what is said of bad input to a batch."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import jaxgam as jg

rng = np.random.default_rng(0)
DATA = pd.DataFrame({"x": rng.random(200), "f": rng.choice([*"abc"], 200), "g": np.arange(200) % 2})
Y = (np.sin(3 * DATA.x) + 0.4 * (DATA.f == "b")).to_numpy()[:, None] + rng.normal(size=(200, 3))
DATA["y"] = Y[:, 0]


def least_squares(y, rows, columns, weights=1.0):
    design = np.column_stack([np.ones(200), *columns]) * np.sqrt(weights * rows)[:, None]
    return np.linalg.lstsq(design, np.where(rows, y, 0) * np.sqrt(weights))[0]


def test_a_member_whose_weights_delete_a_level_has_a_model_without_it(tmp_path):
    weights = np.column_stack([DATA.f != "c", DATA.f != "a", DATA.x > 0.1])
    jg.gam_many("~ x + f", DATA, responses=Y, weights=weights).save(tmp_path / "many")
    many = jg.load(tmp_path / "many")
    with pytest.warns(jg.FitWarning, match="1 member.*lack the level 'a' of f"):
        coef = pd.DataFrame(many.coef)[["Intercept", "x", "f[T.b]", "f[T.c]"]]
    for i, level in (0, "b"), (1, "c"):
        expected = least_squares(Y[:, i], weights[:, i], [DATA.x, DATA.f == level])
        np.testing.assert_allclose(coef.iloc[i].dropna(), expected)
    np.testing.assert_allclose(many.edf["f"], [1, 1, 2])
    lost = [[False, True, False], [False] * 3, [True, False, False]]
    assert np.isnan(many.predict({"x": [0.5] * 3, "f": [*"abc"]})).tolist() == lost
    assert np.isnan(many.effect("f").estimate).tolist() == lost


@pytest.mark.parametrize("held_as", [np.array, sparse.csr_array, "masked"])
def test_a_missing_response_is_dropped_from_its_member_alone_or_named(held_as):
    gaps = np.zeros(Y.shape, bool)
    gaps[3, 1] = True
    if held_as == "masked":
        responses = np.ma.masked_equal(np.where(gaps, -999, Y), -999)
    else:
        responses = held_as(np.where(gaps, np.nan, Y))
    with pytest.warns(jg.FitWarning, match="number 1. responses= has a missing value .* row 3"):
        assert list(jg.gam_many("~ x", DATA, responses=responses).converged) == [True, False, True]
    many = jg.gam_many("~ x", DATA, responses=responses, weights="x", missing="drop")
    slopes = [least_squares(Y[:, i], ~gaps[:, i], [DATA.x], DATA.x.values)[1] for i in range(3)]
    np.testing.assert_allclose(many.coef["x"], slopes)


def test_rows_with_no_group_may_be_dropped():
    data = DATA.assign(g=DATA.g.where(DATA.index != 4))
    with pytest.raises(ValueError, match="by has missing values"):
        jg.gam_many("y ~ x", data, by="g")
    many = jg.gam_many("y ~ x", data, by="g", weights=DATA.x.values, missing="drop")
    expected = least_squares(DATA.y, (data.g == 0).values, [DATA.x], DATA.x.values)
    assert many.coef["x"][0] == pytest.approx(expected[1])
    assert list(np.isnan(many.predict_by_group(data.head(6)))) == [False] * 4 + [True, False]


def test_each_member_may_have_its_own_offset_in_new_rows():
    many = jg.gam_many("~ x", DATA, responses=Y, offset=Y / 2)
    own = np.column_stack([many[i].fitted for i in range(3)])
    np.testing.assert_allclose(many.predict(DATA, offset=Y / 2), own)
    with pytest.raises(ValueError, match=r"not \(rows, members\)"):
        many.predict(DATA, offset=Y[:, :2])


def test_members_may_select_their_terms(always_together):
    noise = DATA.assign(y=Y[:, 1] - np.sin(3 * DATA.x))
    many = jg.gam_many("y ~ s(x, k=6)", noise, by="g", select=True)
    alone = jg.gam("y ~ s(x, k=6)", noise.query("g == 1"), select=True)
    assert many.edf["s(x)"][1] == pytest.approx(alone.edf["s(x)"], abs=0.01)
    assert alone.edf["s(x)"] < 0.9


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": -np.ones(Y.shape)}, "3 of 3 fits did not converge. .*must not be negative"),
        ({"weights": np.ones(Y.shape) * [1, 0, 1]}, "number 1. No rows are left"),
        ({"family": "poisson"}, "poisson"),
    ],
)
def test_a_failure_names_what_is_wrong_with_the_members_data(options, message):
    with pytest.warns(jg.FitWarning, match=message):
        jg.gam_many("~ x", DATA, responses=Y, **options)


def test_bad_arguments_name_their_cause():
    fit, named = jg.gam("y ~ x", DATA), pd.DataFrame(Y, columns=[*"uvw"])
    boot, slope = fit.bootstrap(9, seed=0), fit.coef["x"]
    for message, call in {
        "another order": lambda: jg.gam_many("~ x", DATA, responses=named, weights=named[[*"wvu"]]),
        "not a list of names": lambda: jg.gam_many("y ~ x", DATA, by=["f", "g"]),
        "one position or name": lambda: jg.gam_many("~ x", DATA, responses=Y)[1:],
        "which term": lambda: fit.path([1, 2]),
        "one row in each stratum": lambda: fit.bootstrap(9, seed=0, strata=np.arange(200)),
        "among 9 replicates": lambda: boot.weights(9),
        "not dict": lambda: boot.statistic(lambda one: one.coef),
        "not NoneType": lambda: boot.statistic(lambda one: None),
        "same length": lambda: boot.statistic(lambda one: [1] * (1 + (one.coef["x"] > slope))),
    }.items():
        with pytest.raises((ValueError, TypeError, IndexError), match=message):
            call()
