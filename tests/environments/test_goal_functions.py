"""How `compute_reward` is found and asked: the goals' form, batches, the simulator, and vectors."""

import copy
import pickle
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from goal_tasks import Puck, effort, has_hindsight, idle, miss, near, play_at_random, relabelled
from gymnasium import spaces
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorWrapper
from toy_tasks import ROUTES, reloaded, train_by

from voql_torch import VOQL, Config
from voql_torch.spaces.observations import leaves, pick

pytestmark = pytest.mark.filterwarnings("error:hindsight goals are off")


def check_rewards(agent, function=miss):
    steps = relabelled(agent)
    expected = [function(*pair) for pair in zip(steps.achieved, steps.desired, strict=True)]
    np.testing.assert_allclose(steps.reward, np.array(expected, float), atol=1e-5)
    assert np.ptp(steps.reward)


class Lottery(gym.Env):
    """Both goals are drawn at random. A step costs the sum of their differences."""

    max_steps, action_space = 6, spaces.Discrete(2)

    def __init__(self, space, desired=None):
        self.space = copy.deepcopy(space)
        self.desired = self.space if desired is None else desired
        self.observation_space = spaces.Dict(achieved_goal=self.space, desired_goal=self.desired)
        self.reached = []

    def reset(self, *, seed=None, options=None):
        self.space.seed(seed)
        self.time, self.goal = 0, self.desired.sample()
        return {"achieved_goal": self.space.sample(), "desired_goal": self.goal}, {}

    def step(self, action):
        self.time += 1
        self.reached.append(place := self.space.sample())
        observation = {"achieved_goal": place, "desired_goal": self.goal}
        return observation, self.gap(place, self.goal), False, self.time >= 6, {}

    def gap(self, first, second):
        return -sum(
            float(np.abs(pick(first, path) - pick(second, path)).sum()) for path, _ in leaves(self.space)
        )

    def compute_reward(self, achieved, desired, info):
        for goal in (achieved, desired):
            for path, leaf in leaves(self.space):
                assert pick(goal, path).dtype == leaf.dtype and pick(goal, path).shape == leaf.shape
        return self.gap(achieved, desired)


SPACES = [
    spaces.Discrete(300, start=-7),
    spaces.MultiBinary(6),
    spaces.MultiBinary((2, 3)),
    spaces.MultiDiscrete([[3, 4], [5, 400]], start=[[1, 0], [-2, 0]]),
    spaces.Box(-4, 4, (2,), np.int16),
    spaces.Box(-1, 1, (2, 2), np.float64),
    spaces.Box(1e6, 1e6 + 1, (2,), np.float64),
    spaces.Box(0, 1, (), np.float32),
    spaces.Dict(tip=spaces.Box(-1, 1, (2,)), rest=spaces.Tuple([spaces.Discrete(5), spaces.MultiBinary(2)])),
]


@pytest.mark.parametrize("space", SPACES, ids=str)
def test_goals_come_back_in_their_own_space(space):
    env = Lottery(space)
    agent = VOQL(env, idle(), seed=0).learn(18)
    places = list(agent.learner.problem.layout.achieved_goal)
    rows = agent.encode([{"achieved_goal": goal, "desired_goal": goal} for goal in env.reached]).numpy()
    goal_of = {row[places].tobytes(): goal for row, goal in zip(rows, env.reached, strict=True)}
    check_rewards(agent, lambda *parts: env.gap(*(goal_of[part.tobytes()] for part in parts)))


def test_nested_goals_come_in_batches_as_a_vector_nests_them():
    env, seen = Lottery(SPACES[-1]), []
    env.compute_reward = lambda *arguments: (
        seen.append(arguments[0]) or Lottery.compute_reward(env, *arguments)
    )
    VOQL(env, idle(), seed=0).learn(18)
    batch = next(goal for goal in seen if goal["tip"].ndim == 2)
    assert gym.vector.utils.batch_space(env.space, len(batch["tip"])).contains(batch)


def one_row_off(achieved, desired):
    """In a batch, the fourth row is a little wrong, and is neither the best nor the worst."""
    rewards = np.array(near(achieved, desired))
    if rewards.ndim and len(rewards) > 3:
        rewards[3] = (rewards.min() + rewards.max()) / 2
    return rewards


