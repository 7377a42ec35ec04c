"""Keeping LAPACK's use of threads from slowing or blocking XLA's, on the CPU.

- JAX calls SciPy's LAPACK. After even a 32 × 32 solve, OpenBLAS's idle threads spin for a tenth of
  a second, on the cores that XLA needs for the products. That makes an iteration of large products
  and small factorisations take half as long again: hence `serial_lapack`.
- jaxlib 0.10 hands a batch of factorisations to XLA's thread pool, and waits for them on a thread
  of that pool. If as many programs do so at once as there are cores, every thread waits for ever:
  hence `run_alone`.
"""

import contextlib
import functools
import threading
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jorim._core.arrays import runs_on_cpu

T = TypeVar("T")

_batch_lock = threading.RLock()


@functools.cache
def _lapack() -> Any:
    """SciPy's own OpenBLAS, so that NumPy keeps its threads; or else the one they share."""
    import scipy.linalg  # noqa: F401 (loads the library that is to be limited)
    from threadpoolctl import ThreadpoolController

    found = ThreadpoolController().select(internal_api="openblas")
    own = [entry["filepath"] for entry in found.info() if "scipy.libs" in entry["filepath"]]
    return found.select(filepath=own) if own else found


def serial_lapack() -> contextlib.AbstractContextManager[Any]:
    """One thread for LAPACK, if this is the main thread.

    The limit holds for the whole process, so callers that overlap would restore each other's.
    """
    if threading.current_thread() is not threading.main_thread():
        return contextlib.nullcontext()
    parallel = [entry["filepath"] for entry in _lapack().info() if entry["num_threads"] > 1]
    return _lapack().select(filepath=parallel).limit(limits=1)


def run_alone(program: Callable[[], T]) -> T:
    """`program()`, which finishes before another thread's call of `run_alone` starts, on a CPU.

    A batch keeps all the cores busy by itself, so little is lost. It is of no use under `jit`,
    where the program runs only later.
    """
    with _batch_lock:
        result = program()
        _wait.bind(*jax.tree.leaves(result))
        return result


def _block(*arrays: Any) -> list[Any]:
    jax.block_until_ready([array for array in arrays if runs_on_cpu(array)])
    return []


# Unlike `block_until_ready`, this reaches the arrays behind the tracers of `vmap` and `grad`.
_wait = Primitive("jorim_wait")
_wait.multiple_results = True
_wait.def_impl(_block)
_wait.def_abstract_eval(lambda *_: [])
mlir.register_lowering(_wait, lambda *_: [])
ad.primitive_jvps[_wait] = lambda primals, _: (_wait.bind(*primals), [])
batching.fancy_primitive_batchers[_wait] = lambda _, arrays, axes: (_wait.bind(*arrays), [])
