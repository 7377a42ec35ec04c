"""Batches of equal size, and the maximum over a `vmap`."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jorim._core.batches import even_batches, largest_in_batch, map_in_batches


def test_batches_are_as_few_and_as_small_as_possible():
    for count in range(1, 40):
        for most in range(1, 12):
            batches, size = even_batches(count, most)
            assert size <= most and (batches - 1) * most < count
            assert batches * (size - 1) < count <= batches * size


@pytest.mark.parametrize(("count", "size"), [(0, 0), (4, 4), (7, 4), (9, 3)])
def test_a_function_is_traced_once_for_all_rows(count, size):
    rows, traced = np.arange(2.0 * count).reshape(count, 2), []

    def function(pair):
        traced.append(len(pair[0]))
        return pair[0].sum(axis=1) * pair[1]

    found = map_in_batches(function, (rows, rows[:, 0]), 4)
    assert_array_equal(found, rows.sum(axis=1) * rows[:, 0])
    assert traced == [size]


def test_the_maximum_over_nested_vmaps_is_not_batched():
    nested = jax.vmap(jax.vmap(largest_in_batch, out_axes=None), out_axes=None)
    assert nested(np.array([[1, 5], [7, 2]])) == 7
    assert nested(np.array([[False, True], [False, False]]))
    assert not nested(np.zeros((2, 0), bool))
