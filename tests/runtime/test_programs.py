"""Compiling: the guard on memory maps, unknown options, and the cache on disk."""

import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgam as jg
from jaxgam.runtime import cache, keys, programs

X = np.arange(4, dtype=np.float32)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXGAM_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(programs, "_programs", {})
    return tmp_path / "cache"


def afresh(function, *arguments):
    """A call, as a new process would make it."""
    programs._programs.clear()
    return programs.quick_jit(function)(*arguments)


def doubled(x):
    return 2 * x


def test_programs_are_dropped_before_memory_maps_run_out(monkeypatch, folder):
    monkeypatch.setitem(programs.FEW_SCATTERS, "xla_cpu_no_such_option", True)
    cleared, program = [], programs.quick_jit(lambda x: 2 * x, effort=programs.FEW_SCATTERS)
    monkeypatch.setattr(programs, "_crowded", lambda: False)
    monkeypatch.setattr(jax, "clear_caches", lambda: cleared.append(True))
    assert program(np.ones(2)).sum() == 4
    monkeypatch.setattr(programs, "_crowded", lambda: True)
    assert program(np.ones(2)).sum() == 4 and not cleared
    assert program(np.ones(3)).sum() == 6 and cleared and len(programs._programs) == 1


SCRIPT = """
import json, jax, numpy as np
settings = dict(jax.config.values)
import jaxgam as jg
compiled = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, seconds, **details: compiled.append(event.endswith("backend_compile_duration"))
)
rng = np.random.default_rng(0)
x = rng.random(300)
data = {"x": x, "y": rng.negative_binomial(3, 1 / (1 + np.exp(np.sin(5 * x))))}
summary = str(jg.gam("y ~ s(x)", data, family="negative_binomial").summary())
assert all(jax.config.values[name] == value for name, value in settings.items())
print(json.dumps([sum(compiled), summary]))
"""


def test_a_later_process_compiles_nothing_with_xlas_default_flags(folder):
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    run = [sys.executable, "-c", SCRIPT]
    root = Path(jg.__file__).parents[1]
    first, later = (
        json.loads(subprocess.check_output(run, env=environment, cwd=root)) for _ in range(2)
    )
    assert first[0] > 0 and later == [0, first[1]]


def test_a_users_function_is_known_by_what_it_computes(folder, compilations):
    table = np.zeros(5000, np.float32)

    def reads_table(x):
        return x + jnp.asarray(table.copy())[2500 + x.astype(int)]

    assert afresh(lambda x: x + 1, X)[0] == 1
    compilations.clear()
    assert afresh(lambda x: x + 1, X)[0] == 1 and not compilations
    assert afresh(lambda x: x + 2, X)[0] == 2
    np.testing.assert_array_equal(afresh(reads_table, X), X)
    table[2500] = 7
    assert afresh(reads_table, X)[0] == 7
    assert (
        afresh(lambda a, b: a + 1, X, 2 * X)[1] == 2
        and afresh(lambda a, b: b + 1, X, 2 * X)[1] == 3
    )


def test_a_function_that_calls_back_is_not_kept(folder):
    assert afresh(lambda x: jax.pure_callback(np.negative, x, x), X)[1] == -1
    assert not list(folder.iterdir())


def test_only_our_own_code_is_known_by_name():
    def structure(family):
        return keys.describe(jax.tree.structure(family))

    class Mine(jg.families.Poisson):
        pass

    built_in = [jg.families.Poisson(), jg.families.Poisson(link="sqrt"), jg.families.Gamma("log")]
    assert len(set(map(structure, built_in))) == 3
    nameless = eval("lambda eta: eta", {})  # it has no module
    with pytest.raises(keys.Foreign):
        keys.describe(nameless)
    for family in (Mine(), jg.families.Poisson(link=jnp.exp), jg.Family(lambda y, eta: y * eta)):
        with pytest.raises(keys.Foreign):
            structure(family)


def test_the_key_changes_with_the_code_the_machine_and_the_flags(monkeypatch):
    seen = {keys.key("program")}
    for change in (
        lambda: monkeypatch.setattr(keys, "_SOURCE", "edited"),
        lambda: monkeypatch.setattr(jax, "__version__", "9.9"),
        lambda: monkeypatch.setattr(keys, "_processor", lambda: "another"),
        lambda: monkeypatch.setenv("XLA_FLAGS", "--other"),
    ):
        change()
        keys._machine.cache_clear()
        seen.add(keys.key("program"))
    keys._machine.cache_clear()
    assert len(seen) == 5