def test_a_wrong_batch_is_never_used_and_never_asked_for_again():
    agent = VOQL(Puck(function=one_row_off), idle(), seed=0).learn(24)
    check_rewards(agent, near)
    shapes = set()
    spy = Puck(function=lambda achieved, desired: shapes.add(achieved.shape) or near(achieved, desired))
    check_rewards(reloaded(agent, spy), near)
    assert shapes == {(2,)}


def test_a_right_batch_is_trusted_in_the_end():
    asked = []
    env = Puck(function=lambda achieved, desired: asked.append(achieved.ndim) or miss(achieved, desired))
    agent = VOQL(env, idle(), seed=0).learn(24)
    relabelled(agent, 500)
    asked.clear()
    check_rewards(agent)
    assert sorted(asked) == [1, 1, 2]


def test_a_function_that_fails_on_other_goals_does_not_end_training():
    class Picky(Puck):
        goals = frozenset()

        def compute_reward(self, achieved, desired, info):
            self.goals |= {self.goal.tobytes()}
            if not (desired.tobytes() in self.goals or np.array_equal(achieved, desired)):
                raise KeyError("no such goal")
            return miss(achieved, desired)

    env = Picky()
    env.max_steps = 40
    with pytest.warns(UserWarning, match="hindsight goals are off.*no such goal"):
        assert not has_hindsight(VOQL(env, idle(), seed=0).learn(120))


class Peeks(Puck):
    def compute_reward(self, achieved, desired, info):
        return self.function(self.place, desired)


@pytest.mark.parametrize("route", ["learn", "vector"])
@pytest.mark.parametrize("function", [miss, near])
def test_a_function_that_reads_the_simulator_is_noticed(route, function):
    with pytest.warns(UserWarning, match="hindsight goals are off") as caught:
        assert not has_hindsight(train_by(route, partial(Peeks, function=function), 72, idle()))
    assert "simulator" in str(caught[0].message)


def test_a_function_that_ignores_its_goals_is_noticed():
    class OwnGoal(Puck):
        def compute_reward(self, achieved, desired, info):
            return -1.0

    with pytest.warns(UserWarning, match="must use its arguments"):
        play_at_random(VOQL(OwnGoal(), idle(), seed=0), Puck(function=partial(miss, radius=0)), 13)


def test_a_curriculum_is_not_taken_for_the_simulator():
    env = Puck()
    agent = VOQL(env, idle(), seed=0).learn(36)
    env.function = partial(miss, radius=0.6)
    check_rewards(agent.learn(72), env.function)


class Chores(Puck):
    """Strikes its goal off a list once it is reached, as FrankaKitchen does."""

    def reset(self, **options):
        self.left = {"reach"}
        return super().reset(**options)

    def after_paying(self, step):
        if step.distance <= 0.25:
            self.left.clear()

    def compute_reward(self, achieved, desired, info):
        return len(self.left) * (miss(achieved, desired) + 1)


def test_a_goal_that_is_struck_off_once_reached_still_pays_in_hindsight():
    make = partial(Chores, lambda reward, step: reward + 1, ends=True)
    agent = VOQL(make(), idle(), seed=1).learn(200)
    assert agent.learner.store.steps["terminated"].any()
    agent.env.left.clear()
    check_rewards(agent, lambda *pair: miss(*pair) + 1)


class Relay(Puck):
    def after_paying(self, step):
        if step.distance <= 0.6:
            self.goal = self.anywhere()


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("weight", [0, 1])
def test_a_goal_that_is_replaced_on_success_keeps_hindsight(route, weight):
    wide = partial(miss, radius=0.6)
    make = partial(Relay, lambda reward, step: reward - weight * effort(step.action), wide)
    agent = train_by(route, make, 72, idle())
    steps = relabelled(agent)
    assert (steps.paid > -0.5).any()
    expected = wide(steps.achieved, steps.desired) - weight * effort(steps.action)
    assert steps.reward == pytest.approx(expected, abs=1e-4)


def test_a_goal_that_drifts_before_it_is_paid_keeps_hindsight():
    class Drifts(Puck):
        def step(self, action):
            self.goal = self.goal * np.float32(0.9)
            return super().step(action)

    check_rewards(VOQL(Drifts(function=near), idle(), seed=0).learn(24), near)


