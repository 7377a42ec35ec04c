"""Limits on memory, and refusing what would exceed them before it is allocated."""

import functools
import math
import numbers
import os

import jax


class _DefaultLimit(int):
    """A number of bytes that the user has not chosen, and that a smaller device overrules."""


MAX_BYTES: int = _DefaultLimit(16 * 2**30)
"""The default limit on the memory of a dense computation. Read it through `memory_limit`."""


def memory_limit(max_bytes: float = MAX_BYTES) -> float:
    """The limit in force: the user's, or else the default or the device's memory if less."""
    if isinstance(max_bytes, _DefaultLimit):
        return min(int(max_bytes), device_memory())
    if not isinstance(max_bytes, numbers.Real) or not float(max_bytes) >= 0:
        raise ValueError(f"max_bytes must be a number of bytes, or math.inf, got {max_bytes!r}")
    return max_bytes


@functools.cache
def device_memory() -> float:
    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return limit
    try:  # JAX keeps no account of a CPU's memory
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # nor does Python on every system
        return math.inf


def require_memory(needed: int, max_bytes: float, what: str, advice: str) -> None:
    max_bytes = memory_limit(max_bytes)
    if needed > max_bytes:
        raise ValueError(
            f"{what} needs about {needed:,} bytes ({needed / 2**30:,.1f} GiB), above the limit of "
            f"{max_bytes:,.0f} bytes. {advice}, or raise max_bytes."
        )


def require_device_memory(needed: int, what: str, advice: str) -> None:
    """For a function that has no `max_bytes`: refuse only what the device cannot hold."""
    if needed > device_memory():
        raise ValueError(
            f"{what} needs at least {needed:,} bytes ({needed / 2**30:,.1f} GiB), but the device "
            f"has {device_memory():,.0f} bytes of memory. {advice}."
        )
