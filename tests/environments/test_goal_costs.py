"""What a step pays beyond `compute_reward`: kept under another goal, unless it depends on the goal."""

import pickle
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from goal_tasks import Puck, effort, has_hindsight, idle, miss, near, play_at_random, relabelled
from toy_tasks import ROUTES, fingerprint, reloaded, train_by

from voql_torch import VOQL
from voql_torch.data.costs import fit_sparsely, goal_endings

pytestmark = pytest.mark.filterwarnings("error:hindsight goals are off")


def less_effort(reward, step):
    return reward - effort(step.action)


Tiring = partial(Puck, less_effort)


def after_episodes(env, episodes=10):
    return play_at_random(VOQL(env, idle(), seed=0), env, episodes)


def check_effort_is_kept(agent):
    steps = relabelled(agent)
    expected = miss(steps.achieved, steps.desired) - effort(steps.action)
    assert steps.reward == pytest.approx(expected, abs=1e-4)
    assert (steps.reward > -0.5).any()


@pytest.mark.parametrize("route", ROUTES)
def test_the_cost_of_an_action_is_paid_under_any_goal(route):
    check_effort_is_kept(train_by(route, Tiring, 48, idle()))


def test_a_pickle_and_a_checkpoint_go_on_with_costs_exactly():
    agent = VOQL(Tiring(), idle(), seed=0).learn(36)
    loaded = reloaded(agent, Tiring())
    check_effort_is_kept(loaded)
    check_effort_is_kept(pickle.loads(pickle.dumps(agent)))
    assert fingerprint(loaded.learn(24)) == fingerprint(agent.learn(24))


@pytest.mark.parametrize("function", [miss, near])
@pytest.mark.parametrize(("scale", "shift", "weight"), [(1, 1, 0), (10, 0, 0), (0.5, -2, 0), (3, 0, 1)])
def test_a_scaled_or_shifted_reward_is_scaled_and_shifted_again(function, scale, shift, weight):
    env = Puck(lambda reward, step: scale * reward + shift - weight * effort(step.action), function)
    steps = relabelled(after_episodes(env))
    expected = scale * function(steps.achieved, steps.desired) + shift - weight * effort(steps.action)
    assert steps.reward == pytest.approx(expected, abs=1e-3)


def test_a_constant_that_may_be_a_scale_waits_for_a_goal_and_says_so():
    env = Puck(lambda reward, step: 10 * reward, partial(miss, radius=0))
    env.max_steps = 100
    with pytest.warns(UserWarning, match="until a goal is reached") as caught:
        agent = after_episodes(env, 14)
    assert len(caught) == 1 and not has_hindsight(agent)


def test_the_cost_of_an_action_needs_no_goal_to_be_reached():
    exact = partial(miss, radius=0)
    steps = relabelled(after_episodes(Tiring(exact), 3))
    assert (steps.paid < -1).all()
    assert steps.reward == pytest.approx(
        exact(steps.achieved, steps.desired) - effort(steps.action), abs=1e-4
    )


UNRELATED = {
    "noise": lambda reward, step: reward - 0.1 * step.rng.random(),
    "a hazard": lambda reward, step: reward - 2 * (np.linalg.norm(step.place - 0.4) < 0.4),
    "a slope": lambda reward, step: reward - np.linalg.norm(step.place),
}


@pytest.mark.parametrize("kind", UNRELATED)
def test_a_cost_that_no_fit_gives_exactly_is_kept_too(kind):
    steps = relabelled(after_episodes(Puck(UNRELATED[kind]), 36))
    cost = steps.paid - miss(steps.achieved, steps.real_goal)
    assert cost.any() and steps.reward == pytest.approx(miss(steps.achieved, steps.desired) + cost)


def test_a_rare_cost_that_awaits_judgement_only_keeps_its_own_step_from_hindsight():
    agent = after_episodes(Puck())
    play_at_random(agent, Puck(lambda reward, step: reward - 3 * (step.action[0] > 0.6)), 1, 50)
    assert agent.learner.store.steps["reward"].min() <= -3
    steps = relabelled(agent)
    assert (steps.reward == miss(steps.achieved, steps.desired)).all() and steps.paid.min() == -1


SHAPED = {
    "distance": lambda reward, step: reward - 0.1 * step.distance,
    "progress": lambda reward, step: reward + step.progress,
    "a bump, with effort": lambda reward, step: reward + np.exp(-3 * step.distance) - effort(step.action),
    "a wider ring": lambda reward, step: reward + 0.5 * (step.distance < 0.5),
    "a scale, with noise": lambda reward, step: 2 * reward - 0.1 * step.rng.random(),
    "the opposite": lambda reward, step: -reward,
}


@pytest.mark.parametrize("kind", SHAPED)
def test_shaping_is_never_taken_for_a_cost(kind):
    env = Puck(SHAPED[kind])
    agent = VOQL(env, idle(), seed=0)
    with pytest.warns(UserWarning, match="depends on the goal.*compute_reward of its own") as caught:
        for seed in range(0, 30, 5):
            assert not has_hindsight(play_at_random(agent, env, 5, seed))
    assert len(caught) == 1


@pytest.mark.parametrize("route", ROUTES)
def test_shaping_turns_it_off_with_one_warning_on_each_route(route):
    with pytest.warns(UserWarning, match="hindsight goals are off.*hindsight_goals=False") as caught:
        agent = train_by(route, partial(Puck, SHAPED["distance"]), 72, idle())
    assert len(caught) == 1 and not has_hindsight(agent)


@pytest.mark.parametrize("function", [miss, near])
def test_a_crash_still_costs_and_still_ends(function):
    env = Puck(lambda reward, step: reward - 5 * step.crashed, function, ends=True, walls=True)
    steps = relabelled(after_episodes(env, 40), 100)
    crashed, distance = np.abs(steps.achieved).max(1) == 1, -near(steps.achieved, steps.desired)
    assert steps.reward == pytest.approx(function(steps.achieved, steps.desired) - 5 * crashed, abs=1e-5)
    assert crashed.any() and steps.terminated[crashed | (distance < 0.23)].all()
    assert not steps.terminated[~crashed & (distance > 0.27)].any()


def test_a_crash_beside_the_goal_is_no_arrival():
    rewards, costs = np.array([-0.9, -0.5, -0.1, -0.2, -0.7]), np.array([-0.1, -0.2, -5, -0.25, 0])
    ended = np.array([False, False, True, True, True])
    assert goal_endings(rewards, costs, ended).tolist() == [False, False, False, True, False]


def test_forward_selection_finds_the_terms_of_a_sparse_sum():
    columns = np.random.default_rng(0).normal(size=(60, 30))
    fit = fit_sparsely(columns, 2 * columns[:, 7] - 0.5 * columns[:, 21] + 3, 1e-9)
    assert fit.terms == [7, 21] and [*fit.weights, fit.offset] == pytest.approx([2, -0.5, 3])


def test_forget_drops_the_verdict():
    with pytest.warns(UserWarning, match="depends on the goal"):
        agent = after_episodes(Puck(SHAPED["distance"]))
    check_effort_is_kept(reloaded(agent, Tiring()).forget().learn(48))
    assert not has_hindsight(after_episodes(Puck()).forget())


def test_normalised_rewards_say_so():
    with pytest.warns(UserWarning, match="hindsight goals are off.*normalises the rewards"):
        assert not has_hindsight(VOQL(gym.wrappers.NormalizeReward(Puck()), idle(), seed=0).learn(24))
