"""Counting the memory that a loaded operator takes, which can be many times that of its file.

Integers and half precision are widened, and each part that converts or reshapes an array gets a
copy of its own, even where the file stores that array once.
"""

from typing import Any

import numpy as np

from jorim._core.arrays import float_dtype
from jorim._core.memory import require_memory


class Budget:
    """The bytes that are needed so far, starting from those of the file's `arrays`."""

    def __init__(self, arrays: dict[str, np.ndarray], max_bytes: float) -> None:
        self._needed, self._max_bytes = sum(array.nbytes for array in arrays.values()), max_bytes

    def reserve(self, size: int) -> None:
        """Add `size` bytes, or raise `ValueError` if they do not fit."""
        self._needed += size
        require_memory(self._needed, self._max_bytes, "it", "Store a smaller matrix")


def growth(array: Any) -> int:
    """How many more bytes `array` takes in the floating-point type that it is computed in."""
    return max(array.size * float_dtype(array.dtype).itemsize - array.nbytes, 0)
