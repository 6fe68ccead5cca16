"""The arm, the putt and the loud yard."""

import pickle

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence

import voql_envs

each_env = pytest.mark.parametrize("name", ["Arm", "LoudYard", "Putt"])
RIGHT, UP = 0, 2


def play(env, policy, seed=0):
    observation, steps = env.reset(seed=seed)[0], []
    while not (steps and any(steps[-1][2:4])):
        steps.append(env.step(policy(observation)))
        observation = steps[-1][0]
    return steps


@each_env
def test_the_seed_decides_an_episode_and_a_copy_continues_alike(name):
    env = gymnasium.make(f"voql/{name}-v0")
    env.action_space.seed(0)
    action = env.action_space.sample()
    first, again, other = (play(env, lambda _: action, seed) for seed in (1, 1, 2))
    assert data_equivalence(first, again, exact=True)
    assert not data_equivalence(first, other, exact=True)
    env.reset(seed=1)
    copy = pickle.loads(pickle.dumps(env.unwrapped))
    assert data_equivalence(copy.step(action), env.unwrapped.step(action), exact=True)


@each_env
@pytest.mark.parametrize("action", [None, "up", 0.5, [0.0, np.nan], np.zeros(3)])
def test_a_bad_action_and_a_step_before_reset_are_refused(name, action):
    env = getattr(voql_envs, name)()
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step(env.action_space.sample())
    env.reset(seed=0)
    with pytest.raises(ValueError, match=r"^action must be"):
        env.step(action)
    env.step(env.action_space.sample())


@pytest.mark.parametrize("joints", [7, 20])
def test_the_arm_reaches_most_goals_by_its_jacobian_and_pays_what_compute_reward_says(joints):
    def towards_goal(observation):
        x, y = np.cumsum(observation["observation"].reshape(2, -1)[:, ::-1], axis=1)[:, ::-1] / joints
        turns = np.stack([-y, x]) * 0.35 / joints
        error = observation["desired_goal"] - observation["achieved_goal"]
        return turns.T @ np.linalg.solve(turns @ turns.T + 1e-5 * np.eye(2), error)

    env = gymnasium.make("voql/Arm-v0", joints=joints)
    episodes = [play(env, towards_goal, seed) for seed in range(20)]
    assert {len(steps) for steps in episodes} == {50}
    assert sum(steps[-1][4]["is_success"] for steps in episodes) >= 19
    observations, rewards, terminated, _, infos = zip(*(s for steps in episodes for s in steps), strict=True)
    goals = (np.stack([o[key] for o in observations]) for key in ("achieved_goal", "desired_goal"))
    assert env.unwrapped.compute_reward(*goals, infos).tolist() == list(rewards)
    assert set(rewards) == {-1, 0} and not any(terminated)
    assert [info["is_success"] for info in infos] == [reward == 0 for reward in rewards]


@pytest.mark.parametrize(("miss", "reward"), [((0.09, -0.09), 1), ((0, 0.11), 0), ((-0.11, 0), 0)])
def test_a_putt_must_be_near_on_both_axes(miss, reward):
    (step,) = play(voql_envs.Putt(), lambda hole: hole + miss)
    assert step[1:] == (reward, True, False, {"is_success": bool(reward)})


def test_the_yard_is_quiet_along_one_wall_and_loud_with_a_mean_of_0_along_the_other():
    env = gymnasium.make("voql/LoudYard-v0", noise=2)
    quiet = play(env, lambda place: RIGHT if place[0] < 0.9 else UP)
    assert [step[1] for step in quiet] == [0] * (len(quiet) - 1) + [1]
    assert quiet[-1][2:] == (True, False, {"is_success": True})
    loud = np.array([step[1] for seed in range(30) for step in play(env, lambda _: UP, seed)[10:]])
    assert len(loud) == 30 * 40
    assert (loud.mean(), loud.std()) == pytest.approx((0, 2), abs=0.2)
