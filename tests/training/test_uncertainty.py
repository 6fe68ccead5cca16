"""`uncertainty`, and the checkpoint without a replay buffer, with every function class."""

import copy
from dataclasses import astuple

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Discrete, MultiDiscrete
from toy_tasks import CountBonus, Sampler, Walk, fingerprint, record, reloaded, small, walk_phi

from voql_torch import VOQL, Config, LinearFeatures, VOQLError
from voql_torch.core import Head
from voql_torch.interface.band import EDGES
from voql_torch.interface.q_function import Situation

pytestmark = pytest.mark.filterwarnings("ignore:a budget of")
LINEAR = {"features": LinearFeatures(walk_phi)}
CLASSES = {
    "table": (Sampler, Config(), {}),
    "table with an oracle of one's own": (Sampler, Config(), {"oracle": CountBonus()}),
    "paper's table": (Sampler, Config.paper(return_range=(0, 4)), {}),
    "linear": (Walk, Config(), LINEAR),
    "paper's linear": (Walk, Config.paper(), LINEAR),
    "paper's network": (Walk, Config.paper(fourier_features=8, trunk_features=4, trunk_steps=2), {}),
    "network under LSVI": (Walk, small(trust=0), {}),
    "deep": (Walk, small(trust=1), {}),
    "deep with components": (lambda: Sampler(Box(-1, 1, (3,)), Box(-1, 1, (2,))), small(), {}),
}


@pytest.fixture(scope="module", params=CLASSES)
def case(request):
    make, config, parts = CLASSES[request.param]
    return VOQL(make(), config, seed=0, **parts).learn(60), make, parts


def episode(agent, env, seed=5):
    """Each observation, with the state that `predict` gets beside it."""
    (observation, _), state, done, steps = env.reset(seed=seed), None, False, []
    while not done:
        steps.append((observation, state))
        action, state = agent.predict(observation, state, episode_start=state is None)
        observation, _, terminated, truncated, _ = env.step(action)
        done = terminated or truncated
    return steps


def answers(agent, env):
    return np.array([astuple(agent.uncertainty(*step)) for step in episode(agent, env)])


def test_the_value_is_the_policys_and_the_band_is_the_one_that_the_agent_acts_on(case):
    agent, make, _ = case
    learner, no_past = agent.learner, np.zeros(agent.policy.history_size, np.float32)
    q, shape = learner.planner.q, learner.problem.components.shape
    for level, (observation, state) in enumerate(episode(agent, make())):
        found, rows = agent.uncertainty(observation, state), agent.encode(observation, level)
        past = no_past if state is None else state[0].history
        (heads,) = q.values([Situation(learner.store.state_of(rows[0].numpy(), None), level, past)])
        best = heads.reshape(-1, *shape).max(2).mean(1).clip(q.units.floor, None)
        if q.values_untried_actions:
            best = best.clip(None, q.units.cap)
        low, high = best[[Head.OVER_PESSIMISTIC, Head.OVER_OPTIMISTIC]] * q.units.span + q.units.offset
        expected = min(low, found.value), max(high, found.value)
        assert (found.low, found.high) == pytest.approx(expected, abs=1e-3 * q.units.span)
        if shape[0] == 1:
            values = agent.policy(rows, torch.tensor([level]), torch.tensor(past)[None]).detach()
            assert found.value == pytest.approx(float(values.max()), abs=1e-5)


def test_the_band_of_a_long_task_is_interpolated_between_levels():
    agent = VOQL("MountainCar-v0", small(trust=0), seed=0).learn(200)
    q, rows = agent.learner.planner.q, agent.encode([-0.5, 0.0])
    band, left = q.band(), torch.arange(200)
    assert len(band.heads.weight) <= 32 < len(q.heads.weight)
    exact = torch.cat([q.evaluate(rows, 199 - own) for own in left.tolist()])[:, EDGES]
    found = (band(rows.expand(200, -1), left, left, None).detach() - q.units.offset) / q.units.span
    np.testing.assert_allclose(found, exact.clamp(q.units.floor, q.units.cap), atol=0.01)


