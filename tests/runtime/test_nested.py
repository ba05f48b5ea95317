"""The user's functions inside JAX's loops, branches and derivative rules are never stale."""

import pickle
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special

from jaxgam.families.functions import Signature, capture
from jaxgam.runtime import nested

STATE, TABLE = SimpleNamespace(), np.ones(2)
SIGNATURE = Signature("function", ((),))


def quartic(r):
    return STATE.gain * jnp.sum(TABLE * r**4)


def add_half(total, r):
    return total + quartic(r) / 2, None


def add_step(carry):
    count, total, r = carry
    return count + 1, total + quartic(r) / 2, r


def indexed_step(_, carry):
    return add_step(carry)


def coefficient():
    return STATE.gain * TABLE.sum()


jitted = jax.jit(quartic)
forward_rule, reverse_rule = jax.custom_jvp(quartic), jax.custom_vjp(quartic)
forward_rule.defjvps(lambda tangent, _, r: jax.grad(jitted)(r) * tangent)
reverse_rule.defvjp(lambda r: (quartic(r), r), lambda r, weight: (jax.grad(quartic)(r) * weight,))

NESTINGS = {
    "jit": jitted,
    "checkpoint": jax.checkpoint(quartic),
    "cond": lambda r: lax.cond(r > 0, quartic, jitted, r),
    "constant branch": lambda r: lax.cond(r > 0, coefficient, coefficient) * r**4,
    "switch": lambda r: lax.switch(2 * (r > 0), [jnp.sin, jnp.cos, quartic], r),
    "piecewise": lambda r: jnp.piecewise(r, [r > 0], [quartic, 0.0]),
    "scan": lambda r: lax.scan(add_half, 0.0, jnp.stack([r, r]))[0],
    "map": lambda r: lax.map(quartic, r[None])[0],
    "fori_loop": lambda r: lax.fori_loop(0, 2, indexed_step, (0, 0.0, r))[1],
    "while_loop": lambda r: lax.while_loop(lambda carry: carry[0] < 2, add_step, (0, 0.0, r))[1],
    "custom_jvp": forward_rule,
    "custom_vjp": reverse_rule,
}


def captured_with(function, gain, entry):
    STATE.gain, TABLE[:] = gain, entry
    return capture(function, SIGNATURE)


@pytest.mark.parametrize("name", NESTINGS)
def test_each_capture_keeps_its_own_value_and_derivatives(name, x64):
    captures = {2: captured_with(NESTINGS[name], 1.0, 1), 12: captured_with(NESTINGS[name], 2.0, 3)}
    STATE.gain, TABLE[:] = 9.0, 7
    first = jax.jacfwd if name == "while_loop" else jax.grad

    @jax.jit
    def taylor(function):
        return function(0.5), first(function)(0.5), jax.jacfwd(first(function))(0.5)

    for size, function in captures.items():
        np.testing.assert_allclose(taylor(function), size * np.array([1 / 16, 1 / 2, 3]))
    shares_program = captures[2].capture == captures[12].capture
    assert shares_program != name.startswith("custom")


def branching(r):
    return NESTINGS["cond"](r)


def test_a_pickle_keeps_the_numbers_that_a_branch_read(x64):
    pickled = pickle.dumps(captured_with(branching, 2.0, 3))
    STATE.gain, TABLE[:] = 9.0, 7
    assert pickle.loads(pickled)(1.0) == 12


def test_a_users_rule_on_a_function_of_jaxs_is_told_from_another(x64):
    def rounded(width):
        size = jax.custom_jvp(jnp.abs)
        size.defjvps(lambda tangent, _, r: tangent * r / jnp.hypot(r, width))
        return capture(size, SIGNATURE).capture

    assert rounded(0.3) == rounded(0.3) != rounded(3.0)


def test_jaxs_own_rules_and_loops_need_no_second_trace():
    def likelihood(x):
        draw = jax.random.poisson(jax.random.key(0), x)
        return special.log_ndtr(x) + special.xlogy(x, x) + jnp.logaddexp(x, 1) + draw

    assert not any(map(nested.nests_users_code, jax.make_jaxpr(likelihood)(0.5).eqns))
