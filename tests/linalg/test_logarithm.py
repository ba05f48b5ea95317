import jax
import numpy as np

from jaxgam.linalg.logarithm import log, log1p
from jaxgam.runtime.programs import long_run

SPECIAL = [0, -0.0, 1, -1, -2, np.inf, -np.inf, np.nan, 2**0.5, 0.5**0.5, 1 + 2e-16]


def test_they_agree_with_numpy_to_the_last_digits(x64):
    rng = np.random.default_rng(0)
    x = np.concatenate([np.exp(rng.uniform(-700, 700, 5000)), rng.uniform(-1, 2, 5000), SPECIAL])
    with np.errstate(all="ignore"), long_run(True):
        np.testing.assert_allclose(jax.jit(log)(x), np.log(x), rtol=7e-16)
        np.testing.assert_allclose(jax.jit(log1p)(x), np.log1p(x), rtol=7e-16)
        assert "log" not in {eqn.primitive.name for eqn in jax.make_jaxpr(log)(x).eqns}
        assert jax.grad(jax.grad(log))(0.5) == -4
        assert jax.grad(log1p)(1.0) == 0.5
