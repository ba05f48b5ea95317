import numpy as np
import pytest
from scipy import stats

import jaxgam as jg
from tests.batches.test_bootstrap import DATA, EXACT, dense

pytestmark = pytest.mark.usefixtures("always_together")


def test_path_and_cross_validation():
    fit = jg.gam(EXACT, DATA, family="poisson")
    grid, other = np.logspace(-2, 2, 5), fit.lam["s(b)"]
    path = fit.path({"s(a)": grid})
    eta, columns, weights, penalty, _ = dense([grid[3], other], np.ones(240))[1]
    gram = columns.T * weights @ columns
    np.testing.assert_allclose(path[3].eta, eta, atol=1e-5)
    spare = 240 - np.trace(np.linalg.solve(gram + penalty, gram))
    assert path.gcv[3] == pytest.approx(240 * path.deviance[3] / spare**2)
    scores = fit.cross_validate(4, lam={"s(a)": grid})
    held = scores.fold == 2
    alone = jg.gam(
        f'y ~ s(a, k="all", lam={grid[3]}) + s(b, k="all", lam={other})',
        DATA,
        family="poisson",
        weights=~held,
    )
    y = DATA["y"][held]
    expected = 2 * np.mean(stats.poisson.logpmf(y, y) - stats.poisson.logpmf(y, alone.fitted[held]))
    assert scores.deviance[3, 2] == pytest.approx(expected, rel=1e-5)
    for result, values in ((path, path.gcv), (scores, scores.mean)):
        np.testing.assert_array_equal(result.plot().axes[0].lines[0].get_ydata(), values)


def test_a_local_smoothers_held_out_loss_is_that_of_its_predictions():
    formula, held = "y ~ running_line(a, span=0.4) + b", np.arange(240) % 3 == 1
    fit = jg.gam(formula, DATA, weights=1.0 + DATA["site"])
    scores = fit.cross_validate(np.arange(240) % 3)
    alone = jg.gam(formula, DATA, weights=(1.0 + DATA["site"]) * ~held)
    squares = (1 + DATA["site"]) * (DATA["y"] - alone.fitted) ** 2
    assert scores.deviance[0, 1] == pytest.approx(squares[held].mean(), rel=0.02)
