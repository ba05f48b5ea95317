"""Compiling; on a CPU once for each machine, with quick options, and within Linux's limits."""

import gc
import inspect
import os
import re
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import jax
from jax.stages import Compiled, Lowered
from jax.tree_util import PyTreeDef

from jaxgam.runtime import cache, keys, progress
from jaxgam.runtime.devices import cpu_plan, on_cpu, on_lone_cpu

Options = dict[str, Any]

# How hard XLA tries. Even `FULL` leaves out passes that take half its time and gain nothing here.
FULL: Options = {
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_parallel_codegen_split_count": 2,
}
# The older code generator compiles sooner, but its scatters run slower.
FEW_SCATTERS = {**FULL, "xla_cpu_use_fusion_emitters": False}
# Where the time goes to BLAS and LAPACK, polishing the rest is not repaid.
MOSTLY_PRODUCTS = {**FEW_SCATTERS, "xla_backend_optimization_level": 1}
# A batch has a thread on each core already. And a sum over few rows needs no tree to be accurate.
SMALL_MEMBERS = {
    **FULL,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,tree_reduction_rewriter",
    # The library is quick at products, but slow at the sums that XLA would fuse with them.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}
# The settings that change what a function traces to, and that a `with` block can change.
_SETTINGS = (
    "jax_enable_x64",
    "jax_default_device",
    "jax_default_prng_impl",
    "jax_threefry_partitionable",
)
# JAX keeps what inner functions trace to, and these tell it what else that depends on.
long_run: Any = jax.make_user_context(False)  # faster code repays a slower compile
_cpu_plan: Any = jax.make_user_context(True)
CROWDED_SHARE = 0.7  # of the memory maps; the rest is room for the next program


class _Signature(NamedTuple):
    """All that decides which program a call needs."""

    function: Callable[..., Any]
    effort: tuple[tuple[str, Any], ...]
    static: tuple[tuple[str, Hashable], ...]
    structure: PyTreeDef
    types: tuple[Hashable, ...]  # of the leaves
    shardings: tuple[Hashable, ...]
    settings: tuple[Hashable, ...]


_programs: dict[_Signature, Compiled] = {}
_unknown_options: set[str] = set()  # to this version of XLA
_compilers: set[int] = set()  # the process that has started XLA's threads


def _crowded() -> bool:
    """Whether the process has used most of the memory maps that Linux allows it.

    Each compiled kernel takes a few, and XLA crashes the process when they run out.
    """
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") > CROWDED_SHARE * limit
    except OSError:
        return False


@dataclass(frozen=True)
class Program:
    """What `quick_jit` returns."""

    function: Callable[..., Any]
    effort: Options
    static: str | None

    def __call__(self, *arguments: Any) -> Any:
        signature, leaves = self._signature(arguments)
        if signature is None:
            return _plain_jit(self.function, self.static)[0](*arguments)
        return _compiled(signature, leaves)(*leaves)

    def compile(self, *arguments: Any) -> Compiled | None:
        """The program that a call would run; None where it would be traced instead."""
        signature, leaves = self._signature(arguments)
        return None if signature is None else _compiled(signature, leaves)

    def memory(self, *arguments: Any) -> float:
        """The bytes on each device that a call would need, as the compiler plans it."""
        compiled = self.compile(*arguments)
        plan: Any = compiled and compiled.memory_analysis()
        parts = ("argument", "output", "temp")
        return max(sum(getattr(plan, f"{part}_size_in_bytes", 0) for part in parts), 1)

    def _signature(self, arguments: Sequence[Any]) -> tuple[_Signature | None, list[Any]]:
        named = dict(zip(_plain_jit(self.function, self.static)[1], arguments, strict=False))
        fixed = ((self.static, named.pop(self.static)),) if self.static else ()
        leaves, structure = jax.tree.flatten(named)
        traced = any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
        if traced or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            return None, leaves
        signature = _Signature(
            self.function,
            tuple(self.effort.items()),
            fixed,
            structure,
            tuple(map(jax.typeof, leaves)),
            () if on_lone_cpu() else tuple(getattr(leaf, "sharding", None) for leaf in leaves),
            (cpu_plan(), *(getattr(jax.config, name) for name in _SETTINGS)),
        )
        return signature, leaves


def quick_jit(
    function: Callable[..., Any], effort: Options = FULL, static: str | None = None
) -> Program:
    """`jax.jit` for a function that is called with positional arguments; one may be ``static``.

    Its matrix products keep their full precision. Inside the user's own transformations it is
    just `jax.jit`.
    """
    return Program(function, effort, static)


def _compiled(signature: _Signature, leaves: Sequence[Any]) -> Compiled:
    if (program := _programs.get(signature)) is None:
        _refuse_if_forked()
        make_room()
        flags = os.environ.get("XLA_FLAGS", "")  # the user's own prevail
        options = {name: value for name, value in signature.effort if name not in flags}
        with progress.step("compiling for this kind of model"):
            program = _load_or_compile(signature, leaves, options if on_cpu() else {})
        _programs[signature] = program
    return program


def _refuse_if_forked() -> None:
    """A forked process has none of its parent's threads, and would wait for them for ever."""
    if _compilers - {os.getpid()}:
        raise RuntimeError(
            "This process was forked after JAX had started its threads, so it would hang. Start "
            'workers with multiprocessing.get_context("spawn"), or use joblib.'
        )
    _compilers.add(os.getpid())


@lru_cache(maxsize=128)
def _plain_jit(function: Callable[..., Any], static: str | None) -> tuple[Any, list[str]]:
    return jax.jit(function, static_argnames=static), list(inspect.signature(function).parameters)


def make_room() -> None:
    """Before compiling, forget every program if there is no room for another."""
    if _crowded():
        _programs.clear()
        jax.clear_caches()
        gc.collect()


def _load_or_compile(signature: _Signature, leaves: Sequence[Any], options: Options) -> Compiled:
    place = cache.folder() if on_lone_cpu() and keys.code_is_as_imported() else None
    if place is None:
        return _compile(_lower(signature, leaves), options)
    lowered = None
    try:
        identity = keys.describe((signature.function, signature.static, signature.structure))
    except keys.Foreign:  # a user's code is known only by what it traces to
        lowered = _lower(signature, leaves)
        identity = lowered.as_text() + str(lowered.out_tree)
        if not _is_whole(identity, len(leaves)):
            return _compile(lowered, options)
    key = keys.key(identity, repr((signature.types, signature.settings, options)))
    if (program := cache.read(place, key)) is None:
        hits = cache.jax_cache_hits()
        program = _compile(lowered or _lower(signature, leaves), options)
        if cache.jax_cache_hits() == hits:
            cache.write(place, key, program)
    return program


def _is_whole(text: str, arguments: int) -> bool:
    """Whether a program's text says all that it does.

    It may call back into this process. And newer versions of JAX leave closed-over arrays out of
    the text, and pass them as further arguments.
    """
    main = re.search(r"func\.func public @main\(.*", text)
    if main is None or "callback" in text:
        return False
    return len(re.findall(r"%arg\d+", main[0])) == arguments


def _lower(
    signature: _Signature, leaves: Sequence[Any], platforms: tuple[str, ...] | None = None
) -> Lowered:
    def flat(*leaves: Any) -> Any:
        return signature.function(**signature.structure.unflatten(leaves), **dict(signature.static))

    flat.__name__ = signature.function.__name__
    # Accelerators round the inputs of a float32 product to fewer bits unless told not to.
    with jax.default_matmul_precision("highest"), _cpu_plan(cpu_plan()):
        # With every argument kept, the text of a program tells which of them it reads.
        return jax.jit(flat, keep_unused=True).trace(*leaves).lower(lowering_platforms=platforms)


def _compile(lowered: Lowered, options: Options) -> Compiled:
    """Compile with those of the options that this version of XLA knows."""
    known = {name: value for name, value in options.items() if name not in _unknown_options}
    try:
        return lowered.compile(known)
    except (ValueError, jax.errors.JaxRuntimeError) as error:
        if not (refused := [name for name in known if name in str(error)]):
            raise
        _unknown_options.update(refused)
        return _compile(lowered, options)
