"""Time limits: those reported as terminations, and those longer than the agent was trained with."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete
from gymnasium.wrappers import TimeLimit
from toy_tasks import Counter, fingerprint, own_loop, small

from voql_torch import VOQL, Config, evaluate
from voql_torch.agent.learner import Learner
from voql_torch.environments.endings import Endings, Trail

SWING = [[np.sin(t), np.cos(t)] for t in range(21)]


def judged(endings, observations, last_reward=-1.0, reported=True):
    rows = np.array(observations, np.float32).reshape(len(observations), -1)
    trail = Trail(rows[0])
    for length, row in enumerate(rows[1:-1], 1):
        assert not endings.terminated(False, length, trail, row, -1.0)
    return endings.terminated(reported, len(rows) - 1, trail, rows[-1], last_reward)


@pytest.mark.filterwarnings("ignore:the environment reports")
@pytest.mark.parametrize(
    ("observations", "last_reward", "real"),
    [
        pytest.param([0, 1, 0, 1, 0], -1, False, id="states recur"),
        pytest.param(SWING, -1, False, id="a swing goes on"),
        pytest.param([0, 1, 0, 1, 0], 5, True, id="a prize"),
        pytest.param([0, 1, 0, 1, 7], -1, True, id="a final state"),
        pytest.param([0, 1, 2, 3, 3], -1, True, id="the last state is shown again"),
        pytest.param([0, 1, 2, 3, 0], -1, True, id="the first state is shown again"),
        pytest.param([[*x, t / 20] for t, x in enumerate(SWING)], -1, True, id="a clock"),
        pytest.param([*np.eye(20), np.zeros(20)], -1, True, id="one-hot levels"),
        pytest.param([0, 0], -1, True, id="a bandit"),
    ],
)
def test_a_termination_at_the_limit(observations, last_reward, real):
    assert judged(Endings(len(observations) - 1, False), observations, last_reward) == real


@pytest.mark.filterwarnings("ignore:the environment reports")
def test_a_prize_after_varied_rewards_is_an_ending_and_a_verdict_makes_every_last_step_one():
    def ends(endings, rewards):
        rows = np.float32(SWING)
        trail = Trail(rows[0])
        return [endings.terminated(t == 20, t, trail, rows[t], rewards[t - 1]) for t in range(1, 21)][-1]

    costs, varied = [0, -0.1] * 9 + [0], np.linspace(-2, -1, 19).tolist()
    assert ends(Endings(20, False), [*costs, 0.05]) and not ends(Endings(20, False), [*costs, -0.1])
    assert ends(Endings(20, False), [*varied, 10]) and not ends(Endings(20, False), [*varied, -0.9])
    endings = Endings(20, False)
    assert [ends(endings, [*costs, last]) for last in (0, 9, 9, 0)] == [False, True, True, True]


def test_an_environment_that_truncates_is_taken_at_its_word():
    endings = Endings(20, False)
    judged(endings, SWING, reported=False)
    assert judged(endings, SWING)


def test_a_limit_that_is_not_declared_must_repeat_and_is_remembered():
    endings = Endings(200, False)
    with pytest.warns(UserWarning, match="limit of 20 steps as terminated"):
        assert [judged(endings, SWING) for _ in range(3)] == [True, True, False]
    loaded = Endings(200, False)
    loaded.restore(endings.state())
    assert [judged(loaded, SWING[:18]), judged(loaded, SWING)] == [True, False]


class Timed(gym.Env):
    """It flips between two states, and says `terminated` after four steps."""

    observation_space, action_space, max_steps = Discrete(2), Discrete(2), 4

    def reset(self, *, seed=None, options=None):
        self.time = 0
        return 0, {}

    def step(self, action):
        self.time += 1
        return self.time % 2, -1.0, self.time == 4, False, {}


@pytest.mark.filterwarnings("ignore:the environment reports")
@pytest.mark.parametrize(
    ("make", "config", "real"),
    [
        (Timed, Config(), False),
        (lambda: gym.vector.SyncVectorEnv([Timed] * 2), Config(), False),
        (Timed, Config(pool_levels=False), True),
        (lambda: gym.make("voql/DeepSea-v0", size=4), Config(), True),
    ],
)
def test_what_the_learner_is_told(make, config, real, monkeypatch):
    told, record = [], Learner.record

    def spy(self, episode, outcome):
        told.extend([outcome.terminated] * outcome.ended)
        record(self, episode, outcome)

    monkeypatch.setattr(Learner, "record", spy)
    VOQL(make(), config, seed=0).learn(16)
    assert told == [real] * 4


def declaring(steps):
    env = Counter(steps, terminated=False, truncated=True)
    env.observation_space, env.max_steps = Box(0, 1000, ()), steps
    return env


def test_evaluation_plays_to_a_longer_declared_limit_and_says_when_it_cuts():
    agent = VOQL(declaring(3), small(), seed=0)
    assert evaluate(agent, declaring(210), 1).lengths == [210]
    endless = declaring(None)
    with pytest.warns(UserWarning, match="cut an episode at 200 steps"):
        evaluate(agent, endless, 1)
    with pytest.warns(UserWarning, match="cut an episode at 3 steps.*horizon"):
        evaluate(VOQL(declaring(3), small(horizon=3)), declaring(9), 1)


@pytest.mark.filterwarnings("ignore:a budget")
def test_a_loaded_agent_takes_up_a_longer_limit(tmp_path):
    def lengths(config, env):
        VOQL(TimeLimit(Counter(None), 4), config, seed=0).learn(8).save(tmp_path / "a")
        found = []
        VOQL.load(tmp_path / "a", env).learn(12, callback=lambda _, episode: found.append(episode.length))
        return found

    assert lengths(Config(), TimeLimit(Counter(None), 6)) == [6, 6]
    with pytest.warns(UserWarning, match="keep the horizon of 4"):
        assert lengths(Config(pool_levels=False), TimeLimit(Counter(None), 6)) == [6, 6]
    with pytest.warns(UserWarning, match="cut at the agent's horizon of 4"):
        assert lengths(Config(), Counter(None)) == [4, 4, 4]


def lengths_of(agent, steps):
    found = []
    agent.learn(steps, callback=lambda _, episode: found.append(episode.length))
    return found


@pytest.mark.filterwarnings("error", "ignore:a budget")
@pytest.mark.parametrize("vector", [False, True])
def test_a_limit_that_a_callback_raises_is_followed(vector):
    env, lengths = TimeLimit(Counter(None), 4), []

    def curriculum(_, episode):
        lengths.append(episode.length)
        env._max_episode_steps += 3

    agent = VOQL(gym.vector.SyncVectorEnv([lambda: env]) if vector else env, seed=0)
    agent.learn(21, callback=curriculum)
    assert lengths == [4, 7, 10] and agent.learner.problem.horizon == 10


@pytest.mark.filterwarnings("ignore:a budget")
def test_a_raised_limit_leaves_a_set_horizon_and_is_announced_where_it_cannot_be_planned_for():
    env = TimeLimit(Counter(None), 4)
    fixed, by_level = VOQL(env, Config(horizon=4), seed=0), VOQL(env, Config(pool_levels=False), seed=0)
    env._max_episode_steps = 6
    assert lengths_of(fixed, 8) == [4, 4]
    with pytest.warns(UserWarning, match="keep the horizon of 4"):
        assert lengths_of(by_level, 12) == [6, 6]


def misdeclared(steps):
    env = declaring(steps)
    env.max_steps = 3
    return env


@pytest.mark.parametrize(
    "play",
    [
        lambda agent: agent.learn(24),
        lambda agent: own_loop(agent, agent.env, 12),
        lambda agent: agent.add_episode(range(13), [0] * 12, [0] * 12, False),
    ],
)
def test_an_episode_that_outlasts_a_guessed_horizon_becomes_the_horizon_and_resumes_exactly(play, tmp_path):
    agent = VOQL(misdeclared(12), small(), seed=0)
    play(agent)
    agent.save(tmp_path / "a")
    loaded = VOQL.load(tmp_path / "a", misdeclared(12))
    assert agent.learner.problem.horizon == loaded.learner.problem.horizon == 12
    assert fingerprint(loaded.learn(36)) == fingerprint(agent.learn(36))


@pytest.mark.filterwarnings("ignore:the environment reports")
def test_endings_from_before_a_limit_was_recognised_are_corrected_and_a_goal_at_the_limit_ends():
    env = Counter()
    env.max_steps = 4
    agent = VOQL(env, seed=0)
    stored = []
    for cells in ([0, 1, 2, 3, 4], [0, 1, 0, 1, 0], [0, 1, 0, 1, 9], [0, 1, 9]):
        agent.add_episode(cells, [0] * (len(cells) - 1), [-1] * (len(cells) - 1), True)
        steps = agent.learner.store.steps
        stored.append(steps["terminated"][steps["last"]].tolist())
    assert stored == [[True], [False, False], [False] * 3, [False, False, True, True]]


@pytest.mark.filterwarnings("ignore:the environment reports")
def test_a_loop_that_passes_done_as_terminated_learns_the_cliff():
    env = gym.make("CliffWalking-v1", max_episode_steps=20)
    agent = VOQL(env, seed=0)
    while agent.num_timesteps < 2000:
        observation, done = env.reset(seed=0)[0], False
        while not done:
            observation, reward, *flags, _ = env.step(agent.act(observation))
            agent.observe(reward, observation, done := any(flags), False)
    assert evaluate(agent, env, 1).mean == -13


@pytest.mark.filterwarnings("error:the environment reports")
def test_a_pole_that_falls_at_the_same_step_each_time_is_no_time_limit():
    env, rng, episodes = gym.make("CartPole-v1"), np.random.default_rng(0), []
    for seed in range(600):
        rows, fallen = [env.reset(seed=seed)[0]], False
        while not fallen:
            row, _, fallen, _, _ = env.step(int(rng.integers(2)))
            rows.append(row)
        episodes.append(rows)
    for length in range(17, 30):
        for limit in (length, 500):
            endings = Endings(limit, False)
            assert all(judged(endings, rows) for rows in episodes if len(rows) == length + 1)
