"""A user's functions nested inside a trace: loop bodies, branches, `jax.jit` and derivative rules.

JAX treats these unlike the function around them. It caches their traces, shares their arrays with
the caller, and runs a derivative rule only when the derivative is first needed. Each of those
would let a value from another moment into a fit. Here they are found, and made self-contained.
"""

import inspect
import os
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Literal
from jax.extend.linear_util import wrap_init
from jax.interpreters import ad

# Code in these folders reads nothing that a user can change.
_LIBRARIES = (f"{Path(jax.__file__).parent}{os.sep}", f"{Path(__file__).parents[1]}{os.sep}")
WITH_RULES = ("custom_jvp_call", "custom_vjp_call")
_RULES = ("jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd")  # those primitives' parameters

_is_users_by_jaxpr: WeakKeyDictionary[Any, bool] = WeakKeyDictionary()


def bind(eqn: Any, operands: Sequence[Any], **changes: Any) -> list[Any]:
    """The results of one equation of a jaxpr, with any changes to its parameters."""
    with eqn.ctx.manager:
        params = eqn.primitive.get_bind_params({**eqn.params, **changes})
        result = eqn.primitive.bind(*operands, **params)
    return result if eqn.primitive.multiple_results else [result]


def is_adjustable(eqn: Any, position: int) -> bool:
    """Whether an operand is a number to pass as data. XLA is much faster with a known exponent."""
    return _is_float_literal(eqn.invars[position]) and (eqn.primitive.name, position) != ("pow", 1)


def _is_float_literal(atom: Any) -> bool:
    is_literal: bool = isinstance(atom, Literal)
    return is_literal and jnp.issubdtype(atom.aval.dtype, jnp.floating)


# Finding the user's code.


def nests_users_code(eqn: Any) -> bool:
    """Whether an equation holds a function or a derivative rule that the user wrote."""
    return has_users_rule(eqn) or any(map(_is_users_jaxpr, _inner_jaxprs(eqn)))


def has_users_rule(eqn: Any) -> bool:
    """Whether an equation has a custom derivative that is not wholly JAX's or jaxgam's."""
    if eqn.primitive.name not in WITH_RULES:
        return False
    rules = [eqn.params[name] for name in _RULES if name in eqn.params]
    bodies = list(_inner_jaxprs(eqn))
    return not rules or any(map(_is_users_rule, rules)) or any(map(_is_users_jaxpr, bodies))


def _inner_jaxprs(eqn: Any) -> Iterator[Any]:
    for value in eqn.params.values():
        for part in value if isinstance(value, tuple) else (value,):
            if hasattr(part, "eqns"):
                yield getattr(part, "jaxpr", part)


def _source_file(traced: Any) -> str:
    """Where the function behind a jaxpr or a rule was defined; empty if that is not known."""
    return str(getattr(traced.debug_info, "func_src_info", "")).partition(" at ")[2]


def _is_users_jaxpr(jaxpr: Any) -> bool:
    """Whether any of the user's code ran while a nested function was traced."""
    if jaxpr not in _is_users_by_jaxpr:
        # The traceback of an equation goes back only as far as the start of its own jaxpr.
        tracebacks = filter(None, (eqn.source_info.traceback for eqn in jaxpr.eqns))
        files = {code.co_filename for frames in tracebacks for code in frames.raw_frames()[0]}
        files.add(_source_file(jaxpr))
        is_outside = any(file and not file.startswith(_LIBRARIES) for file in files)
        _is_users_by_jaxpr[jaxpr] = is_outside or any(map(nests_users_code, jaxpr.eqns))
    return _is_users_by_jaxpr[jaxpr]


def _is_users_rule(rule: Any) -> bool:
    """Whether a derivative rule may be the user's. When in doubt it is, which costs only time."""
    file = _source_file(rule)
    if not file.startswith(_LIBRARIES):
        return True
    if "custom_derivatives" not in file:
        return False
    try:  # `defjvps` wraps the rules that it is given in a function of JAX's own
        wrapper = _closure(_closure(rule.f)["fn"])["jvp"].f
        files = [part.__code__.co_filename for part in _closure(wrapper)["jvps"] if part]
    except (AttributeError, KeyError, TypeError):
        return True
    return not all(file.startswith(_LIBRARIES) for file in files)


def _closure(function: Callable[..., Any]) -> Any:
    return inspect.getclosurevars(function).nonlocals


# Making it self-contained.


def self_contained(closed: Any, lift: bool = True) -> Any:
    """An equivalent closed jaxpr whose nested functions no longer depend on the user's objects.

    Their arrays become constants of the whole, and so do their numbers if ``lift``. Derivative
    rules keep what they compute the first time that they run.
    """
    return _retraced(closed.jaxpr, closed.consts, lift)


def _retraced(jaxpr: Any, consts: Sequence[Any], lift: bool = False) -> Any:
    # In newer versions of JAX, a rule's jaxpr lists its constants among its inputs.
    types = [variable.aval for variable in (*jaxpr.constvars, *jaxpr.invars)[len(consts) :]]
    return jax.make_jaxpr(lambda *inputs: _evaluate(jaxpr, consts, inputs, lift))(*types)


