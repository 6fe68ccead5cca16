"""update_between_episodes: nothing slow happens while an episode is open."""

import gymnasium as gym
import pytest
from toy_tasks import Counter, Walk, fingerprint, learn_episodes, own_loop, reloaded, small

from voql_torch import VOQL, Config, Evaluator, evaluate
from voql_torch.agent.planner import Planner
from voql_torch.logs.logger import Logger


def watch(monkeypatch, agent, kind=Planner, name="update"):
    """Lists how many episodes were under way at each call of this method."""
    seen, original = [], getattr(kind, name)

    def noted(*arguments, **keywords):
        seen.append(sum(episode is not None and episode.level > 0 for episode in agent.interaction.episodes))
        return original(*arguments, **keywords)

    monkeypatch.setattr(kind, name, noted)
    return seen


def long_task(limit=100):
    return gym.make("MountainCar-v0", max_episode_steps=limit)


def test_without_the_setting_a_long_episode_is_interrupted(monkeypatch):
    agent = VOQL(long_task(), small(), seed=0)
    seen = watch(monkeypatch, agent)
    own_loop(agent, agent.env, 99)
    assert any(seen)


@pytest.mark.filterwarnings("ignore:the replay buffer is full")
@pytest.mark.parametrize(("limit", "capacity", "most"), [(100, 64, 148), (20, 200, 200)])
def test_updates_and_a_full_buffer_wait_for_the_episodes_end(monkeypatch, limit, capacity, most):
    agent = VOQL(long_task(limit), small(update_between_episodes=True, buffer_steps=capacity), seed=0)
    seen, sizes = watch(monkeypatch, agent), []
    for seed in range(300 // limit):
        sizes.append(len(agent.learner.store.steps) + limit)
        own_loop(agent, agent.env, limit, seed)
    assert len(seen) >= 3 and not any(seen)
    assert agent.learner.tally.forgotten and max(sizes) <= most + 2


def test_a_longer_horizon_waits_too(monkeypatch):
    agent = VOQL(long_task(10), small(update_between_episodes=True), seed=0).learn(30)
    seen = watch(monkeypatch, agent)
    agent.env._max_episode_steps = 25
    own_loop(agent, agent.env, 25)
    assert agent.task.findings.horizon == 25 and seen == [0]


@pytest.mark.parametrize("mode", ["NextStep", "SameStep", "Disabled"])
def test_a_vector_learns_with_no_update_log_or_evaluation_in_an_episode(monkeypatch, tmp_path, mode):
    envs = gym.vector.SyncVectorEnv([Walk] * 3, autoreset_mode=mode)
    agent = VOQL(envs, Config(update_between_episodes=True), seed=0, tensorboard_log=tmp_path)
    places = (Planner, "update"), (Logger, "_write"), (Evaluator, "_evaluate")
    seen = [watch(monkeypatch, agent, *place) for place in places]
    agent.learn(600, callback=Evaluator(Walk(), every=200, episodes=1))
    assert all(calls and not any(calls) for calls in seen)
    assert evaluate(agent, Walk()).mean > 0.8


def test_a_loop_that_never_lets_it_update_is_told_so():
    envs = gym.vector.SyncVectorEnv([lambda: Counter(4), lambda: Counter(249)])
    agent = VOQL(envs, Config(update_between_episodes=True, horizon=5), seed=0)
    with pytest.warns(UserWarning, match="until all the vector's episodes end in the same step"):
        own_loop(agent, envs, 30)
    assert agent.learner.planner.plans == 0


def test_resuming_is_exact():
    def new():
        return VOQL(long_task(40), small(update_between_episodes=True), seed=0)

    resumed = learn_episodes(reloaded(learn_episodes(new(), 2), long_task(40)), 2)
    assert fingerprint(resumed) == fingerprint(learn_episodes(new(), 4))