def test_a_batch_gives_what_its_observations_give_alone(case):
    agent, make, _ = case
    steps = episode(agent, make())[1:]
    batch = agent.uncertainty([step[0] for step in steps] * 70, tuple(step[1][0] for step in steps) * 70)
    np.testing.assert_allclose(np.transpose(astuple(batch)), [*answers(agent, make())[1:]] * 70, atol=1e-4)


@pytest.mark.parametrize("replay", [True, False])
def test_a_loaded_agent_answers_and_plays_alike_also_when_it_is_saved_again(case, replay, tmp_path):
    agent, make, parts = case
    before, loaded = fingerprint(agent), agent
    for keep in (replay, True, False):
        loaded.save(tmp_path / "agent", replay=keep)
        loaded = VOQL.load(tmp_path / "agent", make(), **parts)
        np.testing.assert_allclose(answers(loaded, make()), answers(agent, make()), atol=1e-5)
    assert fingerprint(agent) == before and loaded.num_timesteps == agent.num_timesteps


def test_without_its_replay_an_agent_learns_on_as_after_forget_and_says_so_once(case, tmp_path):
    agent, make, parts = case
    agent.save(tmp_path / "agent", replay=False)
    loaded = VOQL.load(tmp_path / "agent", make(), **parts)
    assert not len(loaded.learner.store.steps) and not len(loaded.learner.store.observations)
    with pytest.warns(UserWarning, match="replay=False") as caught:
        loaded.learn(20).learn(1)
    assert sum("replay=False" in str(warning.message) for warning in caught) == 1
    assert loaded.learner.state()["estimator"] is None and np.isfinite(answers(loaded, make())).all()
    if agent.learner.planner.network is None:
        assert fingerprint(loaded) == fingerprint(copy.deepcopy(agent).forget().learn(20).learn(1))


@pytest.mark.parametrize("name", ["table", "network under LSVI", "deep"])
def test_asking_changes_no_training(name):
    make, config, _ = CLASSES[name]
    observation = make().reset(seed=0)[0]
    asked = VOQL(make(), config, seed=0).learn(40, callback=lambda own, _: own.uncertainty(observation))
    assert fingerprint(asked) == fingerprint(VOQL(make(), config, seed=0).learn(40))


def test_a_tables_band_holds_the_true_value_and_closes_with_data():
    env = gym.make("FrozenLake-v1", is_slippery=False)
    agent = VOQL(env, seed=0).learn(30)
    early, late = agent.uncertainty(0), agent.learn(600).uncertainty(0)
    assert late.value == pytest.approx(1, abs=0.01) and late.low <= 1 <= late.high + 0.01
    assert (late.high - late.low) / agent.policy.span < early.high - early.low


def test_a_tables_novelty_is_the_share_of_visits_to_more_common_observations():
    agent = VOQL(Sampler(Discrete(10), length=9), seed=0)
    agent.add_episode([7, 7, 7, 7, 7, 3, 3, 3, 1, 2], [0] * 9, [1.0] * 9, True)
    assert agent.uncertainty([7, 3, 1, 2, 9]).novelty == pytest.approx([0, 0.5, 0.8, 0.8, 1])


def test_masks_leave_out_actions():
    agent = VOQL(Sampler(Discrete(1)), Config(return_range=(0, 5)), seed=0)
    for action, reward in [(0, 1.0), (1, 5.0)] * 30:
        agent.add_episode([0, 0], [action], [reward], True)
    found = agent.learn_offline().uncertainty([0, 0], action_masks=[[1, 0], [1, 1]])
    assert found.value == pytest.approx([1, 5], abs=0.1) and found.high[0] < 4 < found.high[1]


