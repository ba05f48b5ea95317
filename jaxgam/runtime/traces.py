"""What a function computed at one moment, kept so that it need never be called again.

A Python function reads its globals and closures anew at each call. Its trace does not. The
numbers in a trace are held apart from its steps, so functions that differ only in those share
one compiled program.
"""

import hashlib
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal
from jax.tree_util import PyTreeDef

from jaxgam.runtime import nested
from jaxgam.runtime.nested import is_adjustable

# JAX reuses a function's earlier trace only if this context has the same value as it had then.
_occasion: Any = jax.make_user_context(None)

Apply = Callable[[Any, list[Any]], list[Any]]  # from a jaxpr's equation and operands to results


class _Code(NamedTuple):
    """A jaxpr without its constants, which may be tracers."""

    constvars: Sequence[Any]
    invars: Sequence[Any]
    eqns: Sequence[Any]
    outvars: Sequence[Any]

    @classmethod
    def of(cls, jaxpr: Any) -> "_Code":
        jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
        return cls(jaxpr.constvars, jaxpr.invars, jaxpr.eqns, jaxpr.outvars)


@dataclass(frozen=True)
class Trace:
    """Two traces are equal if they compute the same from the same constants."""

    digest: str  # the same in every process
    callbacks: tuple[Hashable, ...]  # into Python, which no trace can hold still
    result: PyTreeDef
    code: _Code = field(compare=False, repr=False)

    @property
    def result_types(self) -> Any:
        return self.result.unflatten(atom.aval for atom in self.code.outvars)

    def __call__(self, constants: Sequence[Any], arguments: Any, apply: Apply) -> Any:
        """The function's result. ``apply`` may do each operation in some way of its own."""
        variables = [*self.code.constvars, *self.code.invars]
        count = len(self.code.constvars)
        given = [*constants[:count], *jax.tree.leaves(arguments)]
        inputs = [_as_type(value, one.aval) for value, one in zip(given, variables, strict=True)]
        results = _run(self.code, inputs, iter(constants[count:]), apply)
        return self.result.unflatten(results)


def trace(function: Callable[..., Any], *examples: Any) -> tuple[Trace, list[Any]]:
    """A function's trace for arguments like these, and copies of the constants that it read."""
    # A new context makes JAX trace even its own functions again, which takes several times as
    # long. So the first attempt is without one, and stands unless it may have met a cached trace.
    with suppress(jax.errors.UnexpectedTracerError):
        jaxpr, shapes = _make_jaxpr(function, examples)
        if not any(map(nested.nests_users_code, jaxpr.eqns)):
            return _described(jaxpr, shapes, examples)
    with _occasion(object()):
        jaxpr, shapes = _make_jaxpr(function, examples)
        return _described(nested.self_contained(jaxpr), shapes, examples)


def _make_jaxpr(function: Callable[..., Any], examples: Any) -> tuple[Any, Any]:
    # JAX would remember a function that it has seen, with the values that it read then.
    return jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*examples)


def _described(jaxpr: Any, shapes: Any, examples: Any) -> tuple[Trace, list[Any]]:
    code, description = _Code.of(jaxpr), _Description()
    numbers = [
        atom.val for eqn in code.eqns for j, atom in enumerate(eqn.invars) if is_adjustable(eqn, j)
    ]
    constants = [_copy(value) for value in (*jaxpr.consts, *numbers)]
    description.add_code(code, outermost=True)
    if description.has_own_rules:
        description.add(_derivatives(code, examples, constants))
    digest = hashlib.sha256("|".join(description.parts).encode()).hexdigest()
    return Trace(digest, tuple(description.callbacks), jax.tree.structure(shapes), code), constants


def _is_key(value: Any) -> bool:
    return jnp.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key)


def _copy(value: Any) -> Any:
    value = jax.random.key_data(value) if _is_key(value) else value
    return value if isinstance(value, jax.core.Tracer) else np.array(value)


