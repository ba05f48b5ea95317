"""Several devices, and several processes on this machine, give one device's answer."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxgam as jg
from experiments import simulate


def answer():
    large = jg.gam(
        "y ~ s(x0, df=5) + s(x1, df=3)", simulate.additive(60_000, 2, 0)[0], family="binomial"
    )
    small = jg.gam("y ~ s(x0, lam=0.1)", simulate.additive(300, 1, 0)[0], family="binomial")
    return [*large.eta[::5000], *small.bootstrap(150, seed=0).deviance]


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
    workers = [start(devices=4)] if processes == 1 else [start(address, rank) for rank in "01"]
    try:
        for worker in workers:
            lines = worker.communicate(timeout=240)[0].splitlines()
            devices, values = json.loads(
                next(line for line in lines if line.startswith("[") and line.endswith("]]"))
            )
            assert devices == 4 // processes
            np.testing.assert_allclose(values, answer(), atol=1e-7)
    finally:
        for worker in workers:
            worker.kill()


if __name__ == "__main__":
    import jax

    if sys.argv[1:]:
        jax.distributed.initialize(
            sys.argv[1], 2, int(sys.argv[2]), coordinator_bind_address=sys.argv[1]
        )
    print(json.dumps([jax.device_count(), answer()]))
