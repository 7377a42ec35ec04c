"""Several devices, simulated, and several processes, real."""

import os
import re
import socket
import subprocess
import sys

import cluster
import jax
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from oracle import Oracle, with_spectrum

import jorim


def sharded(mesh, A, P):
    by_rows, by_columns = PartitionSpec("devices", None), PartitionSpec(None, "devices")
    A = jax.device_put(A, NamedSharding(mesh, by_rows))
    return jorim.Problem(A, 0.05, P=jax.device_put(P, NamedSharding(mesh, by_columns)))


@pytest.mark.slow
@pytest.mark.parametrize("explicit", [False, True])
def test_four_devices_give_the_same_answer(explicit):
    rng = np.random.default_rng(0)
    A, P = with_spectrum(rng, 120, 100, 0.8 ** np.arange(100)), rng.normal(size=(100, 120))
    mesh = jax.make_mesh((4,), ("devices",)) if explicit else Mesh(jax.devices(), "devices")
    problem, oracle = sharded(mesh, A, P), Oracle(A, 0.05, P=P)
    solution = jorim.solve(problem, 4, accuracy=1e-10)
    assert solution.converged and solution.iterations > 0
    data = rng.normal(size=120)
    image = jorim.inverse(problem, solution)(data)
    np.testing.assert_allclose(image, oracle.inverse(4) @ data, atol=1e-3)
    np.testing.assert_allclose(solution.f, oracle.f(4), rtol=1e-9)


@pytest.mark.slow
def test_no_device_holds_all_of_a_matrix():
    m, n = 8192, 6144
    zeros = np.zeros((m, n))
    problem = sharded(Mesh(jax.devices(), "devices"), zeros, zeros.T)
    compiled = jax.jit(lambda problem: jorim.solve(problem, 8)).lower(problem).compile()
    memory = compiled.memory_analysis()
    assert memory.argument_size_in_bytes < 0.51 * zeros.nbytes  # a quarter each of A and P
    assert memory.temp_size_in_bytes + memory.output_size_in_bytes < 0.25 * zeros.nbytes


ON_LOOPBACK = """
import functools, runpy, sys
from jaxlib import _jax
gloo = _jax.make_gloo_tcp_collectives
_jax.make_gloo_tcp_collectives = functools.partial(gloo, hostname="127.0.0.1")
sys.path.insert(0, sys.argv.pop(1))
runpy.run_module("cluster", run_name="__main__")
"""
"""JAX has no setting for the address that its CPU collectives listen on."""


@pytest.mark.slow
def test_two_processes_give_the_same_answer(tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    command = [sys.executable, "-c", ON_LOOPBACK, os.path.dirname(cluster.__file__), "--small"]
    command += [
        "--output",
        str(tmp_path),
        "--coordinator",
        address,
        "--processes",
        "2",
        "--process",
    ]
    environment = os.environ | {"no_proxy": "127.0.0.1", "MPLBACKEND": "Agg"}
    processes = [
        subprocess.Popen(
            [*command, str(index)],
            env=environment,
            text=True,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
        )
        for index in range(2)
    ]
    try:
        outputs = [process.communicate(timeout=400)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()

    everything = slice(None)
    A, P = (cluster.entries(everything, everything, 256, width) for width in (0.05, 0.02))
    gain = Oracle(A, 0.01, P=P).gains[:8].sum()
    matrices = (jorim.testproblems.heat(32, kappa)[0].to_dense() for kappa in np.linspace(1, 2, 8))
    f = np.mean([Oracle(matrix, 0.02).f(4) for matrix in matrices])
    for process, output in zip(processes, outputs, strict=True):
        assert process.returncode == 0, output
        assert "of 2, 2 devices" in output and "converged True" in output
        assert float(re.search(r"total gain (\S+)", output)[1]) == pytest.approx(gain, rel=1e-4)
        assert float(re.search(r"mean f (\S+)", output)[1]) == pytest.approx(f, rel=1e-8)
