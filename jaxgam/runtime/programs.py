"""Compiling on a CPU: with options that halve XLA's time, and within Linux's limits."""

import gc
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any

import jax

from jaxgam.runtime.devices import on_cpu

_QUICK = {"xla_llvm_disable_expensive_passes": True, "xla_cpu_parallel_codegen_split_count": 2}
# The older code generator is faster still to compile, but its scatters run slower.
_NO_SCATTERS = {**_QUICK, "xla_cpu_use_fusion_emitters": False}


class _Crowded(Exception):
    """Compiled programs must be dropped before there is room for another."""


def _crowded() -> bool:
    """Whether the process has used most of the memory maps that Linux allows it.

    Each compiled kernel takes a few, and XLA crashes the process when they run out.
    """
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") > 0.7 * limit
    except OSError:
        return False


def quick_jit(function: Callable[..., Any], *, scatters: bool = True, **options: Any) -> Any:
    """`jax.jit`, with the options dropped wherever they do not apply.

    XLA takes them only at the top level, and a later version may not know them at all.
    """

    @wraps(function)
    def guarded(*arguments: Any, **keywords: Any) -> Any:
        if _crowded():  # this runs only while tracing, so just before a compilation
            raise _Crowded
        return function(*arguments, **keywords)

    plain = jax.jit(function, **options)
    tuned = jax.jit(guarded, compiler_options=_QUICK if scatters else _NO_SCATTERS, **options)

    def call(*arguments: Any, **keywords: Any) -> Any:
        nonlocal tuned
        traced = any(isinstance(one, jax.core.Tracer) for one in jax.tree.leaves(arguments))
        if not traced and on_cpu():
            try:
                return tuned(*arguments, **keywords)
            except _Crowded:
                jax.clear_caches()
                gc.collect()
            except (ValueError, jax.errors.JaxRuntimeError) as error:
                if "compile option" in str(error):
                    tuned = plain
                elif "compiler_options" not in str(error):
                    raise
        return plain(*arguments, **keywords)

    return call
