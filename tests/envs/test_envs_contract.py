"""Every environment keeps gymnasium's contract, follows its own model, and refuses bad input."""

import copy
import pickle
import warnings

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence

import voql_envs

CASES = [
    ("DeepSea", {"size": 4}),
    ("DeepSea", {"size": 4, "stochastic": True, "observation": "one_hot"}),
    ("RiverSwim", {"states": 3, "horizon": 6}),
    ("LinearMDP", {}),
    ("CombinationLock", {"horizon": 3, "actions": 2}),
    ("NoisyCorridor", {"length": 1}),
    ("LowerBound", {"episodes": 30}),
    ("NoisyField", {"places": 6}),
    ("RandomMDP", {"observation": "discrete"}),
    ("RandomMDP", {"layout_seed": 1, "observation": "noisy"}),
]
WITHOUT_MODELS = [
    "Arm",
    "CameraReach",
    "JobShop",
    "Knapsack",
    "LoudYard",
    "Putt",
    "RandomJobShop",
    "SlidingPuzzle",
    "Tour",
]
each_case = pytest.mark.parametrize(("name", "kwargs"), CASES)


def make(name, **kwargs):
    return gymnasium.make(f"voql/{name}-v0", **kwargs).unwrapped


def play(env, seed, episodes=20):
    actions = np.random.default_rng(0)
    steps = [env.reset(seed=seed)]
    for _ in range(episodes):
        while True:
            steps.append(env.step(actions.integers(env.action_space.n)))
            if any(steps[-1][2:4]):
                break
        steps.append(env.reset())
    return steps


@pytest.mark.parametrize(
    ("name", "kwargs"),
    [*CASES, *((name, {}) for name in voql_envs.__all__ if f"voql/{name}-v0" in gymnasium.registry)],
)
def test_gymnasium_checker_has_no_complaint(name, kwargs):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.filterwarnings("ignore", ".*infinity")  # Some observations are unbounded.
        check_env(make(name, **kwargs))


def test_every_id_is_covered_and_registering_again_is_silent():
    registered = {spec.name for spec in gymnasium.registry.values() if spec.namespace == "voql"}
    assert {*WITHOUT_MODELS, *(name for name, _ in CASES)} == registered
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        voql_envs.register()


@each_case
def test_the_seed_decides_the_noise(name, kwargs):
    first, again, other = (play(make(name, **kwargs), seed, episodes=100) for seed in (1, 1, 2))
    assert data_equivalence(first, again, exact=True)
    noiseless = (name, kwargs) == CASES[0]
    assert data_equivalence(first, other, exact=True) == noiseless


@pytest.mark.parametrize("name", sorted({name for name, _ in CASES} - {"RiverSwim"}))
def test_only_layout_seed_decides_the_layout(name):
    env = make(name, layout_seed=1)
    env.reset(seed=5)
    assert np.array_equal(env.model.optimal_q(), make(name, layout_seed=1).model.optimal_q())
    assert not np.array_equal(env.model.optimal_q(), make(name, layout_seed=2).model.optimal_q())


@each_case
def test_copies_continue_alike(name, kwargs):
    env = make(name, **kwargs)
    env.reset(seed=0)
    copies = [copy.deepcopy(env), pickle.loads(pickle.dumps(env))]
    expected = env.step(1)
    assert all(data_equivalence(twin.step(1), expected, exact=True) for twin in copies)


@each_case
def test_episodes_end_at_a_terminal_state_or_the_horizon(name, kwargs):
    env = make(name, **kwargs)
    env.action_space.seed(0)
    assert env.deterministic_observations == (name != "CombinationLock" and "noisy" not in kwargs.values())
    for seed in range(10):
        env.reset(seed=seed)
        for steps in range(1, env.horizon + 1):
            observation, _, terminated, truncated, _ = env.step(env.action_space.sample())
            assert observation in env.observation_space
            assert (
                np.array_equal(observation, env.observation_of(env.state)) == env.deterministic_observations
            )
            assert terminated == env.model.terminal[env.state]
            assert truncated == (steps == env.horizon and not terminated)
            if terminated:
                break
        with pytest.raises(gymnasium.error.ResetNeeded):
            env.step(0)


