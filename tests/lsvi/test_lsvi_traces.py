"""The greedy head's guards, on numbers small enough to check by hand."""

import pytest
import torch

from voql_torch.core import Head
from voql_torch.core.backward import Level, backward_pass
from voql_torch.core.optimism import Bounds, Optimism
from voql_torch.core.regression import Design, LeastSquares
from voql_torch.core.targets import Targets
from voql_torch.lsvi.traces import Traces

STEPS = 4


def regression(states, actions, size, weights=None):
    """One constant feature, so that each action's fit is the mean of its targets."""
    design = Design(
        torch.ones(size, 1),
        torch.full((size, max(actions) + 1), -1),
        *map(torch.tensor, (states, actions)),
    )
    return LeastSquares(design, torch.ones(len(states)) if weights is None else torch.tensor(weights), 1e-9)


def chain_fits(levels, rewards, weights=None, trace=0.0):
    """The greedy fit at each level, on a chain of four steps of one action that then terminates."""
    pairs, rewards, goes_on = list(range(STEPS)), torch.tensor(rewards), torch.tensor([1.0, 1, 1, 0])
    plain, own = (regression(pairs, [0] * STEPS, STEPS + 1, w) for w in (None, weights))
    order = torch.arange(STEPS)
    targets = Targets(rewards, rewards**2, order, order + 1, goes_on, goes_on * rewards, 1.0)
    bounds = Bounds(torch.zeros(4), torch.zeros(4), torch.full((4,), 99.0))
    widths, allowed = torch.zeros(STEPS + 1, 2, 1), torch.ones(STEPS + 1, 1, dtype=torch.bool)
    prior, terms = torch.zeros(STEPS + 1, 4, 1), Optimism(0, 0).terms(widths)
    backup = Traces(plain.design, trace)
    level = Level([plain, plain, plain, own], (targets, targets), prior, terms, allowed, backup)
    heads, _ = backward_pass([level] * levels, torch.zeros(4, STEPS + 1), bounds, "residual")
    return heads.weight[:, Head.GREEDY].flatten().tolist()


def test_the_trace_follows_the_data_only_where_it_took_the_best_action():
    traces = Traces(regression([0, 1, 0], [0, 0, 1], 3).design, trace=0.5)
    fitted = torch.tensor([[1.0, 2.0, 5.0], [3.0, 4.0, 0.0]]).repeat(4, 1, 1)
    values = traces(fitted, torch.tensor([10.0, 10.0, 1.0]).repeat(4, 1))
    # State 0 tried its best action, whose target is lower. State 1 tried only the other, and state 2 none.
    assert values.tolist() == [[3, 4, 5]] * 3 + [[2, 4, 5]]


def test_a_whole_trace_fits_the_returns_and_no_trace_fits_its_own_errors():
    rewards = [0.0, 0, 0, 1]
    assert chain_fits(4, rewards, trace=1.0) == pytest.approx([1, 3 / 4, 2 / 4, 1 / 4])
    assert chain_fits(4, rewards) == pytest.approx([1 - 0.75**k for k in (4, 3, 2, 1)])


def test_the_greedy_head_takes_its_own_weights():
    assert chain_fits(1, [0.0, 0, 0, 1], weights=[1.0, 1, 1, 5]) == pytest.approx([5 / 8])
