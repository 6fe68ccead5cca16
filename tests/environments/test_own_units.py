"""Under running normalisation, reports are in the environment's units, and demonstrations in the agent's."""

from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete, MultiDiscrete
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv
from gymnasium.wrappers import ClipReward, NormalizeObservation, NormalizeReward, vector
from toy_tasks import Sampler, own_loop, small

from voql_torch import VOQL, Evaluator, evaluate

pytestmark = pytest.mark.filterwarnings("error:.*(normalis|logged)")
PAY = (0.1, -0.5, 70.0)


class Gauge(gym.Env):
    """Three steps that pay `PAY`, and a reading around `centre`."""

    max_steps, action_space = 3, Discrete(2)

    def __init__(self, centre=50.0, spread=2.0):
        self.observation_space, self.centre, self.spread = Box(-np.inf, np.inf, (2,)), centre, spread

    def reading(self):
        return np.float32(self.np_random.normal(self.centre, self.spread, 2))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time = 0
        return self.reading(), {}

    def step(self, action):
        self.time += 1
        return self.reading(), PAY[self.time - 1], self.time == 3, False, {}


def baselines(make, normalise=True, **settings):
    vectors = pytest.importorskip("stable_baselines3.common.vec_env")
    inner = vectors.DummyVecEnv([make] * 2)
    return vectors.VecNormalize(inner, **settings) if normalise else inner


def scaled():
    return NormalizeReward(Gauge())


def clipped():
    return ClipReward(scaled(), -1, 1)


REWARD_WRAPPERS = {
    "single": scaled,
    "clipped": clipped,
    "members": lambda: SyncVectorEnv([clipped] * 2, autoreset_mode="SameStep"),
    "workers": lambda: AsyncVectorEnv([lambda: NormalizeObservation(scaled())] * 2),
    "vector": lambda: vector.NormalizeReward(SyncVectorEnv([Gauge] * 2)),
    "VecNormalize": lambda: baselines(Gauge, clip_reward=1.0),
    "VecEnv members": lambda: baselines(scaled, normalise=False),
}


@pytest.mark.parametrize("kind", REWARD_WRAPPERS)
def test_returns_and_targets_are_the_environments_own(kind):
    env, other, seen = REWARD_WRAPPERS[kind](), REWARD_WRAPPERS[kind](), []
    evaluator = Evaluator(other, every=12, episodes=2, target_return=sum(PAY))
    agent = VOQL(env, small(), seed=0)
    agent.learn(60, callback=[lambda _, episode: seen.append(episode.total_reward), evaluator])
    assert agent.num_timesteps == 12
    assert [*seen, *evaluator.history[0][1].returns] == pytest.approx([69.6] * 6, rel=1e-5)
    assert agent.learner.store.steps["reward"].max() != 70
    env.close()
    other.close()


def test_a_loop_of_ones_own_logs_the_environments_returns(tmp_path):
    events = pytest.importorskip("tensorboard.backend.event_processing.event_accumulator")
    agent = VOQL(scaled(), small(), seed=0, tensorboard_log=tmp_path)
    own_loop(agent, agent.env, 6)
    agent.close()
    logged = events.EventAccumulator(str(tmp_path)).Reload().Scalars("rollout/ep_return")
    assert [event.value for event in logged] == pytest.approx([69.6] * 2)


def played(env, seed):
    first = env.reset(seed=seed)[0]
    steps = [env.step(0) for _ in range(3)]
    return [first, *(step[0] for step in steps)], [0] * 3, [step[1] for step in steps], True


def logged_rows(agent):
    steps = agent.learner.store.steps
    rows = agent.learner.store.observations["row"][steps["observation"][steps["logged"]]]
    return rows, steps["reward"][steps["logged"]]


def dataset(episodes, space):
    names = ("observations", "actions", "rewards", "terminations")
    items = [SimpleNamespace(**dict(zip(names, one, strict=True)), infos={}) for one in episodes]
    return SimpleNamespace(
        id="gauge-v0", iterate_episodes=items.__iter__, observation_space=space, action_space=Discrete(2)
    )