@each_case
def test_monte_carlo_matches_the_models_mean_and_variance(name, kwargs):
    """Along any path, the Bellman errors of Q* have mean 0 and the model's variance."""
    env = make(name, **kwargs)
    model, rng = env.model, np.random.default_rng(0)
    q = model.optimal_q()
    values = np.concatenate([q.max(axis=2), np.zeros((1, model.states))])
    variances = [model.variance(level, values[level + 1]) for level in range(env.horizon)]
    greedy = q.argmax(axis=2)
    policy = 0.8 * np.eye(model.actions)[greedy] + 0.2 / model.actions

    episodes = 1500
    returns, excess = np.zeros(episodes), np.zeros(episodes)
    env.reset(seed=0)
    for episode in range(episodes):
        env.reset()
        for level in range(env.horizon):
            state = env.state
            action = greedy[level, state] if rng.random() < 0.8 else rng.integers(model.actions)
            _, reward, terminated, _, _ = env.step(action)
            error = reward + values[level + 1, env.state] - q[level, state, action]
            returns[episode] += reward
            excess[episode] += error**2 - variances[level][state, action]
            if terminated:
                break
    for samples, mean in ((returns, model.policy_return(policy)), (excess, 0.0)):
        assert samples.mean() == pytest.approx(mean, abs=4 * samples.std() / episodes**0.5 + 1e-12)


@pytest.mark.parametrize("name", ["DeepSea", "RiverSwim", "CombinationLock", "NoisyCorridor"])
def test_pictures_follow_the_state_and_keep_their_size(name):
    env = make(name, render_mode="rgb_array")
    env.reset(seed=0)
    pictures = {env.state: env.render()}
    for level in range(env.horizon):
        env.step(env.model.optimal_q()[level, env.state].argmax())
        pictures[env.state] = env.render()
    assert len({picture.tobytes() for picture in pictures.values()}) == len(pictures) > 1
    assert len({(picture.shape, picture.dtype) for picture in pictures.values()}) == 1
    assert make(name).render() is None


@pytest.mark.parametrize(
    ("name", "argument", "value"),
    [
        ("Arm", "joints", 0),
        ("LoudYard", "noise", -1),
        ("RandomMDP", "layout_seed", -1),
        ("RandomMDP", "observation", "pixels"),
        ("DeepSea", "size", 1),
        ("DeepSea", "size", 2.5),
        ("DeepSea", "stochastic", "false"),
        ("DeepSea", "shuffle_actions", None),
        ("DeepSea", "observation", "pixels"),
        ("DeepSea", "layout_seed", -1),
        ("DeepSea", "render_mode", "human"),
        ("RiverSwim", "states", 1),
        ("RiverSwim", "horizon", 0),
        ("RiverSwim", "horizon", True),
        ("LinearMDP", "states", 0),
        ("LinearMDP", "actions", 1),
        ("LinearMDP", "dimension", 1),
        ("LinearMDP", "horizon", "5"),
        ("LinearMDP", "render_mode", "rgb_array"),
        ("CombinationLock", "horizon", 0),
        ("CombinationLock", "actions", 1),
        ("CombinationLock", "noise", -0.1),
        ("CombinationLock", "noise", float("inf")),
        ("NoisyCorridor", "length", -1),
        ("NoisyCorridor", "arms", (0.5,)),
        ("NoisyCorridor", "arms", 0.5),
        ("NoisyCorridor", "arms", (0.5, 1.5)),
        ("NoisyCorridor", "exit_reward", float("nan")),
        ("LowerBound", "dimension", 1),
        ("LowerBound", "dimension", 40),
        ("LowerBound", "horizon", 1),
        ("LowerBound", "episodes", 0),
    ],
)
def test_a_bad_argument_is_named(name, argument, value):
    with pytest.raises(ValueError, match=rf"^{argument}\S* must be"):
        getattr(voql_envs, name)(**{argument: value})


@pytest.mark.parametrize("action", [-1, 2, 0.5, None, np.array([0, 1])])
def test_a_bad_action_is_refused(action):
    env = voql_envs.RiverSwim()
    env.reset(seed=0)
    with pytest.raises(ValueError, match=r"action must be an integer in \[0, 1\]"):
        env.step(action)
    env.step(np.array(1))
