import numpy as np
import pytest
import torch

from voql_torch import VOQLError
from voql_torch.nn import SteeredThreshold, Switch, Values


def values_with(*gaps):
    """f_1 prefers action 0, and f_2 action 1. Action 2 is second for both."""
    first = torch.tensor([0.5, 0.0, 0.4]).expand(len(gaps), 3)
    second = torch.tensor([-0.2, 0.0, -0.1]) + 0.5 + torch.tensor(gaps)[:, None]
    return Values(first, second, first, first)


def test_each_environment_switches_at_its_own_wide_gap_until_its_episode_ends():
    switch = Switch(3, threshold=0.3)
    assert switch(values_with(0.1, 0.4, 0.2)).tolist() == [0, 1, 0]
    assert switch(values_with(0.4, 0.0, 0.2)).tolist() == [1, 1, 0]
    switch.end(np.array([False, True, False]), failed=[True] * 3)
    assert switch(values_with(0.0, 0.0, 0.0)).tolist() == [1, 0, 0]


def test_masks_hold_in_the_gap_and_in_the_choice():
    switch, masks = Switch(2, threshold=0.3), torch.tensor([[1, 0, 1], [0, 1, 1]])
    assert switch(values_with(0.35, 0.25), masks).tolist() == [0, 1]


def switches(threshold, failed, episodes, rng):
    """Which of these episodes switch, and their gaps."""
    gaps, switched = rng.lognormal(-3, 0.3, episodes), []
    for gap in gaps:
        switched.append(gap > threshold.value)
        threshold.note(rng.random() < failed)
        threshold.steer(gap)
    return np.array(switched), gaps


def test_the_share_that_switches_follows_the_failures_and_never_dies_out():
    threshold, rng = SteeredThreshold(), np.random.default_rng(0)
    assert switches(threshold, 1.0, 30, rng)[0].all()
    switches(threshold, 0.0, 40, rng)
    switched, gaps = switches(threshold, 0.0, 400, rng)
    assert switched.mean() == pytest.approx(0.15, abs=0.03)
    assert np.median(gaps[switched]) > np.quantile(gaps, 0.8), "the gap decides which"
    switches(threshold, 1.0, 20, rng)
    assert switches(threshold, 1.0, 30, rng)[0].all()


def test_the_state_dict_carries_the_threshold_and_the_running_episodes(tmp_path):
    switch, other = Switch(2), Switch(2)
    switch(values_with(0.2, 0.4))
    switch.end([True, False], [False, False])
    torch.save(switch.state_dict(), tmp_path / "switch")
    other.load_state_dict(torch.load(tmp_path / "switch", weights_only=True))
    assert other.threshold == switch.threshold > 0.2 and other.switched.tolist() == [False, True]


def test_bad_input_is_refused():
    with pytest.raises(VOQLError, match=r"shape \(2, A\)"):
        Switch(2)(values_with(0.1))
    with pytest.raises(VOQLError, match="each allow an action"):
        Switch()(values_with(0.1), torch.zeros(1, 3))
    with pytest.raises(VOQLError, match="need 2 flags each"):
        Switch(2).end(True, False)
    with pytest.raises(VOQLError, match="must not be negative"):
        Switch(threshold=-1)
