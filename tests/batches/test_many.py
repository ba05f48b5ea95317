import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

import jaxgam as jg
from jaxgam.batches import findings, many_effects

pytestmark = pytest.mark.usefixtures("always_together")


@pytest.fixture(autouse=True)
def no_member_by_member_tests(monkeypatch):
    monkeypatch.setattr(findings, "of_one", None)
    monkeypatch.setattr(many_effects, "of_one", None)


def assert_reports_as_alone(many, index, alone, labels=()):
    for name, value in alone.coef.items():
        assert many.coef[name][index] == pytest.approx(value, abs=0.01 * alone.se[name])
    for kind in ("se", "edf", "p_values"):
        own = {name: getattr(many, kind)[name][index] for name in getattr(alone, kind)}
        assert own == pytest.approx(getattr(alone, kind), rel=0.01, abs=0)
    for label in labels:
        bands = many.effect(label, simultaneous=True)
        has = np.isfinite(bands.se[:, index])  # a group may lack some levels
        assert has.mean() > 0.5
        band = alone.effect(label, bands.x[has], simultaneous=True)
        np.testing.assert_allclose(bands.se[has, index], band.se, rtol=0.01, atol=1e-12)
        assert np.all(np.abs(bands.upper[has, index] - band.upper) <= 0.02 * band.se + 1e-12)


def test_many_responses_equal_their_own_fits_and_a_bad_one_is_reported(monkeypatch):
    monkeypatch.undo()
    monkeypatch.setattr("jaxgam.runtime.sizes.FEWEST_TOGETHER", 8)  # so these go one by one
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


def test_responses_report_as_their_own_fits_and_a_saved_batch_keeps_that(tmp_path):
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.random((300, 2)), columns=["x", "z"]).assign(
        g=rng.choice([*"abc"], 300)
    )
    responses = np.outer(np.sin(6 * data.x), [0, 1]) + rng.normal(size=(300, 2))
    terms, weights = "~ s(x, k=8) + s(x, by=g, k=5) + z", rng.uniform(0.5, 3, (300, 2))
    jg.gam_many(terms, data, responses=responses, weights=weights).save(tmp_path / "many")
    many = jg.load(tmp_path / "many")
    for i in range(2):
        alone = jg.gam(f"y {terms}", data.assign(y=responses[:, i]), weights=weights[:, i])
        assert_reports_as_alone(many, i, alone, ["s(x)", "s(x):g[c]", "z", "g"])


@pytest.mark.parametrize(
    ("terms", "label", "as_groups"),
    [
        ("lo(x, span=0.2) + s(z, k=5, shape='increasing')", "lo(x)", False),
        ("s(x, k='all') + z", "s(x)", True),
    ],
)
def test_terms_with_stand_ins_are_fitted_and_reported_on_together(terms, label, as_groups):
    rng = np.random.default_rng(6)
    data = pd.DataFrame(rng.random((220, 2)), columns=["x", "z"])
    responses = (np.sin(5 * data.x) + (data.z > 0.6)).to_numpy()[:, None] + rng.normal(
        size=(220, 4)
    )
    weights = rng.uniform(0.5, 2, responses.shape)
    each = [data.assign(y=responses[:, i], w=weights[:, i], id=i) for i in range(4)]
    if as_groups:
        many = jg.gam_many(f"y ~ {terms}", pd.concat(each), by="id", weights="w")
    else:
        many = jg.gam_many(f"~ {terms}", data, responses=responses, weights=weights)
    assert not many._alone
    assert_reports_as_alone(many, 3, jg.gam(f"y ~ {terms}", each[3], weights="w"), [label])


@pytest.mark.parametrize(
    ("terms", "as_groups"),
    [("z + s(x, k=120)", False), ("s(x, k=6) + fs(z, g, k=4)", True), ("s(z) + re(g)", False)],
)
def test_so_are_terms_that_are_eliminated(terms, as_groups, monkeypatch):
    monkeypatch.setattr("jaxgam.formula.study.LARGE_TERM", 12)
    monkeypatch.setattr("jaxgam.formula.smooths.LARGE_TERM", 12)
    rng = np.random.default_rng(7)
    data = pd.DataFrame(rng.random((300, 2)), columns=["x", "z"]).assign(g=np.arange(300) % 15)
    signal = 0.4 * np.sin(5 * data.x) + rng.normal(0, 0.3, 15)[data.g]
    responses = signal.to_numpy()[:, None] + rng.normal(size=(300, 3))
    each = [data.assign(y=responses[:, i], id=i) for i in range(3)]
    if as_groups:  # the last has fewer levels, and is padded
        each[2] = each[2].query("g < 11")
        many = jg.gam_many(f"y ~ {terms}", pd.concat(each), by="id")
    else:
        many = jg.gam_many(f"~ {terms}", data, responses=responses)
    alone = jg.gam(f"y ~ {terms}", each[2])
    assert alone._analysis.study.large is not None
    assert not many._alone
    assert_reports_as_alone(many, 2, alone, alone.terms[-1:])


