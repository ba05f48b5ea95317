"""Capturing a family that the user wrote as a subclass, or whose methods were patched.

A compiled program is looked up by the family's class and its instance's attributes. Whatever else
the user's methods read, a class attribute or a global, must therefore be put on the instance.
"""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from types import FunctionType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgam.families.base import Family
from jaxgam.families.functions import Precision, Shape, Signature, capture

_PROBE_ROWS = 8
_NUMPY_METHODS = {"adapt", "supports", "describe", "suffixes"}  # no compiled program calls these
_PLAIN = (bool, int, float, str, tuple, type(None), np.generic)


@dataclass(frozen=True)
class _Method:
    """A bound method that pickles by its name in the class, whatever its function is called."""

    family: Family
    name: str

    def __call__(self, *arguments: Any, **params: Any) -> Any:
        return getattr(self.family, self.name)(*arguments, **params)


def with_captured_methods(
    family: Family, y: Shape, eta: Shape, precisions: tuple[Precision, ...]
) -> Family:
    """The family with the user's methods and class attributes as they are now.

    ``y`` and ``eta`` are the shapes of one row's. Methods of one row are replaced by their traces.
    Methods of all the rows cannot be, since the number of rows varies. They only decide, by a
    fingerprint, which program the family gets.
    """
    if family._fingerprint is not None or not (members := _users_members(family)):
        return family
    library_classes = [cls for cls in type(family).__mro__ if _is_ours(cls)]
    overrides = {name for name in members if any(name in vars(cls) for cls in library_classes)}
    family = _with_class_attributes(family, members, overrides)
    row_methods: dict[str, tuple[Shape | None, ...]] = {
        "loglik": (y, eta),
        "saturated": (y,),
        "density": (y, eta, (), ()),
        "mean": (eta,),
        "sample": (None, eta, (), ()),
        "cdf": ((), eta, (), ()),
        "expected_weights": (eta,),
        "variance": (eta,),
    }
    params = tuple((name, np.shape(family.params[name])) for name in sorted(family.params))
    traces = {
        name: capture(
            _Method(family, name), Signature(f"method {name}", shapes, params, precisions)
        )
        for name, shapes in row_methods.items()
        if name in overrides
    }
    # A method that cannot be traced is left to raise its own error, if it is ever needed.
    family = family.replace(**{name: trace for name, trace in traces.items() if not trace.failure})
    others = {name: members[name] for name in overrides - row_methods.keys() - _NUMPY_METHODS}
    return family.replace(_fingerprint=_fingerprint(family, others, y, eta, precisions[0]))


def _is_ours(code: Any) -> bool:
    return code is object or str(getattr(code, "__module__", "")).partition(".")[0] == "jaxgam"


def _users_members(family: Family) -> dict[str, Any]:
    """By name, what the user's classes define, and any functions patched into ours."""
    members = {}
    for holder in (*reversed(type(family).__mro__), family):
        is_users_class = holder is not family and not _is_ours(holder)
        for name, value in vars(holder).items():
            if is_users_class or (type(value) is FunctionType and not _is_ours(value)):
                members[name] = value
    return {name: value for name, value in members.items() if not name.startswith("__")}


def _with_class_attributes(family: Family, members: dict[str, Any], overrides: set[str]) -> Family:
    """The family with its own copies of the numbers, text and arrays that its class defines."""
    copies = {
        name: value.copy() if isinstance(value, np.ndarray) else value
        for name, value in members.items()
        if name not in vars(family) and isinstance(value, (*_PLAIN, np.ndarray))
    }
    # Only the user's methods read attributes that we do not define, and their traces cover those.
    added = sorted(copies.keys() - overrides)
    return family.replace(**copies, _unkeyed=(*family._unkeyed, *added))


def _fingerprint(
    family: Family, members: dict[str, Any], y: Shape, eta: Shape, precision: Precision
) -> str:
    """Text that changes when any of these properties and methods comes to give another result."""
    properties = sorted(name for name, value in members.items() if isinstance(value, property))
    values = [getattr(family, name) for name in properties]
    digest = hashlib.sha256(repr([v for v in values if isinstance(v, _PLAIN)]).encode())
    methods = {name for name in members if callable(getattr(family, name))}
    shapes = (_PROBE_ROWS, *y), (_PROBE_ROWS,), (eta[0] if eta else 1, _PROBE_ROWS)
    for probe in dict.fromkeys(_PROBES.get(name, _whole_likelihood) for name in sorted(methods)):
        trace = capture(partial(probe, family), Signature("family", shapes, (), (precision,)))
        digest.update(repr(trace.capture.digests).encode())
        for constant in trace.constants[0]:
            if not isinstance(constant, jax.core.Tracer):
                digest.update(constant.tobytes())
    return digest.hexdigest()


def _start(family: Family, y: Any, weights: Any, eta: Any) -> dict[str, Any]:
    return {"start": family.start(y, weights)}


def _report(family: Family, y: Any, weights: Any, eta: Any) -> dict[str, Any]:
    return family.report(family.unflatten(family.flatten(family.params, eta.dtype)))


def _whole_likelihood(family: Family, y: Any, weights: Any, eta: Any) -> dict[str, Any]:
    theta = family.flatten(family.params, eta.dtype)
    params = family.unflatten(theta)
    data = family.refresh(family.prepare(y, weights)._replace(precision=weights), eta, theta)
    return {
        "expansion": family.expand(data, eta, theta),
        "deviances": family.deviances(data, eta, params),
        "excess": family.deviance_excess(jnp.mean(weights)),
        "shifted": family.shifted(params, jnp.mean(weights)),
    }


# For a method of all the rows, the least work that calls it.
_PROBES: dict[str, Callable[..., Any]] = {"start": _start, "interior": _start, "report": _report}
