"""Running a traced likelihood with care for what floating point does to it."""

from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import jax.numpy as jnp
from jax import lax

from jaxgam.runtime.traces import Apply, plainly

# The operations that can turn a derivative of 0 into NaN, by multiplying it by infinity.
_SINGULAR = {"mul", "div", "pow", "integer_pow", "square", "sqrt", "rsqrt", "exp", "expm1", "log"}
_SINGULAR |= {"log1p", "erf", "erfc", "lgamma", "igamma", "igammac", "custom_jvp_call"}


def guardedly(eqn: Any, operands: list[Any]) -> list[Any]:
    """An operation's results, which are constants wherever it has no finite derivative."""
    name = eqn.primitive.name
    shapes = {atom.aval.shape for atom in (*eqn.invars, *eqn.outvars)}
    elementwise = len(eqn.outvars) == 1 and (len(shapes) == 1 or name != "custom_jvp_call")
    if name not in _SINGULAR or not elementwise:
        return plainly(eqn, operands)
    (plain,) = plainly(eqn, [lax.stop_gradient(one) for one in operands])
    regular = jnp.isfinite(plain)
    if name in ("pow", "sqrt"):
        regular &= operands[0] != 0
    finite = [jnp.isfinite(one) for one in operands]
    if name == "custom_jvp_call":  # logaddexp(-inf, x), say, has a slope in x
        finite = [jnp.any(jnp.stack(finite), 0)]
    for one in finite:
        regular &= one
    (result,) = plainly(eqn, [jnp.where(regular, one, lax.stop_gradient(one)) for one in operands])
    return [jnp.where(regular, result, plain)]


@dataclass
class LargestTerm:
    """Does operations, and keeps the largest pair of numbers that any added or subtracted.

    A result that is far smaller than that may have lost all its digits. The size is 0 if a branch
    that is not taken has made it infinite or NaN.
    """

    apply: Apply
    sizes: list[Any] = field(default_factory=list)

    @property
    def size(self) -> Any:
        largest = reduce(jnp.maximum, self.sizes, jnp.asarray(0.0))
        return jnp.where(jnp.isfinite(largest), largest, 0)

    def __call__(self, eqn: Any, operands: list[Any]) -> list[Any]:
        if eqn.primitive.name in ("add", "sub") and eqn.outvars[0].aval.dtype.kind == "f":
            lesser = lax.min(*map(lax.abs, lax.stop_gradient(operands)))
            self.sizes.append(jnp.max(lesser) if lesser.ndim else lesser)
        return self.apply(eqn, operands)
