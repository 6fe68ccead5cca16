import itertools

import pytest
import torch
from torch.testing import assert_close

from voql_torch.core import Heads

L, K, A, D, P, N = 4, 5, 3, 2, 6, 7


def make(per_pair):
    """Heads with features, levels and slots for N rows."""
    generator = torch.Generator().manual_seed(0)
    weight, offset, table, features = (
        torch.randn(shape, generator=generator)
        for shape in ((L, K, 1 if per_pair else A, D), (K,), (L, K, P + 1), (N, A, D) if per_pair else (N, D))
    )
    table[..., -1] = 0
    levels, slots = (
        torch.randint(L, (N,), generator=generator),
        torch.randint(-1, P, (N, A), generator=generator),
    )
    return Heads(weight, offset, table), features, levels, slots


def plain(heads, features, levels, slots):
    values = torch.empty(N, K, A)
    for i, k, a in itertools.product(range(N), range(K), range(A)):
        weight = heads.weight[levels[i], k]
        dense = weight[0] @ features[i, a] if features.ndim == 3 else weight[a] @ features[i]
        entry = 0 if slots is None or slots[i, a] < 0 else heads.table[levels[i], k, slots[i, a]]
        values[i, k, a] = heads.offset[k] + dense + entry
    return values


@pytest.mark.parametrize("per_pair", [False, True])
def test_every_path_gives_the_plain_sum(per_pair):
    heads, features, levels, slots = make(per_pair)
    for table in (None, slots):
        assert_close(heads(features, 2, table), plain(heads, features, [2] * N, table))
        assert_close(heads(features, levels, table), plain(heads, features, levels, table))
    rows, actions = torch.arange(N), torch.arange(N) % A
    expected = plain(heads, features, levels, slots)[rows, :, actions]
    assert_close(heads.at_pairs(features, levels, actions, slots[rows, actions]), expected)


def test_only_is_an_independent_copy_of_one_head():
    heads, *inputs = make(False)
    expected, one = heads(*inputs)[:, 3:4], heads.only(3)
    for buffer in heads.buffers():
        buffer.zero_()
    assert_close(one(*inputs), expected)


def test_a_state_dict_loads_into_heads_of_another_size():
    heads, *inputs = make(True)
    other = Heads(torch.zeros(1, 1, 1, 0))
    other.load_state_dict(heads.state_dict())
    assert torch.equal(other(*inputs), heads(*inputs))


def test_to_moves_every_buffer():
    heads, features, levels, slots = make(False)
    expected = heads(features, levels, slots).double()
    assert_close(heads.to(torch.float64)(features.double(), levels, slots), expected, atol=1e-6, rtol=0)
    assert heads.to("meta")(features.double().to("meta"), 1, slots.to("meta")).is_meta
