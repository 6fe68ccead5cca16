"""The test of whether the past matters, on random play."""

import gymnasium as gym
import numpy as np
import pytest
from toy_tasks import Rule, record, store_of

from voql_torch.data.hidden_state import past_matters
from voql_torch.data.replay import Replay


def matters(env, episodes, seed=0):
    rng, steps = np.random.default_rng(seed), []
    for episode in range(episodes):
        seen, actions, rewards, ended = record(
            env, lambda x, t: int(rng.integers(env.action_space.n)), 1000 * seed + episode
        )
        for t, (action, reward) in enumerate(zip(actions, rewards, strict=True)):
            last = t == len(actions) - 1
            steps.append((episode, t, seen[t], action, reward, seen[t + 1], ended and last, last))
    return past_matters(Replay(store_of(steps), len(steps)))


def cued(at, pays):
    """A cue is shown at one level. At level 5 it decides the reward, or else the last observation."""

    def show(cue, t, rng):
        return cue if t == at or (t == 6 and not pays) else 2

    def rule(cue, action, t, rng):
        return cue, pays and t == 5 and action == cue, t == 5

    return Rule(rule, 3, 6, show=show, start=lambda rng: rng.integers(2))


@pytest.mark.parametrize("pays", [True, False])
@pytest.mark.parametrize("at", [0, 2, 4])
def test_a_cue_that_has_gone_matters(at, pays):
    assert matters(cued(at, pays), 150)


def test_a_cue_that_is_in_view_when_it_counts_does_not():
    assert not matters(cued(5, True), 150)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "env_id", ["FrozenLake-v1", "Blackjack-v1", "voql/NoisyCorridor-v0", "voql/RiverSwim-v0"]
)
def test_chance_is_not_taken_for_hidden_state(env_id, seed):
    env = gym.make(env_id)
    if env_id.startswith("Blackjack"):
        env = gym.wrappers.TransformObservation(env, lambda x: x[0] * 22 + x[1] * 2 + x[2], None)
    assert not matters(env, 60 if "voql" in env_id else 400, seed)