def test_a_tensor_product_is_tested_at_its_level_and_finds_a_wave_along_one_margin():
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.random((300, 2)), columns=["x", "z"])
    responses = rng.normal(size=(300, 1500))
    responses[:, 0] += 2.5 * np.sin(11 * data.x) * (data.z - 0.5)
    many = jg.gam_many("~ x + z + ti(x, z, k=6)", data, responses=responses)
    wave, *null = many.p_values["ti(x, z)"]
    assert wave < 1e-6
    assert 0.07 < np.mean(np.array(null) < 0.1) < 0.125
    for i in (0, 1):
        alone = jg.gam("y ~ x + z + ti(x, z, k=6)", data.assign(y=responses[:, i]))
        assert many.p_values["ti(x, z)"][i] == pytest.approx(alone.p_values["ti(x, z)"], rel=0.01)


def test_responses_that_need_more_knots_get_them_together():
    rng = np.random.default_rng(2)
    x = rng.random(500)
    responses = np.sin(np.outer(x, [3, *[50] * 9])) + 0.3 * rng.normal(size=(500, 10))
    many = jg.gam_many("~ s(x)", {"x": x}, responses=responses)
    for i in (0, 9):
        alone = jg.gam("y ~ s(x)", {"x": x, "y": responses[:, i]})
        assert_reports_as_alone(many, i, alone)
        np.testing.assert_allclose(many.predict({"x": x})[:, i], many[i].fitted)
    assert many.edf["s(x)"][1:].min() > 25


def censored(y, eta):
    return -y[1] * eta - y[0] * jnp.exp(-eta)


@pytest.mark.parametrize("family", ["binomial", "cox", jg.Family(censored, start=[0])])
def test_responses_may_have_several_columns(family):
    rng = np.random.default_rng(3)
    x, responses = rng.random(200), rng.integers([1, 0], [9, 2], (200, 3, 2)).astype(float)
    responses[5, 2, 0] = np.nan
    with pytest.warns(jg.FitWarning, match="1 of 3 fits"):
        many = jg.gam_many("~ x", {"x": x}, responses=responses, family=family)
    data = {"x": x, "a": responses[:, 1, 0], "b": responses[:, 1, 1]}
    alone = jg.gam("Surv(a, b) ~ x" if family == "cox" else "cbind(a, b) ~ x", data, family=family)
    assert_reports_as_alone(many, 1, alone)
    assert many[1].deviance == pytest.approx(alone.deviance)
    assert np.isnan(many.se["x"][2])


FORMULA = "y ~ s(x) + s(z, df=3) + day + offset(log(hours))"


@pytest.fixture(scope="module")
def stores(always_together):
    """Store 3 lacks a day, 4 has a wave that needs more knots, 5 a bad count, and 9 one row."""
    rng = np.random.default_rng(4)
    store = rng.permutation(np.repeat(np.arange(1, 10), [400, 450, 350, 500, 90, 500, 420, 380, 1]))
    data = pd.DataFrame(rng.random((len(store), 2)), columns=["x", "z"])
    data["hours"] = rng.uniform(1, 2, len(store))
    data = data.assign(store=store, day=rng.choice([*"abc"], len(store)), w=1.0 * (data.z > 0.02))
    data["y"] = rng.poisson(
        data.hours * np.exp(2 + np.sin(data.x * np.where(store == 4, 55, store)))
    )
    data.loc[data.store == 3, "day"] = data.day.replace("c", "b")
    data.loc[data.index[data.store == 5][0], ["y", "w"]] = -1, 1
    data.loc[data.index[data.store == 2][:3], "x"] = np.nan
    options = {"family": "poisson", "weights": "w", "missing": "drop"}
    with pytest.warns(jg.FitWarning, match="2 of 9 fits.*not negative"):
        many = jg.gam_many(FORMULA, data, by="store", **options)
    good = [name for name in many.names if name not in "59"]
    return (
        data,
        many,
        {name: jg.gam(FORMULA, data[data.store == int(name)], **options) for name in good},
    )


