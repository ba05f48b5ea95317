import numpy as np
import pytest
from scipy import interpolate, optimize

import jaxgam as jg

RNG = np.random.default_rng(0)
X, Z, NOISE = RNG.random(300), RNG.random(300), 0.2 * RNG.normal(size=300)
ADDITIVE = np.sin(5 * X) + 4 * (Z - 0.5) ** 2
DATA = {"x": X, "z": Z, "y": ADDITIVE + NOISE}


def test_thin_plate_with_a_knot_at_each_point_is_scipys():
    data = {name: values[:60] * (3 if name == "x" else 1) for name, values in DATA.items()}
    fit = jg.gam("y ~ s(x, z, lam=0.01, isotropic=True)", data)
    points = np.column_stack([data["x"], data["z"]])
    exact = interpolate.RBFInterpolator(points, data["y"], smoothing=8 * np.pi * 0.01)
    new = {"x": 3 * X[60:], "z": Z[60:]}
    np.testing.assert_allclose(fit.predict(new), exact(np.column_stack([*new.values()])), atol=1e-7)


def test_a_tensor_product_is_penalized_least_squares_on_products_of_splines():
    def margin(x):
        knots = np.quantile(x, np.linspace(0, 1, 5))
        spline, grid = interpolate.CubicSpline(knots, np.eye(5), bc_type="natural"), 20_001
        bend = spline(np.linspace(x.min(), x.max(), grid), 2)
        return spline(x), bend.T @ bend * np.ptp(x) / (grid - 1) / 5

    (first, rough_x), (second, rough_z) = margin(X), margin(Z)
    columns = np.einsum("ia,ib->iab", first, second).reshape(300, -1)
    penalty = 0.01 * np.kron(rough_x, np.eye(5)) + 0.5 * np.kron(np.eye(5), rough_z)
    exact = columns @ np.linalg.solve(columns.T @ columns + penalty, columns.T @ DATA["y"])
    for solver in ("direct", "backfit"):
        fit = jg.gam("y ~ te(x, z, k=5, lam=[0.01, 0.5])", DATA, solver=solver)
        np.testing.assert_allclose(fit.fitted, exact, atol=1e-6)


@pytest.mark.parametrize("term", ["s(x, z)", "te(x, z)"])
def test_a_surface_is_recovered_whatever_the_units_and_is_drawn(term):
    fit = jg.gam(f"y ~ {term}", DATA)
    assert np.std(fit.fitted - ADDITIVE) < 0.08 and term in str(fit.summary())
    other = jg.gam(f"y ~ {term}", {**DATA, "x": X * 1e9, "z": Z * 1e-3 + 5})
    np.testing.assert_allclose(other.fitted, fit.fitted, atol=1e-5)
    assert fit.plot().axes[0].get_title() == term
    assert fit.plot(surface="perspective").axes[0].name == "3d"


def test_a_product_of_numbers_is_not_drawn_as_a_surface():
    assert len(jg.gam("y ~ x * z", DATA).plot().axes) == 2


def test_both_tests_of_additivity_find_an_interaction_and_only_then():
    product = (np.sin(5 * X) - 0.14) * (4 * (Z - 0.5) ** 2 - 1 / 3)
    for size in (0, 0.7):
        data = {**DATA, "y": DATA["y"] + size * product}
        tensor = jg.gam("y ~ s(x) + s(z) + ti(x, z)", data).p_values["ti(x, z)"]
        nelder = jg.gam("y ~ s(x) + s(z)", data).product_test("s(x)", "s(z)")
        assert abs(nelder.estimate - size) < 3 * nelder.se
        assert max(tensor, nelder.p_value) < 1e-6 if size else min(tensor, nelder.p_value) > 0.01


@pytest.mark.parametrize(
    ("shape", "order", "sign"),
    [("increasing", 1, 1), ("decreasing", 1, -1), ("convex", 2, 1), ("concave", 2, -1)],
)
def test_a_shape_holds_everywhere_and_is_the_best_such_fit(shape, order, sign):
    y = np.sin(9 * X) / 2 + sign * (2 * X - 0.7) ** order + NOISE
    fit = jg.gam(f"y ~ s(x, shape='{shape}', k=12, lam=1e-4)", {"x": X, "y": y})
    assert (
        sign * fit.effect("s(x)", np.linspace(-1, 2, 3001), derivative=order).estimate
    ).min() > -1e-9

    knots, grid = np.quantile(X, np.linspace(0, 1, 12)), np.linspace(X.min(), X.max(), 1001)
    spline = interpolate.CubicSpline(knots, np.eye(12), bc_type="natural")
    rows = np.vstack([spline(X), spline(grid, 2) * np.sqrt(1e-4 * np.ptp(X) / 1000)])
    root, held = (
        np.linalg.cholesky(rows.T @ rows),
        sign * spline(grid if order == 1 else knots[1:-1], order),
    )
    free, normals = np.linalg.solve(root, spline(X).T @ y), np.linalg.solve(root, held.T)
    best = np.linalg.solve(root.T, free + normals @ optimize.nnls(normals, -free)[0])
    # The monotone constraints are sufficient, and so a little stricter than the grid's.
    np.testing.assert_allclose(fit.fitted, spline(X) @ best, atol=0.03 if order == 1 else 1e-4)
    assert (
        0.9
        < fit.df["s(x)"]
        < np.trace(np.linalg.solve(rows.T @ rows, rows[:300].T @ rows[:300])) - 2
    )


def test_a_shape_that_does_not_bind_changes_nothing():
    data = {**DATA, "y": 3 * X + np.sin(5 * X) / 4 + np.sin(5 * Z) + NOISE}
    free, held = (jg.gam(f"y ~ s(x{one}) + s(z)", data) for one in ("", ", shape='increasing'"))
    np.testing.assert_allclose(held.fitted, free.fitted, atol=1e-5)
    assert held.df == pytest.approx(free.df, abs=1e-4)
