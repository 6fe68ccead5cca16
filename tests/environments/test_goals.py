"""Hindsight goals: `compute_reward` in each form that it takes, and the goals that are replayed."""

from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.wrappers import RecordEpisodeStatistics, TimeLimit, TransformReward
from toy_tasks import ROUTES, fingerprint, record, reloaded, small, train_by

from voql_torch import VOQL, Config, evaluate
from voql_torch.data.goals import Hindsight
from voql_torch.data.replay import Replay

pytestmark = pytest.mark.filterwarnings("error:hindsight goals are off")


class Lamps(gym.Env):
    """Each action toggles a lamp. A step costs 1 unless the lamps then show the goal."""

    def __init__(self, count=4, ends=False):
        self.count, self.ends, self.action_space = count, ends, spaces.Discrete(count)
        keys = "observation", "achieved_goal", "desired_goal"
        self.observation_space = spaces.Dict({key: spaces.MultiBinary(count) for key in keys})

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.lamps, self.goal = self.np_random.integers(2, size=(2, self.count), dtype=np.int8)
        return self._observe(), {}

    def step(self, action):
        self.lamps[action] ^= 1
        info = {
            "is_success": (self.lamps == self.goal).all(),
            "effort": np.array([action, 1.0]),
            "note": "on",
        }
        reward = float(self.compute_reward(self.lamps, self.goal, info))
        return self._observe(), reward, bool(self.ends and info["is_success"]), False, info

    def compute_reward(self, achieved, desired, info):
        return (achieved == desired).all(-1) - 1.0

    def _observe(self):
        return {
            "observation": self.lamps.copy(),
            "achieved_goal": self.lamps.copy(),
            "desired_goal": self.goal.copy(),
        }


class NeedsInfo(Lamps):
    def compute_reward(self, achieved, desired, info):
        effort = info["effort"][0] if isinstance(info, dict) else np.array([one["effort"][0] for one in info])
        return (achieved == desired).all(-1) - 1.0 - effort / 8


class RefusesBatches(Lamps):
    def compute_reward(self, achieved, desired, info):
        return 0.0 if all(int(a) == int(b) for a, b in zip(achieved, desired, strict=True)) else -1.0


class GarblesBatches(Lamps):
    """A batch gives the right shape, and the wrong numbers."""

    def compute_reward(self, achieved, desired, info):
        return np.full(achieved.shape[:-1], np.array_equal(achieved, desired) - 1.0)


class Dense(Lamps):
    def compute_reward(self, achieved, desired, info):
        return -(achieved != desired).sum(-1)


def lamps(kind=Lamps, limit=6, **options):
    return RecordEpisodeStatistics(TimeLimit(kind(**options), limit))


def check_relabelling(agent, env):
    """Each new goal was reached later in its episode, and its step pays and ends as the environment would."""
    learner = agent.learner
    replay, steps = Replay(learner.store, len(learner.store.steps)), learner.store.steps
    hindsight = Hindsight(replay, learner.problem.layout, learner.planner.goal_reward)
    rng = np.random.default_rng(0)
    blocks = replay.sequences(12, 1, replay.priorities(), rng)[0]
    changed, goals, rewards, terminated = hindsight.relabel(blocks, np.zeros(12, bool), rng)
    rows, reached = blocks.ravel(), hindsight.achieved[replay.next_observation]
    assert changed.mean() > 0 and (rewards[~changed] == replay.reward[rows[~changed]]).all()
    episode, successes = steps["episode"][replay.step], 0
    for row, goal, reward, ended in zip(
        rows[changed], goals, rewards[changed], terminated[changed], strict=True
    ):
        assert (reached[episode == episode[row]] == goal).all(1).any()
        info, success = {"effort": [replay.action[row], 1]}, (reached[row] == goal).all()
        assert reward == pytest.approx(float(env.unwrapped.compute_reward(reached[row], goal, info)))
        assert ended == (success and env.unwrapped.ends)
        successes += success
    assert successes > 5


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("kind", [Lamps, NeedsInfo, RefusesBatches, GarblesBatches, Dense])
def test_relabelled_steps_pay_what_the_environment_would(kind, route):
    check_relabelling(train_by(route, partial(lamps, kind), 36, small(plan_growth=2)), lamps(kind))