def test_groups_equal_their_own_fits(stores):
    _, many, fits = stores
    assert sum(len(cohort) for cohort in many._together if cohort.kin) >= 4
    for name, alone in fits.items():
        assert_reports_as_alone(many, many.names.index(name), alone, ["s(x)"] * (name in "234"))
        assert str(many[name].summary()).splitlines()[3:] == str(alone.summary()).splitlines()[3:]
        np.testing.assert_allclose(many[name].fitted, alone.fitted, rtol=1e-6)
        assert many.lam["s(x)"][int(name) - 1] == pytest.approx(alone.lam["s(x)"], rel=1e-4)
    with pytest.raises(ValueError, match="not negative"):
        many["5"]


def test_each_row_is_predicted_by_its_own_group_and_a_gap_is_that_groups_alone(stores, tmp_path):
    data, many, fits = stores
    many.save(tmp_path / "stores")
    new = data.head(300).assign(day="c", x=np.linspace(-0.2, 1.2, 300))
    new.loc[0, "store"] = 77
    own, every = jg.load(tmp_path / "stores").predict_by_group(new), many.predict(new)
    assert np.array_equal(np.isnan(own), new.store.isin([3, 5, 9, 77]))
    assert list(np.isnan(every).any(axis=0)) == [name in "359" for name in many.names]
    for name in fits.keys() - {"3"}:
        rows = new.store == int(name)
        np.testing.assert_allclose(own[rows], fits[name].predict(new[rows]), rtol=1e-6)
        np.testing.assert_allclose(every[:, int(name) - 1], fits[name].predict(new), rtol=1e-6)
    assert list(np.isnan(many.effect("day").se[:, 2])) == [False, False, True]
    with pytest.raises(ValueError, match="level 'd'"):
        many.predict_by_group(new.assign(day="d"))


def test_a_position_that_is_another_groups_name_is_warned_of(stores):
    _, many, fits = stores
    with pytest.warns(jg.FitWarning, match=r"named 2\. .*many\['1'\]"):
        assert many[1].deviance == pytest.approx(fits["2"].deviance)
    assert many[0].deviance == pytest.approx(fits["1"].deviance)
    with pytest.raises(IndexError, match=r"many\['9'\]"):
        many[9]


def test_a_warning_of_some_groups_names_the_first():
    data = {"x": [1, 2, 3, 4, 5, 5, 5, 5], "y": [1, 3, 2, 5, 1, 2, 3, 5], "shop": [*"aaaabbbb"]}
    with pytest.warns(jg.FitWarning, match="In the group 'b': Dropped as aliased"):
        many = jg.gam_many("y ~ x", data, by="shop")
    np.testing.assert_allclose(many.coef["x"], [1.1, np.nan])


def test_warnings_beyond_the_first_few_are_counted():
    rng = np.random.default_rng(7)
    data = pd.DataFrame(rng.random((12 * 30, 13)), columns=[*"abcdefghijkly"])
    data["shop"] = np.arange(len(data)) % 12
    for shop, name in enumerate("abcdefghijkl"):
        data.loc[data.shop == shop, name] = 0
    with pytest.warns(jg.FitWarning) as caught:
        jg.gam_many("y ~ . - shop", data, by="shop")
    assert len(caught) == 11
    assert "2 more warnings" in str(caught[-1].message)


def test_contrasts_against_another_level_are_warned_of():
    data = {"day": [*"aabbccbbcc"], "y": np.arange(10) ** 2, "shop": [1] * 6 + [2] * 4}
    many = jg.gam_many("y ~ day", data, by="shop")
    with pytest.warns(jg.FitWarning, match="such as '2', lack the level 'a' of day"):
        np.testing.assert_allclose(many.coef["day[T.c]"], [20, 30])


def test_a_group_that_lacks_a_category_gives_it_no_chance():
    rng, group = np.random.default_rng(5), np.arange(300) % 2
    data = {"x": rng.random(300), "y": rng.integers(0, 4, 300).clip(group)}
    many = jg.gam_many("y ~ x", data, by=group, family="ordinal")
    with pytest.raises(ValueError, match="by="):
        many.predict_by_group(data)
    chances = many.predict_by_group(data, by=group)
    np.testing.assert_allclose(chances[1::2, 1:], many[1].fitted)
    np.testing.assert_allclose(chances[::2], many[0].fitted)
    assert not chances[1::2, 0].any()


def test_groups_may_each_number_their_own_matched_sets():
    rng, row = np.random.default_rng(0), np.arange(120)
    data = {"x": rng.normal(size=120), "case": row % 3 == 0, "set": row % 60 // 3}
    data |= {"site": row // 60, "w": 1 + row // 60}
    options = {"family": "conditional_logistic", "weights": "w"}
    many = jg.gam_many("case ~ x + strata(set)", data, by="site", **options)
    alone = jg.gam("case ~ x + strata(set)", {k: v[60:] for k, v in data.items()}, **options)
    assert many.coef["x"][1] == pytest.approx(alone.coef["x"])