def _evaluate(jaxpr: Any, consts: Sequence[Any], inputs: Sequence[Any], lift: bool) -> list[Any]:
    copies = [np.array(value) if isinstance(value, np.ndarray) else value for value in consts]
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*copies, *inputs], strict=True))

    def read(atom: Any, lifted: bool) -> Any:
        if lifted and _is_float_literal(atom):
            # JAX writes a scalar into the jaxpr that uses it, but passes an array in from outside.
            return lax.squeeze(np.array([atom.val], atom.aval.dtype), [0])
        return atom.val if isinstance(atom, Literal) else values[atom]

    for eqn in jaxpr.eqns:
        operands = [read(atom, lift and is_adjustable(eqn, j)) for j, atom in enumerate(eqn.invars)]
        results = _rebuild(eqn, operands, lift) if nests_users_code(eqn) else bind(eqn, operands)
        values.update(zip(eqn.outvars, results, strict=True))
    return [read(atom, lift) for atom in jaxpr.outvars]


def _rebuild(eqn: Any, operands: list[Any], lift: bool) -> list[Any]:
    """The results of an equation that nests the user's code, through JAX's public functions."""
    name, params = eqn.primitive.name, eqn.params

    def as_function(closed: Any) -> Callable[..., list[Any]]:
        jaxpr, consts = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
        return lambda *inputs: _evaluate(jaxpr, consts, inputs, lift)

    if name == "jit":
        return as_function(params["jaxpr"])(*operands)
    if name in ("remat2", "checkpoint"):
        return jax.checkpoint(as_function(params["jaxpr"]), policy=params["policy"])(*operands)
    if name == "cond" and not params.get("branches_platforms"):
        return lax.switch(operands[0], [*map(as_function, params["branches"])], *operands[1:])
    if name == "scan":
        return _scan(eqn, as_function(params["jaxpr"]), operands)
    if name == "while":
        first, last = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        test = partial(as_function(params["cond_jaxpr"]), *operands[:first])
        step = partial(as_function(params["body_jaxpr"]), *operands[first:last])
        return lax.while_loop(
            lambda carry: test(*carry)[0], lambda carry: step(*carry), operands[last:]
        )
    if name in WITH_RULES:
        rules = {key: _remembered(key, params[key]) for key in _RULES if key in params}
        return bind(eqn, operands, call_jaxpr=self_contained(params["call_jaxpr"], False), **rules)
    return bind(eqn, operands)


def _scan(eqn: Any, body: Callable[..., list[Any]], operands: list[Any]) -> list[Any]:
    """The operands are constants, the carry, and then arrays that have one more axis."""
    (inner,) = _inner_jaxprs(eqn)

    def count_unstacked(outside: Sequence[Any], inside: Sequence[Any]) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outside, inside, strict=True))

    n_carried = count_unstacked(eqn.outvars, inner.outvars)
    n_unstacked = count_unstacked(eqn.invars, inner.invars)
    n_constants = n_unstacked - n_carried

    def step(carry: list[Any], slices: list[Any]) -> tuple[list[Any], list[Any]]:
        results = body(*operands[:n_constants], *carry, *slices)
        return results[:n_carried], results[n_carried:]

    options = {name: eqn.params[name] for name in ("length", "reverse", "unroll")}
    initial, stacked = operands[n_constants:n_unstacked], operands[n_unstacked:]
    carry, outputs = lax.scan(step, initial, stacked, **options)
    return [*carry, *outputs]


def _remembered(name: str, rule: Any) -> Any:
    """A derivative rule that runs the user's code once, and from then on repeats its trace."""

    @cache
    def forward(*symbolic_zeros: bool) -> tuple[Any, ...]:
        jaxpr, consts, *rest = rule.call_wrapped(*symbolic_zeros)
        closed = _retraced(jaxpr, consts)
        return closed.jaxpr, closed.consts, *rest

    @cache
    def backward_trace(types: tuple[Any, ...], is_zero: tuple[bool, ...]) -> Any:
        def cotangents(*inputs: Any) -> Any:
            triples = zip(inputs, types, is_zero, strict=True)
            given = [SymbolicZero(aval) if zero else value for value, aval, zero in triples]
            results = rule.call_wrapped(*given)  # their structure depends on JAX's version
            return jax.tree.map(ad.instantiate_zeros, results, is_leaf=_is_symbolic_zero)

        closed, shapes = jax.make_jaxpr(cotangents, return_shape=True)(*types)
        return self_contained(closed, False), jax.tree.structure(shapes)

    def backward(*inputs: Any) -> Any:
        is_zero = tuple(isinstance(value, SymbolicZero) for value in inputs)
        arrays = [
            jnp.zeros(value.shape, value.dtype) if zero else value
            for value, zero in zip(inputs, is_zero, strict=True)
        ]
        types = tuple(jax.typeof(array).update(weak_type=False) for array in arrays)
        closed, structure = backward_trace(types, is_zero)
        return structure.unflatten(_evaluate(closed.jaxpr, closed.consts, arrays, False))

    return wrap_init(backward if name == "bwd" else forward, debug_info=rule.debug_info)


def _is_symbolic_zero(value: Any) -> bool:
    return isinstance(value, ad.Zero)
