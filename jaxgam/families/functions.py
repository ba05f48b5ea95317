"""A user's function, and the same as it was when a fit captured it."""

import inspect
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgam.errors import warn
from jaxgam.families.arithmetic import LargestTerm, guardedly
from jaxgam.runtime.threads import ignoring_warnings
from jaxgam.runtime.traces import Apply, Trace, plainly, trace

Shape = tuple[int, ...]
HOW = "Write it with jax.numpy (jnp.exp, not np.exp or math.exp), and jnp.where in place of if."


class Precision(NamedTuple):
    dtype: str
    x64: bool  # JAX's setting


DOUBLE = (Precision("float64", True),)
BOTH = (*DOUBLE, Precision("float32", False))  # a fit in float32 reports in float64


class Signature(NamedTuple):
    """How a function is called."""

    role: str  # what errors call it
    shapes: tuple[Shape | None, ...]  # of its arguments; None for a random key
    params: tuple[tuple[str, Shape], ...] = ()
    precisions: tuple[Precision, ...] = DOUBLE


@dataclass(frozen=True)
class _Capture:
    signature: Signature
    # For each precision; or why there is none, which matters only if the function is needed.
    traces: tuple[Trace | str, ...]
    guarded: bool = False

    @property
    def apply(self) -> Apply:
        return guardedly if self.guarded else plainly

    @property
    def digests(self) -> list[str | None]:
        return [one.digest if isinstance(one, Trace) else None for one in self.traces]


@partial(
    jax.tree_util.register_dataclass, data_fields=["constants"], meta_fields=["source", "capture"]
)
@dataclass(frozen=True, eq=False)
class Captured:
    """What a function computed when it was captured, whatever has changed since."""

    source: "_Source"
    capture: _Capture
    constants: Sequence[Sequence[Any]]  # of each trace

    @property
    def function(self) -> Callable[..., Any]:
        return self.source.function

    @property
    def failure(self) -> str | None:
        first = self.capture.traces[0]
        return first if isinstance(first, str) else None

    @property
    def shapes(self) -> tuple[Any, ...]:
        return self.capture.signature.shapes

    @property
    def result_types(self) -> Any:
        first = self.capture.traces[0]
        assert isinstance(first, Trace)
        return first.result_types

    def __call__(self, *arguments: Any, **params: Any) -> Any:
        return self._run(self.capture.apply, arguments, params)

    def with_largest_term(self, *arguments: Any, **params: Any) -> tuple[Any, Any]:
        """The result, and the largest number in any sum on the way to it."""
        largest = LargestTerm(self.capture.apply)
        return self._run(largest, arguments, params), largest.size

    def _run(self, apply: Apply, arguments: Any, params: dict[str, Any]) -> Any:
        which = 0 if jax.config.jax_enable_x64 else -1  # type: ignore[attr-defined]
        if isinstance(traced := self.capture.traces[which], str):
            raise TypeError(traced)
        # A built-in method leaves the parameters out of a call that has no use for them.
        shapes = self.capture.signature.params
        named = {name: params.get(name, np.full(shape, np.nan)) for name, shape in shapes}
        return traced(self.constants[which], (arguments, named), apply)

    def guarded(self) -> "Captured":
        """The same values, with derivatives that an infinity or NaN on the way cannot spoil."""
        return replace(self, capture=replace(self.capture, guarded=True))

    def __deepcopy__(self, memo: Any) -> "Captured":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        capture = self.capture
        kept = self.function, capture.signature, capture.guarded, self.constants, capture.digests
        return _restored, (*kept, jax.__version__)


@dataclass(frozen=True)
class _Source:
    """The function itself, for saving. No program depends on it."""

    function: Callable[..., Any] = field(compare=False)


@dataclass(frozen=True, eq=False)
class UserFunction:
    """A function that no fit has captured yet."""

    function: Callable[..., Any]

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise TypeError(f"Expected a function, not {type(self.function).__name__}.")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, UserFunction) and self.function is other.function

    def __hash__(self) -> int:
        return id(self.function)

    def __call__(self, *arguments: Any, **params: Any) -> Any:
        named = accepted(self.function, list(params))
        return self.function(*arguments, **{name: params[name] for name in named})


def wrap(function: Callable[..., Any] | None) -> Any:
    return None if function is None else UserFunction(function)


def bare(value: Any) -> Any:
    """The user's own function, if this wraps one."""
    return value.function if isinstance(value, UserFunction | Captured) else value


def accepted(function: Callable[..., Any], names: list[str]) -> list[str]:
    """Those of the parameters that a function takes."""
    try:
        own = inspect.signature(function).parameters
    except ValueError:
        return []
    takes_all = any(one.kind is one.VAR_KEYWORD for one in own.values())
    return [name for name in names if takes_all or name in own]


def capture(function: Callable[..., Any], signature: Signature) -> Captured:
    """The function as it is now. A list or tuple of results becomes an array."""
    if isinstance(function, Captured):
        return function
    own = bare(function)

    def call(arguments: tuple[Any, ...], params: dict[str, Any]) -> Any:
        result = own(*arguments, **params)
        return jnp.asarray(result) if isinstance(result, list | tuple) else result

    each = [_trace_in(precision, call, signature) for precision in signature.precisions]
    traces, constants = zip(*each, strict=True)
    return Captured(_Source(own), _Capture(signature, traces), constants)


def _trace_in(
    precision: Precision, call: Any, signature: Signature
) -> tuple[Trace | str, list[Any]]:
    def example(shape: Shape | None) -> Any:
        if shape is None:
            return jax.eval_shape(jax.random.key, 0)
        return jax.ShapeDtypeStruct(shape, precision.dtype)

    # A second precision is traced only in case it is needed, so its complaints are premature.
    is_spare = precision != signature.precisions[0]
    quiet = ignoring_warnings() if is_spare else nullcontext()
    with jax.enable_x64(precision.x64), quiet:
        params = {name: example(shape) for name, shape in signature.params}
        try:
            return trace(call, tuple(map(example, signature.shapes)), params)
        except Exception as error:
            reason = f"{type(error).__name__}: {error}".split("\n")[0]
            return f"The {signature.role} cannot be traced by JAX ({reason}). {HOW}", []


def _restored(
    function: Callable[..., Any],
    signature: Signature,
    guarded: bool,
    constants: Sequence[Sequence[Any]],
    digests: list[str | None],
    version: str,
) -> Captured:
    """A pickle holds the function by name, and the numbers that it read at the fit."""
    now = capture(function, signature)
    if digests == now.capture.digests:
        now = replace(now, constants=constants)
    elif version == jax.__version__:
        warn(
            f"The {signature.role} no longer computes what it did when this model was fitted, and "
            "results will use it as it is now. Restore it and unpickle again, or refit."
        )
    return now.guarded() if guarded else now
