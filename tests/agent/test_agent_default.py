"""The parts of the default: each is connected, and does what it is there for."""

import gymnasium as gym
import numpy as np
import pytest
import torch

from voql_torch import VOQL, Config, evaluate
from voql_torch.acting.deployment import Candidate
from voql_torch.acting.loops import Loops, Visits
from voql_torch.bonus import EllipticalBonus
from voql_torch.core import Head
from voql_torch.experience.returns import task_length, without_deadline

SMALL = {"fourier_features": 16, "trunk_features": 8, "trunk_steps": 4}


class TwoArms(gym.Env):
    """Both pay 1/2 on average. Arm 0 always does, and arm 1 pays 0 or 1."""

    observation_space, action_space = gym.spaces.Discrete(1), gym.spaces.Discrete(2)
    horizon = 1

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return 0, {}

    def step(self, action):
        return 0, float(self.np_random.integers(2)) if action else 0.5, True, False, {}


@pytest.mark.parametrize("function_class", ["table", "neural"])
def test_the_weights_follow_the_variance_and_reach_the_optimistic_regression(function_class):
    agent = VOQL(TwoArms(), Config(function_class=function_class, **SMALL), seed=0)
    for i in range(200):
        agent.add_episode([0, 0], [0], [0.5], True)
        agent.add_episode([0, 0], [1], [i % 2], True)
    planner = agent.learner.planner
    planner.replan(401)
    quiet, noisy = planner.plan.sigma
    assert noisy == pytest.approx(0.5, abs=0.02)
    assert quiet < 0.1
    # With weights 1/σ̄² the width is σ̄/√n, less the ridge's small part.
    weighted, unweighted = planner.plan.groups[0].known.widths[0]
    assert weighted.tolist() == pytest.approx([quiet / 200**0.5, noisy / 200**0.5], rel=0.02)
    assert unweighted.tolist() == pytest.approx([200**-0.5] * 2, rel=0.02)


def test_the_gap_between_the_outer_heads_raises_the_sigma_of_a_pair_seen_once():
    agent = VOQL(TwoArms(), seed=0)
    agent.add_episode([0, 0], [0], [0.5], True)
    assert agent.learner.planner.plan.sigma[0] == pytest.approx(agent.config.gap_weight, rel=0.01)


def test_a_switched_episode_is_greedy_on_the_over_optimistic_values_to_its_end():
    env = gym.make("voql/NoisyCorridor-v0", length=4)
    agent, disagreements, switched = VOQL(env, seed=0), 0, 0
    for index in range(400):
        (observation, info), done = env.reset(seed=index), False
        while not done:
            action = agent.act(observation, info)
            episode = agent.interaction.episodes[0]
            values = episode.plan.estimate(episode.state, episode.level)[1]
            head = Head.OPTIMISTIC if episode.switch_level is None else Head.OVER_OPTIMISTIC
            assert values[head, action] >= values[head].max() - 1e-6
            disagreements += values[Head.OPTIMISTIC, action] < values[Head.OPTIMISTIC].max() - 1e-3
            observation, reward, terminated, truncated, info = env.step(action)
            agent.observe(reward, observation, terminated, truncated, info)
            done = terminated or truncated
        switched += episode.switch_level is not None
    assert disagreements > 10
    assert 10 < switched <= agent.config.switch_budget * 400**0.5


@pytest.mark.parametrize(("headroom", "expected"), [(1, 0), (1000, 1)])
def test_with_headroom_the_switch_prefers_a_noisy_arm_to_a_quiet_one_that_looks_better(headroom, expected):
    agent = VOQL(TwoArms(), Config(headroom=headroom), seed=0)
    for i in range(100):
        agent.add_episode([0, 0], [0], [0.5], True)
        agent.add_episode([0, 0], [1], [i % 4 == 0], True)
    plan = agent.learner.planner.plan
    values = plan.estimate(plan.groups[0].known, 0).values[0]
    assert values[Head.OPTIMISTIC].argmax() == 0
    assert values[Head.OVER_OPTIMISTIC].argmax() == expected


