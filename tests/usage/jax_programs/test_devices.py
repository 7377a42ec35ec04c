"""What an accelerator needs, as far as a CPU can show it."""

import re
import types
from pathlib import Path

import jax
import numpy as np
import pytest

import jorim
from jorim._core import arrays, memory
from jorim._linalg import blocks


def test_checks_fetch_no_large_array_from_an_accelerator(monkeypatch):
    fetched, device_get = [], jax.device_get

    def counted(tree):
        fetched.extend(x.size for x in jax.tree.leaves(tree) if isinstance(x, jax.Array))
        return device_get(tree)

    monkeypatch.setattr(arrays, "_is_host", lambda device: False)
    monkeypatch.setattr(jax, "device_get", counted)
    identity = jax.numpy.eye(600)
    jorim.Problem(identity.astype("f4"), 1.0, noise_cov=identity)
    with pytest.raises(ValueError, match="A must be finite"):
        jorim.Problem(identity.at[5, 5].set(np.nan), 1.0)
    with pytest.raises(ValueError, match="cov must be positive semidefinite"):
        jorim.Prior(cov=identity.at[5, 5].set(-1))
    assert max(fetched) < identity.size / 4


def test_the_default_limit_on_memory_follows_the_device(monkeypatch):
    small = types.SimpleNamespace(memory_stats=lambda: {"bytes_limit": 1000})
    monkeypatch.setattr(jax, "local_devices", lambda: [small])
    monkeypatch.setattr(memory, "device_memory", memory.device_memory.__wrapped__)
    op = jorim.operators.Identity(20)
    with pytest.raises(ValueError, match="above the limit of 1,000 bytes"):
        op.to_dense()
    np.testing.assert_array_equal(op.to_dense(max_bytes=16 * 2**30), np.eye(20))


def test_a_program_runs_where_its_arguments_were_put_or_on_the_default_device(monkeypatch):
    cpu, anywhere = jax.devices("cpu")[0], (jax.numpy.ones(2), jax.random.key(0), np.ones(2), 3)
    on_cpu = jax.device_put(np.ones(2), cpu)
    assert arrays.runs_on_cpu(anywhere)
    monkeypatch.setattr(jax, "devices", lambda: [types.SimpleNamespace(platform="gpu")])
    assert not arrays.runs_on_cpu(anywhere) and arrays.runs_on_cpu((anywhere, on_cpu))
    for default in cpu, "cpu":
        with jax.default_device(default):
            assert arrays.runs_on_cpu(anywhere)


def test_nothing_asks_for_the_default_backend():
    """It names the accelerator of a machine, even for a program that runs on its CPU."""
    paths = [*Path(jorim.__file__).parent.rglob("*.py")]
    assert paths and not [p for p in paths if "default_backend" in p.read_text(encoding="utf-8")]


@pytest.mark.parametrize(("platform", "looped"), [("cpu", True), ("cuda", False)])
def test_small_factorisations_are_batched_except_on_a_cpu(platform, looped):
    traced = jax.jit(jax.vmap(blocks.solve_with_factor)).trace(
        np.ones((5, 2, 2)), np.ones((5, 2, 1))
    )
    program = traced.lower(lowering_platforms=(platform,)).as_text()
    calls = [line for line in program.splitlines() if re.search("potrf|hlo.cholesky", line)]
    assert calls and all(("<5x2x2x" not in line) == looped for line in calls)