def shown(env, episodes):
    """An agent that has stored episodes of random actions, and the observations of as many fresh ones."""
    env.action_space.seed(0)
    # So that storing an episode seldom sets off an update.
    agent = VOQL(env, small(trust=1, trunk_steps=0, plan_growth=100), seed=0)
    played = [record(env, lambda *_: env.action_space.sample(), seed) for seed in range(2 * episodes)]
    for one in played[:episodes]:
        agent.add_episode(*one)
    return agent.learn_offline(0), [observation for one in played[episodes:] for observation in one[0]]


def alarms(agent, observations):
    return np.mean(agent.uncertainty(observations).novelty > 0.99)


def test_the_alarm_knows_fresh_states_from_a_broken_sensor():
    agent, fresh = shown(gym.make("CartPole-v1"), 40)
    assert alarms(agent, fresh) <= 0.05 and np.mean(agent.uncertainty(fresh).novelty) == pytest.approx(
        0.5, abs=0.1
    )
    assert alarms(agent, np.array(fresh) + np.float32([0, 0, 1, 0])) >= 0.95
    assert alarms(agent, np.full((1, 4), 3e38, np.float32)) == 1


def test_the_mean_of_many_numbers_is_foreign_and_so_is_a_code_that_never_came():
    agent, fresh = shown(Sampler(Box(-1, 1, (100,)), length=50), 12)
    assert alarms(agent, fresh) <= 0.05 and alarms(agent, np.zeros((1, 100))) == 1
    assert alarms(agent, np.array(fresh).clip([3] + [-1] * 99)) == 1
    space = MultiDiscrete([9] * 8)
    agent, fresh = shown(
        gym.wrappers.TransformObservation(Sampler(space, length=50), lambda o: o % 8, space), 12
    )
    assert alarms(agent, fresh) <= 0.05 and alarms(agent, np.array(fresh).clip([8] + [0] * 7)) == 1


def test_a_black_frame_is_foreign_even_to_a_dark_camera():
    env = gym.make("voql/CameraReach-v0", size=32, noise=0)
    dark = gym.wrappers.TransformObservation(env, lambda frame: frame * (frame > 200), env.observation_space)
    agent, fresh = shown(dark, 15)
    assert alarms(agent, fresh) <= 0.05 and alarms(agent, [0 * fresh[0], 0 * fresh[0] + 255]) == 1


def test_without_data_nothing_is_known_and_after_forget_the_answers_stay():
    agent = VOQL(Walk(), small(), seed=0)
    observation = Walk().reset(seed=0)[0]
    assert astuple(agent.uncertainty(observation))[1:] == (-np.inf, np.inf, 1)
    before = agent.learn(40).uncertainty(observation)
    assert (
        reloaded(agent.forget(), Walk()).uncertainty(observation) == agent.uncertainty(observation) == before
    )


def test_without_its_replay_a_file_is_little_larger_than_the_weights(tmp_path):
    agent, _ = shown(gym.make("voql/CameraReach-v0"), 6)
    agent.save(tmp_path / "agent", replay=False)
    weights = sum(tensor.nbytes for tensor in agent.policy.state_dict().values())
    assert (tmp_path / "agent").stat().st_size < weights + 1e6


def test_bad_input_names_its_cause(tmp_path):
    agent = VOQL(Sampler(Box(-1, 1, (2,))), small(), seed=0).learn(8)
    state = agent.predict([0, 0])[1]
    for message, attempt in [
        ("NaN", lambda: agent.uncertainty([0, np.nan])),
        ("observation cannot be used", lambda: agent.uncertainty([0, 0, 0])),
        ("state that predict returned", lambda: agent.uncertainty([0, 0], agent.predict([0, 0], state))),
        ("state is for 1 observations", lambda: agent.uncertainty([[0, 0]] * 2, state)),
        ("mask", lambda: agent.uncertainty([0, 0], action_masks=[1, 0, 1])),
        ("replay", lambda: agent.save(tmp_path / "agent", replay="no")),
        ("uncertainty", lambda: agent.export(tmp_path / "a.onnx", uncertainty="no")),
    ]:
        with pytest.raises(VOQLError, match=message):
            attempt()