@pytest.mark.parametrize(("free_step", "terminated", "hopeful"), [(0, 1, 0), (0, 0, 1), (1, 1, 1)])
def test_where_every_step_costs_a_network_hopes_for_no_more_than_an_end(free_step, terminated, hopeful):
    agent = VOQL("MountainCar-v0", Config(**SMALL), seed=0)
    observations = np.linspace([-1, 0], [0, 0.05], 5, dtype=np.float32)
    agent.add_episode(observations, [0, 1, 2, 0], [free_step - 1, -1, -1, -1], bool(terminated))
    cap = agent.learner.planner.recipe.value_range.cap
    assert cap >= 1 if hopeful else cap == 0


def test_the_switch_also_fires_with_neural_features():
    levels = []
    agent = VOQL("voql/CombinationLock-v0", Config(**SMALL), seed=0)
    agent.learn(120, callback=lambda _, episode: levels.append(episode.switch_level))
    assert 0 < sum(level is not None for level in levels) <= len(levels) / 12


def test_once_a_reward_is_seen_its_scale_changes_no_action():
    def transitions(factor):
        env = gym.wrappers.TransformReward(gym.make("FrozenLake-v1"), lambda reward: factor * reward)
        agent = VOQL(env, seed=0)
        agent.add_episode([14, 15], [2], [factor], True)
        return agent.learn(600).learner.store.steps["transition"].tolist()

    assert transitions(1) == transitions(1024)


def test_a_final_reward_that_falls_with_time_gets_its_first_value():
    levels, terminated = np.array([3, 10, 50, 90]), np.array([False, True, True, True])
    falling = np.array([0.0, 0.9, 0.5, 0.1])
    assert without_deadline(falling, levels, terminated, np.arange(4)) == pytest.approx([0, 1, 1, 1])
    for other in (np.array([0.0, 0.1, 0.5, 0.9]), np.array([0.0, 0.9, 0.1, 0.8]), np.array([0.0, 1, 1, 1])):
        assert without_deadline(other, levels, terminated, np.arange(4)).tolist() == other.tolist()


def test_goals_of_different_worth_are_not_taken_for_a_deadline():
    levels, terminated = np.array([0, 1, 2, 30]), np.array([False, True, True, True])
    with_a_toll, twice_alike = np.array([-3.0, 10, 10, 5]), np.array([0.0, 10, 10, 5])
    for rewards, transitions in ((with_a_toll, np.arange(4)), (twice_alike, np.array([0, 1, 1, 2]))):
        assert without_deadline(rewards, levels, terminated, transitions).tolist() == rewards.tolist()


class Stay(gym.Env):
    """One observation. Action 0 pays `pay`, and action 1 pays one less."""

    observation_space, action_space = gym.spaces.Box(0, 9, (2,)), gym.spaces.Discrete(2)

    def __init__(self, pay):
        self.pay = pay

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return np.float32([2, 3]), {}

    def step(self, action):
        return np.float32([2, 3]), self.pay - action, False, False, {}


@pytest.mark.parametrize("table_scale", [0, 0.05])
@pytest.mark.parametrize("pay", [0, 1])
def test_a_loop_that_cannot_be_bettered_is_kept(pay, table_scale):
    agent = VOQL(Stay(pay), Config(horizon=20, table_scale=table_scale, **SMALL), seed=0).learn(300)
    assert evaluate(agent, Stay(pay), episodes=1).mean == 20 * pay


def test_the_greedy_value_stays_within_what_the_best_reward_could_earn():
    agent = VOQL("CartPole-v1", Config(discount=0.9, **SMALL), seed=0).learn(600)
    rows = torch.as_tensor(agent.learner.store.observations["row"])
    # 1/(1 − 0.9) = 10, and the cap is near 13. The last fit, before clipping, overshoots a little.
    assert 9 < agent.learner.deployment.newest()(rows, torch.zeros(len(rows)).long()).median() < 10.3


def test_a_vector_keeps_to_the_switchs_budget():
    agent = VOQL(gym.make_vec("voql/DeepSea-v0", 32), seed=0).learn(640)
    assert 0 < agent.learner.tally.switches <= 64 / 12


@pytest.mark.parametrize("bonus", ["ensemble", "subsampling"])
def test_a_plans_widths_outlast_the_next_plan(bonus):
    agent = VOQL("voql/RiverSwim-v0", Config(bonus=bonus), seed=0).learn(40)
    plan, rows = agent.learner.planner.plan, agent.encode(np.arange(6))
    before = plan.read(rows, 0).widths
    assert agent.learn(100).learner.planner.plan is not plan
    assert torch.equal(plan.read(rows, 0).widths, before)


