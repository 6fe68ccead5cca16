"""Observations that differ never share a state, and a table finds those that the store holds."""

import numpy as np
import pytest
import torch
from hypothesis import example, given
from hypothesis import strategies as st
from toy_tasks import add_step

from voql_torch.data.store import Store
from voql_torch.features.table import TableIndex
from voql_torch.spaces.components import Components
from voql_torch.spaces.hashing import row_hash

TWO = Components((2,))


def keys_of(rows):
    store = Store(rows.shape[1], rows.dtype, TWO)
    return np.array([store.state_of(row, None).key for row in rows])


@given(st.lists(st.floats(width=32, allow_nan=False), min_size=1, max_size=5))
@example([1.5])
@example([1.5, -2.9999998])
def test_rows_that_differ_by_inverted_bits_signs_or_order_have_different_hashes(values):
    row = np.float32(values)
    inverted, first = (~row.view(np.int32)).view(np.float32), np.arange(len(row)) == 0
    rows = np.stack([row, inverted, np.where(first, inverted, row), -row, row[::-1], np.roll(row, 1)])
    assert len(set(keys_of(rows).tolist())) == len({row.tobytes() for row in rows})


def test_a_number_and_its_inverted_bits_are_two_states():
    rows, store = np.float32([[1.5], [-2.9999998]]), Store(1, np.float32, TWO)
    assert rows.view(np.int32)[0] == ~rows.view(np.int32)[1]
    assert [store.add(store.state_of(row, None))[0] for row in (*rows, *rows)] == [0, 1, 0, 1]
    assert len(set(store.observations["key"].tolist())) == 2


@pytest.mark.parametrize("kind", ["floats", "whole floats", "flags"])
def test_many_random_rows_have_distinct_hashes_and_torch_agrees(kind):
    rng, size = np.random.default_rng(0), 100_000
    if kind == "flags":
        bits = rng.integers(2, size=(size, 24))
    else:
        rows = rng.normal(size=(size, 3)) if kind == "floats" else rng.integers(-30, 30, (size, 3))
        bits = np.float32(rows).view(np.int32).astype(np.int64)
    positions = np.arange(1, bits.shape[1] + 1)
    hashes = row_hash(bits, positions)
    assert len(np.unique(hashes)) == len({row.tobytes() for row in bits})
    assert np.array_equal(row_hash(torch.tensor(bits), torch.tensor(positions)), hashes)


def test_observations_with_one_hash_stay_apart_after_loading_and_forgetting():
    store, loaded = Store(1, np.float32, TWO), Store(1, np.float32, TWO)
    keys = [7, 7, 8, 7]
    states = [store.state_of(np.float32([i]), None)._replace(key=key) for i, key in enumerate(keys)]
    for i, state in enumerate(states):
        assert store.find(state) is None
        add_step(store, state, state, episode=i)
    loaded.restore(store.state())
    assert list(map(store.find, states)) == list(map(loaded.find, states)) == [0, 1, 2, 3]
    store.keep(np.array([1, 3]))
    assert list(map(store.find, states)) == [None, 0, None, 1]
    assert store.observations["row"][store.steps["observation"]].tolist() == [[1], [3]]


@pytest.mark.parametrize("dtype", [np.uint8, np.float32])
def test_the_policys_index_finds_the_stores_observations(dtype):
    rows = np.eye(300, dtype=dtype) * (-1 if dtype is np.float32 else 1)
    keys = keys_of(rows[:200])
    assert len(set(keys.tolist())) == 200
    index = TableIndex(torch.as_tensor(np.sort(keys)), torch.zeros(1, 201, 2))
    assert index(torch.as_tensor(rows)).tolist() == [*keys.argsort().argsort(), *[200] * 100]