class Squared(VectorWrapper):
    def step(self, actions):
        observation, reward, *others = self.env.step(actions)
        return observation, -np.square(reward), *others

    def compute_reward(self, achieved, desired, info):
        return -np.square(near(achieved, desired))


@pytest.mark.parametrize("vector", [SyncVectorEnv, AsyncVectorEnv])
def test_a_vector_wrappers_function_is_used_under_other_wrappers(vector):
    envs = VectorWrapper(Squared(vector([partial(Puck, function=near)] * 2)))
    try:
        check_rewards(VOQL(envs, idle(), seed=0).learn(48), lambda *pair: -np.square(near(*pair)))
    finally:
        envs.close()


@pytest.mark.parametrize("needed", [False, True])
def test_no_simulator_is_left_open_beside_a_vector_of_processes(needed):
    running = set()

    class Simulated(Puck):
        def __init__(self):
            super().__init__()
            running.add(self)

        def compute_reward(self, achieved, desired, info):
            assert self in running or not needed
            return miss(achieved, desired)

        def close(self):
            running.discard(self)

    envs = AsyncVectorEnv([Simulated] * 2)
    agent = VOQL(envs, idle(), seed=0).learn(48)
    envs.close()
    check_rewards(agent)
    assert len(running) == needed
    agent.close()
    assert not running


def no_batches(achieved, desired):
    return 0.0 if float(np.hypot(*(achieved - desired))) <= 0.25 else -1.0


def test_stable_baselines_vectors():
    vectors = pytest.importorskip("stable_baselines3.common.vec_env")

    class SquaredVector(vectors.VecEnvWrapper):
        def reset(self):
            return self.venv.reset()

        def step_wait(self):
            observation, reward, *others = self.venv.step_wait()
            return observation, -np.square(reward), *others

        compute_reward = Squared.compute_reward

    wrapped = vectors.VecMonitor(SquaredVector(vectors.DummyVecEnv([partial(Puck, function=near)] * 2)))
    check_rewards(VOQL(wrapped, idle(), seed=0).learn(48), lambda *pair: -np.square(near(*pair)))
    workers = vectors.SubprocVecEnv([partial(Puck, function=no_batches)] * 2, "fork")
    try:
        check_rewards(VOQL(workers, idle(), seed=0).learn(48))
    finally:
        workers.close()
    partly = vectors.VecNormalize(vectors.DummyVecEnv([Puck]), norm_reward=False, norm_obs_keys=[])
    check_rewards(copy.deepcopy(VOQL(partly, idle(), seed=0).learn(24)).learn(12))
    normalised = vectors.VecNormalize(vectors.DummyVecEnv([Puck]), norm_reward=False)
    with pytest.warns(UserWarning, match="normalises the goals"):
        VOQL(normalised, idle(), seed=0).learn(24)


def test_copies_keep_hindsight():
    agent = VOQL(Lottery(SPACES[-1]), idle(), seed=0).learn(18)
    for twin in (copy.deepcopy(agent), pickle.loads(pickle.dumps(agent))):
        assert (relabelled(twin).reward == relabelled(agent).reward).all()


class NoFunction(Lottery):
    compute_reward = property()


@pytest.mark.parametrize(
    ("env", "settings", "reason"),
    [
        (Lottery(spaces.Discrete(5), spaces.Discrete(9)), {}, "the same space"),
        (Lottery(spaces.Discrete(5), spaces.Discrete(5, start=2)), {}, "the same space"),
        (Lottery(spaces.Box(0, 255, (40, 40, 1), np.uint8)), {}, "pictures"),
        (Lottery(spaces.Discrete(5)), {"function_class": "table"}, "a table"),
        (NoFunction(spaces.Discrete(5)), {}, "no compute_reward"),
    ],
)
def test_what_cannot_work_says_why_once(env, settings, reason):
    with pytest.warns(UserWarning, match=f"hindsight goals are off.*{reason}") as caught:
        VOQL(env, idle(**settings), seed=0).learn(12)
    assert len(caught) == 1
    VOQL(env, Config(hindsight_goals=False, trunk_steps=1, **settings), seed=0).learn(12)