def test_a_trunk_with_batch_statistics_survives_one_distinct_observation():
    trunk = torch.nn.Sequential(torch.nn.Linear(2, 4), torch.nn.BatchNorm1d(4))
    assert VOQL(Stay(1), Config(horizon=10, **SMALL), seed=0, trunk=trunk).learn(50).learner.planner.plans > 2


def test_the_tasks_length_leaves_out_loops():
    path = np.array([*range(20), *[20, 21] * 100, *range(22, 50)])
    index = np.arange(len(path))
    steps = {"previous": index - 1, "last": index == index[-1], "level": index, "reward": np.ones(len(path))}
    assert task_length(steps, path) == 50


@pytest.mark.parametrize(
    ("outcomes", "returns", "count"),
    [([5, 5, 5], [0, 0, 0], 3), ([5, 6, 6], [0, 0, 0], 0), ([5, 5, 5], [0, 1, 2], 0)],
    ids=["useless", "random", "paying"],
)
def test_only_useless_repeats_are_penalised(outcomes, returns, count):
    loops, visits = Loops(), Visits()
    for outcome, so_far in zip(outcomes, returns, strict=True):
        loops.record(visits, (0, 1), outcome, so_far, actions=2)
    assert visits.counts[0].tolist() == [0, count]


def lake_as(encode, size):
    space = gym.spaces.Box(0, 3, (size,), np.float32)
    return gym.wrappers.TransformObservation(
        gym.make("FrozenLake-v1"), lambda s: np.float32(encode(s)), space
    )


def test_slippery_ground_has_no_repeat_penalty_with_neural_features():
    agent = VOQL(lake_as(lambda s: divmod(s, 4), 2), Config(**SMALL), seed=0).learn(400)
    assert not agent.learner.planner.recipe.exact
    assert not agent.policy.penalty.any()


def test_one_hot_vectors_make_a_table_until_another_kind_arrives(tmp_path):
    env = lake_as(lambda s: np.eye(16)[s], 16)
    agent = VOQL(env, Config(**SMALL), seed=0).learn(100)
    assert agent.learner.planner.recipe.table
    agent.save(tmp_path / "agent")
    agent = VOQL.load(tmp_path / "agent", env)
    agent.add_episode([np.full(16, 0.5)] * 41, [0] * 40, [0.0] * 40, False)
    assert not agent.learner.planner.recipe.table
    assert agent.learn(50).policy.head.weight.shape[-1] == 24


def test_the_deployed_policy_is_the_best_one_tried_and_not_the_newest():
    deployment = VOQL("MountainCar-v0", Config(**SMALL), seed=0).learner.deployment
    records = {"good": [-100, -104, -102], "lucky once": [-99], "newest": [-200, -150], "untried": []}
    deployment.candidates = [Candidate(i, name, returns) for i, (name, returns) in enumerate(records.items())]
    assert deployment.policy() == "good"


def test_an_interrupted_plan_leaves_an_agent_that_saves_and_goes_on(tmp_path):
    class Interrupting(EllipticalBonus):
        armed = False

        def fit(self, *arguments):
            if Interrupting.armed:
                raise KeyboardInterrupt
            super().fit(*arguments)

    agent = VOQL("CartPole-v1", Config(**SMALL), seed=0, oracle=Interrupting()).learn(60)
    Interrupting.armed = True
    with pytest.raises(KeyboardInterrupt):
        agent.learn(200)
    Interrupting.armed = False
    agent.save(tmp_path / "agent")
    loaded = VOQL.load(tmp_path / "agent", oracle=Interrupting())
    heads = [each.learn(60).learner.planner.plan.heads.weight for each in (agent, loaded)]
    assert torch.equal(*heads)


def test_a_logged_episodes_masks_hold_in_the_backup():
    agent = VOQL("FrozenLake-v1", Config(discount=1, horizon=2), seed=0)
    agent.add_episode([0, 1, 2], [0, 3], [0.0, 1.0], True, action_masks=[None, [0, 0, 0, 1], None])
    plan = agent.learner.planner.plan
    fit = plan.estimate(plan.read(agent.encode(0), 0), 0).fit
    # Unmasked, state 1 would be worth the cap, which is 2.
    assert fit[0, Head.OPTIMISTIC, 0] == pytest.approx(1, abs=0.05)
