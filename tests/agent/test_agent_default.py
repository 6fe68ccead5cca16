"""The switch and loop breaking: each is connected, and does what it is there for."""

import gymnasium as gym
import pytest
from toy_tasks import Stay, lake_as

from voql_torch import VOQL, Config, evaluate
from voql_torch.core import Head

SMALL = {"fourier_features": 16, "trunk_features": 8, "trunk_steps": 4}


def test_a_switched_episode_is_greedy_on_the_over_optimistic_values_to_its_end():
    env = gym.make("voql/NoisyCorridor-v0", length=4)
    agent, disagreements, switched = VOQL(env, Config(switch_budget=1.0), seed=0), 0, 0
    for index in range(400):
        (observation, info), done = env.reset(seed=index), False
        while not done:
            action = agent.act(observation, info)
            episode = agent.interaction.episodes[0]
            plan = agent.learner.planner.q
            values = plan.estimate(plan.read(agent.encode(observation), 0), episode.level).values[0]
            head = Head.OPTIMISTIC if episode.switch_level is None else Head.OVER_OPTIMISTIC
            assert values[head, action] >= values[head].max() - 1e-6
            disagreements += values[Head.OPTIMISTIC, action] < values[Head.OPTIMISTIC].max() - 1e-3
            observation, reward, terminated, truncated, info = env.step(action)
            agent.observe(reward, observation, terminated, truncated, info)
            done = terminated or truncated
        switched += episode.switch_level is not None
    assert disagreements > 10
    assert 10 < switched <= agent.config.switch_budget * 400**0.5


def test_a_vector_keeps_to_the_switchs_budget():
    agent = VOQL(
        gym.make_vec("voql/DeepSea-v0", 32), Config(switch_budget=1.0, switch_threshold=0.01), seed=0
    ).learn(640)
    assert 0 < agent.learner.tally.switches <= 64 / 12


@pytest.mark.parametrize("trust", [0, 1])
@pytest.mark.parametrize("pay", [0, 1])
def test_a_loop_that_cannot_be_bettered_is_kept(pay, trust):
    agent = VOQL(Stay(pay), Config(horizon=20, trust=trust, **SMALL), seed=0).learn(300)
    assert evaluate(agent, Stay(pay), episodes=1).mean == 20 * pay


def test_slippery_ground_has_no_repeat_penalty_with_neural_features():
    agent = VOQL(lake_as(lambda s: divmod(s, 4), 2), Config(**SMALL), seed=0).learn(400)
    assert not agent.learner.planner.assumptions.exact
    assert not agent.policy.penalty.any()
