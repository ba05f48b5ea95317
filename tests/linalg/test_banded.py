import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxgam import core

pytestmark = pytest.mark.usefixtures("x64")


def system(size, width, seed=0):
    rng = np.random.default_rng(seed)
    root = np.tril(np.triu(rng.normal(size=(size, size)) / 3, -width), -1) + 2 * np.eye(size)
    return root @ root.T, rng.normal(size=(size, 2))


def to_band(matrix, width):
    return np.stack([np.pad(np.diag(matrix, -d), (0, d)) for d in range(width + 1)])


@jax.jit
def everything(band, rhs):
    factor = core.banded_cholesky(band)
    solved = core.banded_solve(factor, rhs)
    return factor, solved, core.banded_logdet(factor), core.banded_inverse(factor)


@pytest.mark.parametrize("width", [0, 1, 3])
def test_matches_dense_algebra(width):
    matrix, rhs = system(30, width)
    band = to_band(matrix, width)
    band[-1, 30 - width :] = np.nan  # entries past the last row are ignored
    factor, solved, logdet, inverse = everything(band, rhs)
    np.testing.assert_allclose(factor, to_band(np.linalg.cholesky(matrix), width), atol=1e-12)
    np.testing.assert_allclose(solved, np.linalg.solve(matrix, rhs), atol=1e-12)
    np.testing.assert_allclose(logdet, np.linalg.slogdet(matrix)[1])
    np.testing.assert_allclose(inverse, to_band(np.linalg.inv(matrix), width), atol=1e-12)


def test_gradients_under_vmap():
    matrices = [system(12, 2, seed)[0] for seed in range(3)]
    rhs = np.arange(12.0)

    def objective(band):
        _, solved, logdet, _ = everything(band, rhs)
        return logdet + rhs @ solved

    slopes = jax.jit(jax.vmap(jax.grad(objective)))(np.stack([to_band(m, 2) for m in matrices]))
    for matrix, slope in zip(matrices, slopes, strict=True):
        solved = np.linalg.solve(matrix, rhs)
        expected = to_band(np.linalg.inv(matrix) - np.outer(solved, solved), 2)
        np.testing.assert_allclose(slope, expected * [[1], [2], [2]], atol=1e-10)


def test_an_indefinite_matrix_gives_nan():
    assert jnp.isnan(core.banded_cholesky([[1.0, 1.0], [2.0, 0.0]])).any()


def test_a_factor_of_a_sum_is_that_of_the_dense_sum():
    rng = np.random.default_rng(1)
    band, root = rng.normal(size=(2, 3, 12)) / 4 + [[[2], [0], [0]]]

    def lower(bands):
        return sum(np.diag(one[: 12 - d], -d) for d, one in enumerate(np.asarray(bands)))

    whole = lower(band) + np.tril(lower(band), -1).T + lower(root) @ lower(root).T
    np.testing.assert_allclose(
        lower(core.banded_cholesky(band, root=root)), np.linalg.cholesky(whole)
    )
