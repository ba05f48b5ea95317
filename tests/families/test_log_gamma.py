"""The written-out derivatives of log Γ, against SciPy's."""

import jax
import numpy as np
from scipy import special

from jaxgam.families.dispersed import log_gamma


def test_log_gamma_and_three_derivatives(x64):
    x, function = np.geomspace(1e-3, 1e6, 50), log_gamma
    np.testing.assert_allclose(function(x), special.gammaln(x), rtol=1e-10, atol=1e-10)
    for order in range(3):
        function = jax.grad(function)
        np.testing.assert_allclose(jax.vmap(function)(x), special.polygamma(order, x), rtol=1e-7)