@pytest.mark.parametrize("steps", [0, 30])
@pytest.mark.parametrize("units", [(50.0, 2.0), (0.0, 0.02)])
@pytest.mark.parametrize("wrap", ["gymnasium", "VecNormalize"])
def test_raw_episodes_are_normalised_and_normalised_ones_are_not(wrap, units, steps):
    def agent_of():
        if wrap == "gymnasium":
            env = NormalizeReward(NormalizeObservation(Gauge(*units)))
        else:
            env = baselines(lambda: Gauge(*units))
        agent = VOQL(env, small(trunk_steps=0), seed=0)
        return agent.learn(steps) if steps else agent

    raw = [played(Gauge(*units), seed) for seed in range(10)]
    rows, rewards = logged_rows(agent_of().add_dataset(dataset(raw, Box(-99, 99, (2,)))))
    given = np.concatenate([observations[:-1] for observations, *_ in raw])
    np.testing.assert_allclose(rows, (given - units[0]) / units[1], atol=0.6)
    # The discounted returns are 0.1, -0.4 and 69.6.
    assert rewards[:3] == pytest.approx(np.array(PAY) / np.std([0.1, -0.4, 69.6]), rel=0.25)

    recorder = NormalizeReward(NormalizeObservation(Gauge(*units)))
    *_, ready = (played(recorder, seed) for seed in range(10))
    (agent := agent_of()).add_episode(*ready)
    rows, rewards = logged_rows(agent)
    assert np.array_equal(rows, ready[0][:-1]) and rewards.tolist() == ready[2]


def test_frozen_statistics_stay_and_the_caller_has_the_last_word():
    env = NormalizeObservation(Gauge())
    agent = VOQL(env, small(), seed=0).learn(12)
    env.update_running_mean, before, episode = False, env.obs_rms.count, played(Gauge(), 0)
    agent.add_episode(*episode)
    agent.add_episode(*episode, normalised=True)
    expected = [*map(env.observation, episode[0][:-1]), *episode[0][:-1]]
    np.testing.assert_allclose(logged_rows(agent)[0], expected, atol=1e-4)
    assert env.obs_rms.count == before


def test_an_agent_that_stands_in_for_the_wrapper_takes_both_kinds(tmp_path):
    env = NormalizeObservation(Gauge())
    VOQL(env, small(), seed=0).learn(30).save(tmp_path / "a")
    with pytest.warns(UserWarning, match="normalises observations itself"):
        agent = VOQL.load(tmp_path / "a", Gauge())
    env.update_running_mean = False
    agent.add_episode(*played(Gauge(), 0))
    agent.add_episode(*(ready := played(env, 0)))
    np.testing.assert_allclose(logged_rows(agent)[0], ready[0][:-1] * 2, atol=1e-4)


@pytest.mark.parametrize(
    ("space", "wrap"),
    [
        (Box(0, 5, (2,), np.int64), NormalizeObservation),
        (MultiDiscrete([3, 4]), NormalizeObservation),
        (Box(0, 5, (2,), np.uint8), lambda env: baselines(lambda: Sampler(env.observation_space))),
    ],
)
def test_whole_numbers_can_be_normalised_and_then_played_raw(space, wrap, tmp_path):
    agent = VOQL(wrap(Sampler(space)), small(), seed=0).learn(24)
    assert agent.task.problem.function_class == "neural"
    raw, wrapped = Sampler(space), NormalizeObservation(Sampler(space))
    assert evaluate(agent, raw, 3) == evaluate(agent, wrapped, 3) and raw.taken == wrapped.unwrapped.taken
    agent.save(tmp_path / "a")
    with pytest.warns(UserWarning) as caught:
        loaded = VOQL.load(tmp_path / "a", Sampler(space))
    assert "normalises observations itself" in str(caught[0].message)
    assert loaded.encode(np.array([1, 2])).abs().max() < 3
