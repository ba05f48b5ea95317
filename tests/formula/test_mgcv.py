"""mgcv's spellings give the model that it means, or name the nearest."""

import numpy as np
import pandas as pd
import pytest

import jaxgam as jg
from jaxgam.families.names import as_family

rng = np.random.default_rng(0)
DATA = pd.DataFrame(rng.random((240, 2)), columns=["x", "temp.20m"])
DATA = DATA.assign(
    g=rng.choice([*"abcd"], 240), h=rng.choice([*"uvw"], 240), a=1.0 * (DATA.index % 2)
)
DATA["y"] = np.exp(
    np.sin(6 * DATA.x) * DATA.a + (DATA.g == "a") * DATA.x + rng.normal(size=240) / 3
)
DATA["gh"], SPAN = DATA.g + ":" + DATA.h, np.ptp(DATA.x)


@pytest.mark.parametrize(
    ("theirs", "ours", "note"),
    [
        ('s(x, bs="cr", k=-1, m=2)', "s(x)", None),
        ('s(x, bs="tp")', "s(x)", "thin-plate"),
        ('s(x, bs="cc", k=10)', "s(x, period=SPAN, k=9)", "repeats every"),
        ("s(x, fx=TRUE)", "ns(x, 9)", None),
        ('s(g, bs="re", k=4)', "re(g)", None),
        ('s(x, g, bs="re")', "re(g, by=x)", None),
        ('s(g, h, bs="re")', "re(gh)", None),
        ("re(g:h)", "re(gh)", None),
        ('s(g, x, bs="fs", k=5)', "fs(x, g, k=5)", "factor smooth"),
        ('s(x, g, bs="fs", k=6, xt=list(bs="cc"))', "fs(x, g, k=5, period=SPAN)", "repeats every"),
        ('s(x, temp.20m, bs="tp", k=20)', "s(x, `temp.20m`, k=20, isotropic=True)", "other knots"),
        (
            'te(x, temp.20m, bs=c("cc", "cr"), k=c(5, 4))',
            "te(x, temp.20m, k=4, period=[SPAN, None])",
            "repeats",
        ),
        ("as.factor(a)", "C(a)", None),
        ("-1 + s(x, by=a, k=12) + s(x, by=I(1 - a), k=12)", "s(x, by=C(a), knots=KNOTS)", None),
    ],
)
def test_a_spelling_is_the_same_fit(theirs, ours, note):
    context = {"SPAN": SPAN, "KNOTS": np.quantile(DATA.x, np.linspace(0, 1, 12))}
    fit = jg.gam(f"y ~ {theirs}", DATA, method="REML")
    same = jg.gam(f"y ~ {ours}", DATA, context=context)
    np.testing.assert_allclose(fit.predict(DATA), same.fitted, atol=1e-4)
    np.testing.assert_allclose(fit.interval(DATA).se, same.interval(DATA).se, rtol=1e-3)
    assert note in " ".join(fit.summary().notes) if note else not fit.notes


@pytest.mark.parametrize("basis", ["cs", "ts"])
def test_a_shrinkage_basis_can_lose_its_line(basis):
    noise = np.random.default_rng(1).normal(size=120)
    data = {"x": np.tile(np.linspace(0, 1, 120), 2), "y": np.append(noise, -noise)}
    fit = jg.gam(f"y ~ s(x, bs='{basis}')", data)
    assert fit.edf["s(x)"] < 0.01
    assert "second penalty" in fit.notes[-1]


def test_combinations_keep_their_names_for_new_rows():
    data = DATA.assign(
        g=DATA.g.replace({"a": "p:q", "b": "p"}), h=DATA.h.replace({"u": "r", "v": "q:r"})
    )
    fit = jg.gam("y ~ re(g:h, lam=1)", data)
    assert fit.terms == ["re(g:h)"]
    assert len(fit.effect("re(g:h)").x) == 12
    np.testing.assert_allclose(fit.predict(data.tail(2)), fit.fitted[-2:])
    new = fit.predict({"g": ["c", None], "h": ["new", "r"]})
    np.testing.assert_allclose(new, [fit.coef["Intercept"], np.nan])


@pytest.mark.parametrize(
    ("name", "described"),
    [
        ("Gamma(link=log)", "gamma, log link"),
        ("binomial('probit')", "binomial, probit link"),
        ("inverse.gaussian", "inverse_gaussian, inverse_squared link"),
        ("nb()", "negative_binomial, log link"),
        ("gaulss", "gaussian_location_scale"),
    ],
)
def test_families_have_their_names_in_r(name, described):
    assert as_family(name).describe() == described


@pytest.mark.parametrize(
    ("terms", "options", "nearest"),
    [
        ("s(x, sp=1)", {}, "lam=.*df="),
        ("s(x, m=1)", {}, 'bs="cs"'),
        ("s(x, by=g, id=1)", {}, r"fs\(x, group\)"),
        ("s(x, bs='ps')", {}, "cubic spline"),
        ("s(x, bs='cubic')", {}, "Unknown basis"),
        ("s(x, a, bs='re')", {}, r"re\(group, by=x\)"),
        ("te(x, g, bs=c('cr', 're'))", {}, r"fs\(x, group\)"),
        ("t2(x, a)", {}, r"te\(x, z\)"),
        ("te(x, g)", {}, r"s\(x, by=g\)"),
        ("x - offset(a)", {}, r"offset\(-x\)"),
        ("x", {"family": "ziP"}, "zero_inflated_poisson"),
        ("x", {"method": "ML"}, "'reml'"),
    ],
)
def test_what_is_not_offered_names_the_nearest(terms, options, nearest):
    with pytest.raises(ValueError, match=nearest):
        jg.gam(f"y ~ {terms}", DATA, **options)
