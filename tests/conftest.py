import atexit
import os
import shutil
import tempfile
from pathlib import Path

# The suite runs one process to a core, and idle BLAS threads would spin on the other's.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Nearly all of its time is compiling, which these halve at some cost in running time.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=0 "
    "--xla_backend_extra_options=xla_cpu_disable_new_fusion_emitters=true",
)
os.environ.setdefault("MPLBACKEND", "Agg")
if "PYTEST_XDIST_WORKER" not in os.environ:  # the workers inherit it, and so share programs
    os.environ["JAXGAM_CACHE_DIR"] = tempfile.mkdtemp(prefix="jaxgam-tests-")
    atexit.register(shutil.rmtree, os.environ["JAXGAM_CACHE_DIR"], ignore_errors=True)

import jax
import pytest


@pytest.fixture
def x64():
    """Double precision for calls to the core; the front end needs no such setting."""
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="module")
def always_together():
    """Even a small batch takes the route of a large one."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jaxgam.runtime.sizes.FEWEST_TOGETHER", 1)
        yield


@pytest.fixture(scope="session")
def data_folder():
    if not os.environ.get("JAXGAM_DATA"):
        pytest.skip("set JAXGAM_DATA to the folder of public data sets")
    return Path(os.environ["JAXGAM_DATA"])


@pytest.fixture
def compilations():
    """A list that gains an entry each time XLA compiles a program."""
    seen = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details.get("fun_name", event))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
