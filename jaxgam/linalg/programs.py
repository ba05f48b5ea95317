"""Compiling with options that halve XLA's time on a CPU."""

from collections.abc import Callable
from typing import Any

import jax

_QUICK = {"xla_llvm_disable_expensive_passes": True, "xla_cpu_parallel_codegen_split_count": 2}
# The older code generator is faster still to compile, but its scatters run slower.
_NO_SCATTERS = {**_QUICK, "xla_cpu_use_fusion_emitters": False}


def quick_jit(function: Callable[..., Any], *, scatters: bool = True, **options: Any) -> Any:
    """`jax.jit`, with the options dropped wherever they do not apply.

    XLA takes them only at the top level, and a later version may not know them at all.
    """
    plain = jax.jit(function, **options)
    tuned = jax.jit(function, compiler_options=_QUICK if scatters else _NO_SCATTERS, **options)

    def call(*arguments: Any, **keywords: Any) -> Any:
        nonlocal tuned
        traced = any(isinstance(one, jax.core.Tracer) for one in jax.tree.leaves(arguments))
        if not traced and jax.default_backend() == "cpu":
            try:
                return tuned(*arguments, **keywords)
            except (ValueError, jax.errors.JaxRuntimeError) as error:
                if "compile option" in str(error):
                    tuned = plain
                elif "compiler_options" not in str(error):
                    raise
        return plain(*arguments, **keywords)

    return call
