"""What the printed summary and the plots show."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import jaxgam as jg

RNG = np.random.default_rng(0)
LON, LAT = 2 * RNG.random(400), RNG.random(400)
DATA = {"lon": LON, "lat": LAT, "y": RNG.normal(np.sin(3 * LON) * LAT, 0.1)}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_p_values_are_floored_in_print_alone():
    summary = jg.gam("y ~ s(lon) + lat", DATA).summary()
    assert "<2e-16" in str(summary) and "&lt;2e-16" in summary._repr_html_()
    assert 0 < summary.terms.loc["s(lon)", "p"] < 1e-30


def test_each_threshold_has_a_row_with_its_error():
    grades = pd.cut(RNG.logistic(2 * LAT), [-np.inf, 0, 1, 2, np.inf])
    fit = jg.gam("y ~ lat", {"lat": LAT, "y": grades}, family="ordinal")
    table = fit.summary().params
    assert list(table.index) == [f"thresholds[{j}]" for j in range(3)]
    np.testing.assert_array_equal(table.T, [fit.params["thresholds"], fit.params_se["thresholds"]])


@pytest.mark.parametrize(
    ("term", "aspect"),
    [("s(lon, lat)", 1), ("s(lon, far)", "auto"), ("s(lon, I(lat / 5), isotropic=True)", 1)],
)
def test_a_map_has_equal_aspect(term, aspect):
    fit = jg.gam(f"y ~ {term}", DATA | {"far": 1000 * LAT})
    assert fit.plot().axes[0].get_aspect() == aspect


def test_a_map_of_the_standard_error_spans_the_bands_own():
    fit = jg.gam("y ~ s(lon, lat)", DATA)
    filled = fit.plot(surface="se").axes[0].collections[0]
    errors = fit.effect("s(lon, lat)").se
    assert (filled.zmin, filled.zmax) == pytest.approx((errors.min(), errors.max()), rel=0.1)


def test_a_legend_has_every_level():
    data = DATA | {"g": np.where(LAT > 0.5, "_other", "$a$")}
    legend = jg.gam("y ~ lon * g", data).plot("lon:g").axes[0].get_legend()
    assert [text.get_text() for text in legend.texts] == [r"\$a\$", "_other"]
