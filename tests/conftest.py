"""Settings and fixtures for every test."""

import os
from pathlib import Path

import jax
import pytest
import scipy.linalg  # noqa: F401 (loads the second BLAS, so that it is limited too)
import threadpoolctl

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_num_cpu_devices", 4)
# The tests spend their time compiling small programs, so optimising them would not pay.
jax.config.update("jax_disable_most_optimizations", True)
if jax.__version_info__ < (0, 11):  # XLA aborts at a flag that it no longer knows
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
threadpoolctl.threadpool_limits(1)  # the cores are taken by parallel tests


@pytest.fixture(scope="module")
def optimized():
    """For modules whose problems are large enough that running outweighs compiling."""
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture(scope="session")
def data_folder():
    """The folder with the measured data sets, which are not part of the repository."""
    if not os.environ.get("JORIM_DATA"):
        pytest.skip("JORIM_DATA is unset")
    return Path(os.environ["JORIM_DATA"])


@pytest.fixture
def single_precision():
    """JAX as a new user has it, with 64-bit mode off."""
    with jax.enable_x64(False):
        yield


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_programs():
    yield
    jax.clear_caches()
