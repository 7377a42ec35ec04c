"""What an accelerator needs, as far as a CPU can show it."""

import types

import jax
import numpy as np
import pytest

import jorim
from jorim._core import arrays, memory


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
