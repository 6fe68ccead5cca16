"""The parts of the default LSVI: each is connected, and does what it is there for."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from toy_tasks import Stay, Walk, lake_as, small

from voql_torch import VOQL, Config, evaluate
from voql_torch.agent.assumptions import find_action_repeat
from voql_torch.agent.handover import Performance
from voql_torch.agent.tally import Tally
from voql_torch.bonus import EllipticalBonus
from voql_torch.core import Head
from voql_torch.lsvi.radii import radii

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
    agent = VOQL(TwoArms(), Config(function_class=function_class, trust=0.0, **SMALL), seed=0)
    for i in range(200):
        agent.add_episode([0, 0], [0], [0.5], True)
        agent.add_episode([0, 0], [1], [i % 2], True)
    planner = agent.learner.planner
    planner.update(Performance(401))
    quiet, noisy = planner.q.sigma
    assert noisy == pytest.approx(0.5, abs=0.02)
    assert quiet < 0.1
    # With weights 1/σ̄² the width is σ̄/√n, less the ridge's small part.
    weighted, unweighted = planner.q.groups[0].known.widths[0]
    assert weighted.tolist() == pytest.approx([quiet / 200**0.5, noisy / 200**0.5], rel=0.02)
    assert unweighted.tolist() == pytest.approx([200**-0.5] * 2, rel=0.02)


def test_the_gap_between_the_outer_heads_raises_the_sigma_of_a_pair_seen_once():
    agent = VOQL(TwoArms(), Config(gap_weight=0.05), seed=0)
    agent.add_episode([0, 0], [0], [0.5], True)
    assert agent.learner.planner.q.sigma[0] == pytest.approx(agent.config.gap_weight, rel=0.01)


@pytest.mark.parametrize(("free_step", "terminated", "hopeful"), [(0, 1, 0), (0, 0, 1), (1, 1, 1)])
def test_where_every_step_costs_a_network_hopes_for_no_more_than_an_end(free_step, terminated, hopeful):
    agent = VOQL("MountainCar-v0", Config(**SMALL), seed=0)
    observations = np.linspace([-1, 0], [0, 0.05], 5, dtype=np.float32)
    agent.add_episode(observations, [0, 1, 2, 0], [free_step - 1, -1, -1, -1], bool(terminated))
    cap = agent.learner.planner.assumptions.value_range.cap
    assert cap >= 1 if hopeful else cap == 0


def test_once_a_reward_is_seen_its_scale_changes_no_action():
    def actions(factor):
        env = gym.wrappers.TransformReward(gym.make("FrozenLake-v1"), lambda reward: factor * reward)
        agent = VOQL(env, seed=0)
        agent.add_episode([14, 15], [2], [factor], True)
        return agent.learn(600).learner.store.steps["action"].tolist()

    assert actions(1) == actions(1024)


@pytest.mark.parametrize("bonus", ["ensemble", "subsampling"])
def test_a_plans_widths_outlast_the_next_plan(bonus):
    agent = VOQL("voql/RiverSwim-v0", Config(bonus=bonus), seed=0).learn(40)
    plan, rows = agent.learner.planner.q, agent.encode(np.arange(6))
    before = plan.read(rows, 0).widths
    assert agent.learn(100).learner.planner.q is not plan
    assert torch.equal(plan.read(rows, 0).widths, before)


def test_a_trunk_with_batch_statistics_survives_one_distinct_observation():
    trunk = torch.nn.Sequential(torch.nn.Linear(2, 4), torch.nn.BatchNorm1d(4))
    assert VOQL(Stay(1), Config(horizon=10, **SMALL), seed=0, trunk=trunk).learn(50).learner.planner.plans > 2


def test_one_hot_vectors_make_a_table_until_another_kind_arrives(tmp_path):
    env = lake_as(lambda s: np.eye(16)[s], 16)
    agent = VOQL(env, Config(**SMALL), seed=0).learn(100)
    assert agent.learner.planner.assumptions.table
    agent.save(tmp_path / "agent")
    agent = VOQL.load(tmp_path / "agent", env)
    agent.add_episode([np.full(16, 0.5)] * 41, [0] * 40, [0.0] * 40, False)
    assert not agent.learner.planner.assumptions.table
    assert agent.learn(50).policy.head.weight.shape[-1] == 24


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
    heads = [each.learn(60).learner.planner.q.heads.weight for each in (agent, loaded)]
    assert torch.equal(*heads)


def test_a_logged_episodes_masks_hold_in_the_backup():
    agent = VOQL("FrozenLake-v1", Config(discount=1, horizon=2), seed=0)
    agent.add_episode([0, 1, 2], [0, 3], [0.0, 1.0], True, action_masks=[None, [0, 0, 0, 1], None])
    plan = agent.learner.planner.q
    fit = plan.estimate(plan.read(agent.encode(0), 0), 0).fit
    # Unmasked, state 1 would be worth the cap, which is 2.
    assert fit[0, Head.OPTIMISTIC, 0] == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("env", ["FrozenLake-v1", "Acrobot-v1", "MiniGrid-Fetch-5x5-N2-v0"])
def test_the_shared_factorisation_gives_the_elliptical_oracles_widths(env):
    planner = VOQL(env, Config(horizon=20, **SMALL), seed=0).learn(100).learner.planner
    fast = planner.q.groups[0].known.widths
    oracles = planner.learners.lsvi.oracles
    oracles.own, oracles.elliptical = EllipticalBonus(), False
    planner.restore(planner.state())
    assert planner.q.groups[0].known.widths is not fast
    torch.testing.assert_close(planner.q.groups[0].known.widths, fast, rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize("settings", [{"function_class": "table"}, {"trust": 0.0}, {"trust": 1.0}], ids=str)
@pytest.mark.parametrize("factor", [1e-50, 1e50])
def test_rewards_of_any_size_are_learnt(factor, settings):
    def make():
        env = gym.wrappers.TimeLimit(Walk(real="trust" in settings), 8)
        return gym.wrappers.TransformReward(env, lambda reward: factor * reward)

    agent = VOQL(make(), Config(**SMALL | settings), seed=0).learn(600)
    # A random policy gets there in one episode of five.
    assert evaluate(agent, make(), 20).mean / factor > 0.8
    # The policy's own output is float32, which cannot hold these.
    rows = agent.encode([3.1] if "trust" in settings else 3)
    newest = agent.learner.deployment.newest().policy
    shares = newest.values_at(rows, newest.index(rows), torch.tensor([0]), None)
    assert 0.5 < shares.max().item() * newest.span.item() / factor < 1.5


class Slider(gym.Env):
    """Moves left or right by one step, and a little noise."""

    observation_space, action_space = gym.spaces.Box(-np.inf, np.inf, (1,)), gym.spaces.Discrete(2)

    def __init__(self, noise):
        self.noise = noise

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place = float(self.np_random.integers(40))
        return np.float32([self.place]), {}

    def step(self, action):
        self.place += 2 * action - 1 + self.noise * self.np_random.normal()
        return np.float32([self.place]), 0.0, False, False, {}


@pytest.mark.parametrize(
    ("make", "horizon", "holds"),
    [
        (lambda: Slider(0.1), 500, True),
        (lambda: Slider(0.1), 100, False),
        (lambda: Slider(0), 500, False),
        (lambda: gym.make("CartPole-v1"), 500, False),
    ],
    ids=["fine", "short", "grid", "CartPole"],
)
def test_actions_are_held_only_where_one_step_changes_little(make, horizon, holds):
    env, rng = make(), np.random.default_rng(0)
    learner = (agent := VOQL(env, small(horizon=horizon, plan_growth=1e9), seed=0)).learner
    assert find_action_repeat(agent.config, learner.problem, learner.store, exact=False) == 1
    for seed in range(30):
        observations, actions, terminated = [env.reset(seed=seed)[0]], [], False
        while len(actions) < 20 and not terminated:
            actions.append(int(rng.integers(2)))
            observation, _, terminated, _, _ = env.step(actions[-1])
            observations.append(observation)
        agent.add_episode(observations, actions, [0.0] * len(actions), terminated)
    assert (find_action_repeat(agent.config, learner.problem, learner.store, exact=False) > 1) == holds
    assert find_action_repeat(agent.config, learner.problem, learner.store, exact=True) == 1


def test_the_small_bonus_grows_with_the_log_of_the_episodes_once_they_outnumber_the_pairs():
    learner = VOQL(TwoArms(), seed=0).learn(20).learner
    assumptions = learner.planner.assumptions
    assert assumptions.pairs == 2

    def sizes(config):
        return [radii(config, learner.problem, assumptions, t).optimistic for t in (1, 2, 20, 200)]

    assert sizes(Config(bonus_scale=1)) == pytest.approx([1, 1, 3.302585, 5.605170])
    assert sizes(Config(bonus_scale=1, soft_cap=False)) == [1] * 4


def test_the_recent_return_is_the_mean_of_the_last_root_t_episodes_that_were_judged():
    tally = Tally()
    for total in range(1, 101):
        tally.episodes += 1
        tally.add(total, judged=total % 2 == 0)
    assert tally.recent_return == np.mean(range(82, 101, 2))
