"""Several devices, and several processes on this machine, give one device's answer."""

import json
import math
import multiprocessing
import os
import re
import socket
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest

import jaxgam as jg
from experiments import simulate
from jaxgam.runtime import programs


def answer():
    data = simulate.additive(60_000, 2, 0)[0]
    large = jg.gam("y ~ s(x0, df=5) + s(x1, df=3)", data, family="binomial")
    local = jg.gam("y ~ lo(x0) + x1", data)  # whose covariance takes a pass of its own
    small = {name: values[:300] for name, values in data.items()}
    boot = jg.gam("y ~ s(x0, lam=0.1)", small, family="binomial").bootstrap(150, seed=0)
    many = jg.gam_many("~ x0", small, responses=data["x1"][:3300].reshape(300, 11))
    return [*large.eta[::5000], local.se["x1"], *boot.coef["Intercept"], *many.p_values["x0"]]


def traffic():
    """For each program: the rows that a device is given of a large fit, and the most it gathers."""
    found = []
    for signature, program in programs._programs.items():
        if signature.function.__name__ in (
            "fit_with_equations",
            "local_scoring",
            "equations",
            "_chunk",
        ):
            text = program.as_text()
            gathered = re.findall(r"\[([\d,]+)\]\S* all-gather", text)
            sizes = [math.prod(map(int, shape.split(","))) for shape in gathered]
            held = re.findall(
                r"\d+", text.partition("entry_computation_layout=")[2].partition("->")[0]
            )
            found.append([max(map(int, held)), max(sizes, default=0)])
    return np.max(found, axis=0).tolist()


def start(*arguments, devices=1):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-m", "tests.runtime.test_devices", *arguments]
    return subprocess.Popen(
        command, env=environment, cwd=Path(__file__).parents[2], stdout=subprocess.PIPE, text=True
    )


@pytest.mark.parametrize("processes", [1, 2])
def test_sharded_rows_and_batches(processes):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    workers = [start(devices=3)] if processes == 1 else [start(address, rank) for rank in "01"]
    try:
        for worker in workers:
            lines = worker.communicate(timeout=240)[0].splitlines()
            devices, (held, gathered), values = json.loads(
                next(line for line in lines if line.startswith("[") and line.endswith("]]"))
            )
            assert devices == (3 if processes == 1 else 2)
            assert 60_000 <= held * devices < 66_000
            assert gathered < 1000
            np.testing.assert_allclose(values, answer(), atol=1e-6)
    finally:
        for worker in workers:
            worker.kill()


def test_a_forked_worker_says_how_to_start_one_and_does_not_hang():
    fit = jg.gam("y ~ x", {"x": [0, 1, 2, 3], "y": [0, 1, 1, 3]})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # JAX's, and Python's, of the fork
        pool = multiprocessing.get_context("fork").Pool(1, programs._programs.clear)
    with pool, pytest.raises(RuntimeError, match="spawn"):
        pool.apply_async(fit.predict, [{"x": [1.0]}]).get(timeout=60)


if __name__ == "__main__":
    import jax

    if sys.argv[1:]:
        jax.distributed.initialize(
            sys.argv[1], 2, int(sys.argv[2]), coordinator_bind_address=sys.argv[1]
        )
    values = answer()
    print(json.dumps([jax.device_count(), traffic(), values]))