def test_an_episode_that_never_moved_its_achieved_goal_keeps_its_own():
    env = lamps()
    agent = VOQL(env, small(), seed=0).learn(12)
    for _ in range(5):
        stuck = {"observation": np.zeros(4, np.int8), "achieved_goal": np.zeros(4, np.int8)}
        agent.add_episode([stuck | {"desired_goal": np.ones(4, np.int8)}] * 7, [0] * 6, [-1.0] * 6, False)
    learner, rng = agent.learner, np.random.default_rng(0)
    replay = Replay(learner.store, len(learner.store.steps))
    hindsight = Hindsight(replay, learner.problem.layout, learner.planner.goal_reward)
    blocks = replay.sequences(40, 1, replay.priorities(), rng)[0]
    changed, logged = (
        hindsight.relabel(blocks, np.zeros(40, bool), rng).changed,
        replay.logged[blocks.ravel()],
    )
    assert (hindsight.moved == ~replay.logged).all()
    assert logged.any() and not changed[logged].any() and changed[~logged].mean() > 0.5


@pytest.mark.parametrize("kind", [Lamps, NeedsInfo, Dense])
def test_a_relabelled_step_ends_where_reaching_the_goal_does(kind):
    make = partial(lamps, kind, count=3, ends=True)
    check_relabelling(train_by("learn", make, 100, small(plan_growth=2)), make())


@pytest.mark.parametrize("mode", ["SameStep", "Disabled"])
def test_the_last_steps_info_is_found_in_each_autoreset_mode(mode):
    envs = gym.vector.SyncVectorEnv(
        [partial(lamps, NeedsInfo)] * 2, autoreset_mode=gym.vector.AutoresetMode(mode)
    )
    check_relabelling(VOQL(envs, small(plan_growth=2), seed=0).learn(36), lamps(NeedsInfo))


def test_a_vector_of_processes_has_hindsight_too():
    envs = gym.vector.AsyncVectorEnv([partial(lamps, NeedsInfo)] * 2)
    try:
        check_relabelling(VOQL(envs, small(plan_growth=2), seed=0).learn(36), lamps(NeedsInfo))
    finally:
        envs.close()


def test_the_stored_info_survives_loading_exactly():
    agent = VOQL(lamps(NeedsInfo), small(), seed=0).learn(18)
    assert fingerprint(reloaded(agent, lamps(NeedsInfo)).learn(18)) == fingerprint(agent.learn(18))


def test_logged_episodes_are_relabelled():
    agent = VOQL(lamps(), small(), seed=0)
    for seed in range(6):
        agent.add_episode(*record(lamps(), lambda x, t, seed=seed: (t * t + seed) % 4, seed))
    check_relabelling(agent, lamps())


def taxed():
    return TransformReward(lamps(), lambda reward: reward - 0.25)


def test_a_wrappers_own_compute_reward_is_the_one_used():
    class Taxed(gym.RewardWrapper):
        def reward(self, reward):
            return reward - 0.25

        def compute_reward(self, *arguments):
            return self.reward(self.unwrapped.compute_reward(*arguments))

    agent = VOQL(TimeLimit(Taxed(Lamps()), 6), small(), seed=0).learn(18)
    goals = np.zeros((2, 4))
    assert agent.learner.planner.goal_reward(goals, goals, np.zeros((2, 0))).tolist() == [-0.25] * 2


def test_the_setting_turns_it_off_in_silence():
    assert VOQL(taxed(), small(hindsight_goals=False), seed=0).learn(18).learner.planner.goal_reward is None


class Crane(Lamps):
    """It moves by one cell along one axis of a cube, and must reach one cell of 343."""

    def __init__(self):
        self.action_space, keys = spaces.Discrete(6), ("achieved_goal", "desired_goal")
        self.observation_space = spaces.Dict({key: spaces.Box(0, 6, (3,)) for key in keys})

    def reset(self, *, seed=None, options=None):
        gym.Env.reset(self, seed=seed)
        self.place, self.goal = self.np_random.integers(7, size=(2, 3)).astype(np.float32)
        return self._observe(), {}

    def step(self, action):
        self.place[action // 2] = np.clip(self.place[action // 2] + 2 * (action % 2) - 1, 0, 6)
        reward = float(self.compute_reward(self.place, self.goal, {}))
        return self._observe(), reward, reward == 0, False, {"is_success": reward == 0}

    def _observe(self):
        return {"achieved_goal": self.place.copy(), "desired_goal": self.goal.copy()}


def test_only_hindsight_teaches_a_crane_to_reach_any_cell():
    make = partial(lamps, Crane, 15)
    with_goals, without = (
        VOQL(make(), Config(hindsight_goals=on), seed=0).learn(1000) for on in (True, False)
    )
    assert evaluate(with_goals, make(), 30).success_rate >= 0.6
    assert evaluate(without, make(), 30).success_rate <= 0.2


def test_the_crane_learns_as_well_when_lifting_has_a_cost():
    class Powered(gym.Wrapper):
        def step(self, action):
            observation, reward, *others = self.env.step(action)
            return observation, reward - (0.3 if action == 5 else 0.05), *others

    env = Powered(lamps(Crane, 15))
    assert evaluate(VOQL(env, seed=0).learn(1000), env, 30).success_rate >= 0.6
