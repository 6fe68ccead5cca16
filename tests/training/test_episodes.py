"""Endings, rewards and masks."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Discrete
from gymnasium.wrappers import TransformObservation, TransformReward
from toy_tasks import Counter, Sampler, Walk, fingerprint, own_loop, small, transitions

from voql_torch import VOQL, Config, VOQLError, evaluate
from voql_torch.seeding import derive


def values(agent, observation):
    return agent.policy(agent.encode(observation), torch.tensor([0]))[0]


@pytest.mark.parametrize(("terminated", "truncated", "value"), [(0, 1, 3), (1, 0, 1), (1, 1, 1)])
def test_only_truncation_bootstraps(terminated, truncated, value):
    """One state that pays 1 a step, with H = 3, seen in episodes of one step."""
    agent = VOQL(
        Sampler(Discrete(1), Discrete(1)), Config(horizon=3, discount=1, return_range=(0, 3)), seed=0
    )
    for _ in range(30):
        agent.act(0)
        agent.observe(1.0, 0, terminated, truncated)
    assert values(agent, 0).item() == pytest.approx(value, abs=0.05)


@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (5000, 0), (1e-6, 0), (1, -1), (3000, -3000)])
def test_any_sign_and_scale_of_reward_is_learnt_and_reported_as_it_is(scale, shift):
    env, totals = TransformReward(Walk(), lambda reward: scale * reward + shift), []
    agent = VOQL(env, seed=0).learn(200, callback=lambda _, episode: totals.append(episode.total_reward))
    assert agent.predict(np.arange(4))[0].tolist() == [1, 1, 1, 1]
    assert sum(totals) == pytest.approx(sum(step[2] for step in transitions(agent)))
    assert values(agent, 3)[1].item() == pytest.approx(scale + shift, abs=0.4 * scale)


@pytest.mark.parametrize("real", [False, True])
def test_rewards_that_stay_zero_leave_the_values_finite(real):
    agent = VOQL(TransformReward(Walk(real), lambda _: 0), small(), seed=0).learn(60)
    assert values(agent, agent.env.reset()[0]).isfinite().all()
    assert {step[1] for step in transitions(agent)} == {0, 1}


@pytest.mark.parametrize(
    "pack", [np.float32, int, np.array, lambda r: np.array([[r]]), lambda r: [r], torch.tensor]
)
def test_a_reward_may_be_packed_in_any_way(pack):
    env = TransformReward(Counter(), pack)
    agent = VOQL(env, Config(horizon=3), seed=0).learn(6)
    assert [step[2] for step in transitions(agent)] == [1, 2, 3] * 2
    assert evaluate(agent, env, 1).returns == [6]


def test_several_rewards_are_refused():
    with pytest.raises(VOQLError, match="reward must be one number"):
        VOQL(TransformReward(Walk(), lambda reward: np.array([reward, 1]))).learn(9)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("what", ["reward", "observation"])
def test_a_number_that_is_not_finite_is_located_and_not_stored(what, bad, tmp_path):
    def spoil(value):
        return bad if value == 2 and agent.num_timesteps >= 6 else value

    if what == "reward":
        env = TransformReward(Counter(), spoil)
    else:
        env = TransformObservation(Counter(), lambda x: np.float32([spoil(x)]), Box(0, 9))
    agent = VOQL(env, small(horizon=3), seed=0)
    with pytest.raises(VOQLError, match=f"episode 2, step 2: the {what}"):
        agent.learn(30, callback=lambda agent, _: agent.save(tmp_path / "a"))
    assert (VOQL.load(tmp_path / "a", env).num_timesteps, agent.num_timesteps) == (6, 7)
    with pytest.raises(VOQLError, match=f"evaluation episode 0, step 2: the {what}"):
        evaluate(agent, env)


def test_a_return_outside_the_range_warns_once_and_is_reported_whole():
    totals = []
    with pytest.warns(UserWarning, match=r"returned 6, outside return_range \(0.0, 2.0\)") as caught:
        VOQL(Counter(), Config(horizon=3, return_range=(0, 2))).learn(
            9, callback=lambda _, episode: totals.append(episode.total_reward)
        )
    assert (len(caught), totals) == (1, [6, 6, 6])


def test_a_budget_too_small_for_a_plan_warns():
    with pytest.warns(UserWarning, match="budget of 2 steps is too small"):
        VOQL(Walk(), seed=0).learn(2)


class Doors(gym.Env):
    """Action 0 leads from the hall to a room. There action 0 pays 0.2, 1 pays 1 if it is open, 2 is shut."""

    observation_space, action_space, max_steps = Discrete(3), Discrete(3), 2

    def __init__(self, chance=0.5):
        self.chance = chance

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.room, self.mask = 0, np.array([1, 0, 0], np.int8)
        return 0, self._info()

    def step(self, action):
        assert self.mask[action], f"{action} is masked"
        self.room += 1
        self.mask[:] = [1, self.np_random.random() < self.chance, 0] if self.room == 1 else 0
        return self.room, [0.2, 1.0][action] * (self.room == 2), self.room == 2, False, self._info()

    def _info(self):
        return {"action_mask": self.mask}


class DoorsByMethod(Doors):
    def action_masks(self):
        return self.mask.astype(bool).tolist()

    def _info(self):
        return {}


@pytest.mark.parametrize("kind", [Doors, DoorsByMethod])
@pytest.mark.parametrize("settings", [{}, {"pool_levels": False}, {"function_class": "neural"}])
def test_masks_hold_in_acting_and_in_every_backed_up_max(kind, settings):
    agent = VOQL(kind(), small(discount=1, return_range=(0, 1), plan_growth=0.05, **settings), seed=0).learn(
        160
    )
    store, plan = agent.learner.store, agent.learner.planner.q
    is_open = store.masks["allowed"][store.steps["next_mask"][store.steps["level"] == 0], 1].mean()
    # Unmasked, the greedy value would be 1 for the open door, and the optimistic one 1 for the shut door.
    optimistic, *_, greedy = plan.estimate(plan.read(agent.encode(0), 0), 0).fit[0, :4, 0].tolist()
    assert greedy == pytest.approx(0.2 + 0.8 * is_open, abs=0.06)
    assert optimistic == pytest.approx(greedy, abs=0.1)
    assert plan.heads.table.isfinite().all() and plan.heads.weight.isfinite().all()
    assert set(evaluate(agent, kind(), 10).returns) == {0.2, 1.0}


@pytest.mark.parametrize("kind", [Doors, DoorsByMethod])
@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("mode", ["NextStep", "SameStep", "Disabled"])
def test_masks_hold_in_a_vector(kind, count, mode):
    if not hasattr(gym.vector, "AutoresetMode"):
        pytest.skip("autoreset modes need gymnasium 1.1")
    env = gym.vector.SyncVectorEnv([kind] * count, autoreset_mode=mode)
    agent = VOQL(env, seed=0).learn(20)
    own_loop(agent, env, 10)
    assert set(evaluate(agent, env, 12).returns) == {0.2, 1.0}


def test_taxi_never_takes_a_masked_action():
    env = gym.make("Taxi-v4" if "Taxi-v4" in gym.registry else "Taxi-v3", max_episode_steps=30)
    store = VOQL(env, seed=0).learn(150).learner.store
    rows = store.observations["row"][store.steps["observation"]] @ [1, 256]
    assert all(env.unwrapped.action_mask(x)[a] for x, a in zip(rows, store.steps["action"], strict=True))


def test_a_mask_that_only_act_sees_is_announced():
    agent = VOQL(Doors())
    agent.act(0, {"action_mask": [1, 0, 0]})
    with pytest.warns(UserWarning, match="pass info to observe"):
        agent.observe(0, 1, False, False)


@pytest.mark.parametrize("real", [False, True])
def test_a_loop_of_ones_own_equals_learn(real):
    class Noting(Walk):
        def reset(self, *, seed=None, options=None):
            seeds.append(seed)
            return super().reset(seed=seed)

    seeds, agent, env = [], VOQL(Walk(real), small(), seed=3), Walk(real)
    learnt = VOQL(Noting(real), small(), seed=3).learn(40)
    seeds = seeds[-learnt.learner.tally.episodes :]
    # Only trials, of which a table has none, share their starts.
    assert real or seeds == [derive(3, "environment", episode) for episode in range(len(seeds))]
    for seed in seeds:
        (observation, info), done = env.reset(seed=seed), False
        while not done:
            observation, reward, terminated, truncated, info = env.step(agent.act(observation, info))
            agent.observe(reward, observation, terminated, truncated, info)
            done = terminated or truncated
    assert fingerprint(agent) == fingerprint(learnt)


def test_observe_needs_an_act():
    with pytest.raises(VOQLError, match="call act first"):
        VOQL(Walk()).observe(0, 0, False, False)


def test_a_logged_episode_is_stored_whole_or_not_at_all():
    agent = VOQL(Walk(), seed=0)
    for observations, actions, rewards in [
        ([2, 3], [1, 1], [0, 1]),
        ([2, 3, 9], [1, 1], [0, 1]),
        ([2, 3, 4], [1, 5], [0, 1]),
        ([2, 3, 4], [1, 1], [0, np.nan]),
    ]:
        with pytest.raises(VOQLError):
            agent.add_episode(observations, actions, rewards, True)
    agent.add_episode(np.arange(2, 5), np.ones(2, int), np.array([[0], [1]]), True)
    assert transitions(agent) == [(2, 1, 0, 3, False, 0), (3, 1, 1, 4, True, 1)]
    assert (agent.num_timesteps, agent.predict(2)[0]) == (0, 1)
