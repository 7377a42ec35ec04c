"""Calls from several threads, and callbacks that XLA would run side by side."""

import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator

import jorim
from jorim._core.control import compiled


def test_host_operators_may_share_a_work_array():
    work = np.empty(3)

    def scaling(factor):
        def product(x):
            work[:] = factor * x.ravel()
            time.sleep(1e-3)  # lets another thread in
            return work

        return jorim.as_operator(LinearOperator((3, 3), product, product, dtype=float))

    operators = [scaling(2), scaling(3)] * 8
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda op: np.asarray(op @ np.ones(3)), operators))
    assert_allclose(found, np.outer([2, 3] * 8, np.ones(3)))


def test_batches_without_jit_take_turns(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")  # they still run on the CPU
    running, overlaps = [], []

    def visit(x):
        running.append(x)
        time.sleep(1e-2)  # lets another thread in
        overlaps.append(len(running) > 1)
        running.pop()
        return x

    @compiled()
    def program(x):
        return jax.pure_callback(visit, x, x, vmap_method="expand_dims")

    with ThreadPoolExecutor(4) as pool:
        jax.block_until_ready(list(pool.map(jax.vmap(program), np.ones((8, 2)))))
    assert overlaps == [False] * 8


SWEEPS = """
import os
from concurrent.futures import ThreadPoolExecutor

if hasattr(os, "sched_setaffinity"):  # so that there are more threads than cores
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
import jax, numpy as np, jorim

A, etas = np.random.default_rng(1).normal(size=(40, 40)), np.linspace(1, 2, 48)
build = lambda eta: jorim.Problem(A, eta)
swept = lambda etas: jorim.sweep(build, etas, 3).f
sigma = np.linalg.svd(A, compute_uv=False)[:3, None]
for call in swept, jax.jit(swept), jax.vmap(lambda eta: jorim.solve(build(eta), 3).f):
    call(etas)
    with ThreadPoolExecutor(3) as pool:
        found = list(pool.map(lambda etas: np.asarray(call(etas)), [etas] * 9))
    assert np.allclose(found, 40 - np.sum(sigma**2 / (sigma**2 + etas**2), axis=0), rtol=1e-4)
"""


@pytest.mark.slow
def test_sweeps_from_a_pool_of_threads_return():
    subprocess.run([sys.executable, "-c", SWEEPS], check=True, timeout=600)


LIMITS = """
from concurrent.futures import ThreadPoolExecutor
import numpy as np, scipy.linalg, threadpoolctl, jorim

def counts():
    return {library["num_threads"] for library in threadpoolctl.threadpool_info()}

def solve(_=None):
    return jorim.solve(jorim.Problem(np.diag(np.arange(20.0)), 1.0), 2, matrix_free=True)

with threadpoolctl.threadpool_limits(2), ThreadPoolExecutor(3) as pool:
    jobs = [pool.submit(solve) for _ in range(30)]
    assert solve().converged and all(job.result().converged for job in jobs)
    assert counts() == {2}
with ThreadPoolExecutor(1) as pool:
    pool.submit(solve).result()
    with threadpoolctl.threadpool_limits(1):
        assert counts() == {1}
"""


@pytest.mark.slow
def test_solves_leave_the_threads_of_blas_as_they_found_them():
    subprocess.run([sys.executable, "-c", LIMITS], check=True, timeout=600)
