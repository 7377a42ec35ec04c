"""Beside the solvers, every dense path and `load` refuse a size before they allocate it."""

import subprocess
import sys
import zipfile

import jax
import numpy as np
import pytest

import jorim

UNDER_A_MEMORY_CAP = """
import resource, sys
import numpy as np
import jorim

blur = jorim.operators.Convolution(np.tri(3), (512, 512))
matrix, points = jorim.as_operator(np.ones((3000, 3000))), np.ones((100_000, 2))
jorim.parameters.gcv(np.eye(2), np.ones(2))  # starts JAX's threads, which take address space
with open("/proc/self/statm") as usage:
    limit = int(usage.read().split()[0]) * resource.getpagesize() + 2**28
resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
for call in (
    lambda: jorim.baselines.tsvd(blur, 100_000),
    lambda: jorim.baselines.truncated_tikhonov(blur, 0.1, 10_000),
    lambda: jorim.baselines.golub_kahan(blur, np.ones(512**2), 100_000),
    lambda: jorim.parameters.gcv(matrix, np.ones(3000), max_bytes=2**27),
    lambda: jorim.priors.matern(points, 1.0),
    lambda: jorim.load(sys.argv[1], max_bytes=2**27),
):
    try:
        call()
    except ValueError as error:
        print(error)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the cap is Linux's")
def test_refusals_need_no_memory(tmp_path):
    path = tmp_path / "large.npz"
    jorim.save(path, np.eye(2))
    header = {"descr": "<f8", "fortran_order": False, "shape": (40, 2**20)}  # more than the cap
    with (
        zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        archive.open("X.npy", "w") as member,
    ):
        np.lib.format.write_array_header_1_0(member, header)
        for _ in range(40):
            member.write(bytes(2**23))
    command = [sys.executable, "-c", UNDER_A_MEMORY_CAP, path]
    messages = subprocess.check_output(command, text=True, timeout=300).splitlines()
    assert len(messages) == 6
    assert all("GiB" in message and "raise max_bytes" in message for message in messages)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [jorim.solve, jorim.rank_update, jorim.symmetric])
def test_a_rank_that_cannot_fit_in_memory_is_refused(solver):
    problem = jorim.Problem(jorim.operators.Identity(10**7), 1.0)
    with pytest.raises(ValueError, match=r"rank=1000000 needs at least .* GiB"):
        solver(problem, 10**6)


@pytest.mark.parametrize(
    "call",
    [
        lambda: jorim.Moments(np.ones((1, 10**7), np.float32), np.ones((1, 2))),
        lambda: jorim.Moments.empty((4096, 4096), 1),
        lambda: jorim.simulate(jorim.Problem(np.eye(2), 1.0), jax.random.key(0), 10**14),
    ],
    ids=["Moments", "empty", "simulate"],
)
def test_what_the_device_cannot_hold_is_refused(call):
    with pytest.raises(ValueError, match=r"needs at least .* GiB\), but the device has"):
        call()
