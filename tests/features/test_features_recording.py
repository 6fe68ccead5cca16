"""Recorded torch code gives torch's results on inputs that it was not recorded on."""

import numpy as np
import pytest
import torch
from torch.nn.functional import pad

from voql_torch.features import recording

WEIGHT = torch.arange(12.0).view(4, 3) / 7 - 1


def assigns(x):
    y = x * 2
    y[:, 0] = 1
    return y


def writes_through_a_view(x):
    y = x * 2
    y[:, :1].add_(1.0)
    return y * 1


RECORDED = {
    "layers": lambda x: pad((x @ WEIGHT.tanh()).relu_(), (0, 1), value=1.0).softmax(1),
    "parts": lambda x: torch.cat(x.split([1, 3], 1)[::-1], 1).unflatten(1, (2, -1)).amax(2),
    "an operation that only torch has": lambda x: x.cumsum(1).erf() + 1,
    "a constant that is changed in place": lambda x: torch.ones(2, 4).add_(x),
    "numpy would promote the type": lambda x: x.long() * 0.5,
}
REFUSED = [
    lambda x: x + 1 if x.sum() > 0 else x - 1,
    lambda x: x * float(x[0, 0]),
    assigns,
    writes_through_a_view,
]


def samples():
    return 3 * np.random.default_rng(0).standard_normal((5, 2, 4), np.float32)


@pytest.mark.parametrize("name", RECORDED)
def test_a_replay_agrees_with_torch(name):
    first, *others = samples()
    program = recording.record(RECORDED[name], [first])
    for x in others:
        expected = RECORDED[name](torch.tensor(x)).numpy()
        assert program([x]).dtype == expected.dtype
        np.testing.assert_allclose(program([x]), expected, atol=1e-5)


@pytest.mark.parametrize("function", REFUSED)
def test_code_that_cannot_be_replayed_runs_in_torch(function):
    class Owner:
        def method(self, x):
            return function(x)

    assert recording.record(function, [samples()[0]]) is None
    owner = Owner()
    for x in samples():
        found = recording.run(owner.method, [x], torch.device("cpu"), recordable=True)
        np.testing.assert_array_equal(found, function(torch.tensor(x)))