def _as_type(value: Any, aval: Any) -> Any:
    if _is_key(aval):
        return value if _is_key(value) else jax.random.wrap_key_data(value, impl=aval.dtype._impl)
    if np.shape(value) != aval.shape:
        raise TypeError(f"A function was traced for shape {aval.shape}, not {np.shape(value)}.")
    return jnp.asarray(value, aval.dtype)


def _run(code: _Code, inputs: list[Any], numbers: Iterator[Any] | None, apply: Apply) -> list[Any]:
    values = dict(zip([*code.constvars, *code.invars], inputs, strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for eqn in code.eqns:
        operands = [
            _as_type(next(numbers), atom.aval) if numbers and is_adjustable(eqn, j) else read(atom)
            for j, atom in enumerate(eqn.invars)
        ]
        if eqn.primitive.name == "jit" and apply is not plainly:
            inner = eqn.params["jaxpr"]
            results = _run(_Code.of(inner), [*inner.consts, *operands], None, apply)
        else:
            results = apply(eqn, operands)
        values.update(zip(eqn.outvars, results, strict=True))
    return [jnp.asarray(read(atom)) for atom in code.outvars]


def plainly(eqn: Any, operands: list[Any]) -> list[Any]:
    """One operation's results."""
    return nested.bind(eqn, operands)


def _derivatives(code: _Code, examples: Any, constants: list[Any]) -> Any:
    """The first three derivatives' jaxpr. JAX traces a custom rule once, when first asked."""
    plain = Trace("", (), jax.tree.structure([0] * len(code.outvars)), code)

    def total(arguments: Any, constants: Any) -> Any:
        return sum(jnp.sum(1.0 * part) for part in plain(constants, arguments, plainly))

    def along(function: Callable[..., Any]) -> Callable[..., Any]:
        return lambda at, constants: jax.jvp(lambda at: function(at, constants), (at,), (at,))[1]

    if any(map(_is_key, jax.tree.leaves(examples))):  # a random draw is never differentiated
        return None
    return jax.make_jaxpr(along(along(jax.grad(total))))(examples, constants)


@dataclass
class _Description:
    """Text that says all that a jaxpr does. JAX's own leaves arrays out, and is slow."""

    parts: list[str] = field(default_factory=list)
    callbacks: list[Hashable] = field(default_factory=list)
    has_own_rules: bool = False

    def add(self, value: Any) -> None:
        if hasattr(value, "eqns"):
            self.add(list(getattr(value, "consts", ())))
            self.add_code(_Code.of(value))
        elif isinstance(value, tuple | list):
            self.parts.append(f"{len(value)} items")
            for item in value:
                self.add(item)
        elif isinstance(value, np.ndarray | jax.Array):
            self.parts.append(f"{value.shape}{_copy(value).tobytes().hex()}")
        elif callable(value) and not isinstance(value, type):
            self.callbacks.append(value)
        else:
            self.parts.append(repr(value))

    def add_code(self, code: _Code, outermost: bool = False) -> None:
        numbers: dict[Any, int] = {}

        def define(variables: Sequence[Any]) -> None:
            for one in variables:
                numbers[one] = len(numbers)
                self.parts.append(f"{one.aval.dtype}{one.aval.shape}")

        def use(atom: Any, apart: bool = False) -> None:
            if isinstance(atom, Literal):
                self.add([str(atom.aval), None if apart else np.asarray(atom.val)])
            else:
                self.parts.append(str(numbers[atom]))

        define([*code.constvars, *code.invars])
        for eqn in code.eqns:
            self._add_operation(eqn)
            for j, atom in enumerate(eqn.invars):
                use(atom, outermost and is_adjustable(eqn, j))
            define(eqn.outvars)
        for atom in code.outvars:
            use(atom)
        self.parts.append("end")

    def _add_operation(self, eqn: Any) -> None:
        self.parts.append(eqn.primitive.name)
        if eqn.primitive.name not in nested.WITH_RULES:
            return self.add(sorted(eqn.params.items()))
        body = eqn.params["call_jaxpr"]
        source = str(body.jaxpr.debug_info.func_src_info)
        self.has_own_rules |= nested.has_users_rule(eqn)
        return self.add([source.partition(" at ")[0], body])