@pytest.mark.parametrize("damage", [lambda b: b[:-9], lambda b: b"", lambda b: b[:-1] + b"x"])
def test_a_damaged_entry_is_compiled_again(damage, folder, compilations):
    afresh(doubled, X)
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    compilations.clear()
    assert afresh(doubled, X)[1] == 2 and afresh(doubled, X)[1] == 2 and len(compilations) == 1


def test_a_full_disk_or_a_folder_that_cannot_be_made_breaks_nothing(folder, monkeypatch):
    def full(*arguments):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Path, "replace", full)
    assert afresh(doubled, X)[1] == 2 and not list(folder.iterdir())
    (folder / "file").touch()
    monkeypatch.setenv("JAXGAM_CACHE_DIR", str(folder / "file" / "cache"))
    assert afresh(doubled, X)[1] == 2


@pytest.mark.parametrize("shared", [lambda f: f, lambda f: f.parent, lambda f: next(f.iterdir())])
def test_what_others_can_write_is_not_used(shared, folder, compilations):
    afresh(doubled, X)
    shared(folder).chmod(0o777)
    compilations.clear()
    assert afresh(doubled, X)[1] == 2 and len(compilations) == 1


def test_a_umask_of_002_leaves_the_cache_on(folder, monkeypatch):
    monkeypatch.setenv("JAXGAM_CACHE_DIR", str(folder / "deep" / "inside"))
    umask = os.umask(0o002)
    try:
        assert cache.folder() == folder.resolve() / "deep" / "inside"
    finally:
        os.umask(umask)


@pytest.mark.parametrize("is_personal", [True, False])
def test_a_folder_that_a_group_shares_is_refused_aloud(is_personal, folder, monkeypatch, caplog):
    monkeypatch.setattr(cache, "_is_personal_group", lambda group: is_personal)
    folder.parent.chmod(0o775)
    assert [cache.folder() is not None for _ in range(2)] == [is_personal] * 2
    assert caplog.text.count("Set JAXGAM_CACHE_DIR") == (not is_personal)


def test_the_limit_drops_our_oldest_files_alone_and_zero_is_off(folder, monkeypatch):
    afresh(doubled, X)
    (oldest,) = folder.iterdir()
    os.utime(oldest, (0, 0))
    (folder / "notes.txt").write_bytes(bytes(10**6))
    monkeypatch.setenv("JAXGAM_CACHE_MB", str(1.5e-6 * oldest.stat().st_size))
    afresh(doubled, X[:3])
    assert not oldest.exists() and len(list(folder.iterdir())) == 2
    monkeypatch.setenv("JAXGAM_CACHE_MB", "0")
    assert cache.folder() is None
    monkeypatch.setenv("JAXGAM_CACHE_MB", "lots")
    with pytest.raises(ValueError, match="JAXGAM_CACHE_MB"):
        cache.folder()


GUEST = """
import importlib, multiprocessing, shutil, sys, jax, numpy as np, jaxgam
from jaxgam.runtime import cache, programs, progress
assert not {"scipy.stats", "matplotlib"} & set(sys.modules)

progress.counter(3).close()
assert multiprocessing.get_start_method(allow_none=True) is None

def entries_after(size):
    programs._programs.clear()
    jax.clear_caches()
    assert programs.quick_jit(lambda x: 2 * x)(np.ones(size)).sum() == 2 * size
    return len(list(cache.folder().iterdir()))

jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
assert entries_after(3) == 1
shutil.rmtree(cache.folder())
assert entries_after(3) == 0, "a program from JAX's cache cannot be written again"
assert entries_after(4) == 1

importlib.reload(jaxgam.families.links)
assert entries_after(5) == 1
"""


def test_a_new_process_with_jaxs_cache_a_progress_bar_and_a_reload(folder):
    command = [sys.executable, "-c", GUEST, folder.with_name("jax")]
    done = subprocess.run(command, cwd=Path(jg.__file__).parents[1], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
