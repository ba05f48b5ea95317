import numpy as np
import pytest
from scipy import linalg

from jaxgam.linalg.bordered import Bordered
from jaxgam.linalg.structured import Blocks

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize(("rough", "tolerance"), [(False, 1e-8), (True, 0.01)])
def test_traces_beside_a_wide_border_match_dense_algebra(rough, tolerance):
    rng, small, large = np.random.default_rng(0), 450, 600
    columns = linalg.block_diag(*rng.normal(size=(large // 2, 6, 2)))
    columns = np.hstack([np.eye(small)[rng.integers(0, small, len(columns))], columns])
    gram = columns.T @ columns
    blocks = np.array([gram[j : j + 2, j : j + 2] for j in range(small, small + large, 2)])
    penalties = np.zeros((3, small + large))
    penalties[0, :small], penalties[1, small::2], penalties[2, small + 1 :: 2] = 1, 2, 5

    matrix = Bordered(gram[:small, :small], gram[small:, :small], Blocks(blocks))
    first, second = matrix.inverse(penalties.sum(0)).traces(penalties, np.array([1, 2]), rough)

    inverse = np.linalg.inv(gram + np.diag(penalties.sum(0)))
    np.testing.assert_allclose(first, penalties @ np.diag(inverse), rtol=1e-8)
    exact = penalties @ inverse**2 @ penalties.T
    np.testing.assert_allclose(second, exact, atol=tolerance * exact.diagonal().min())
