"""Each environment is the MDP that its docstring describes."""

import itertools

import numpy as np
import pytest

from voql_envs import CombinationLock, DeepSea, LinearMDP, LowerBound, NoisyCorridor, RiverSwim


def uniform_return(model):
    return model.policy_return(np.full((model.horizon, model.states, model.actions), 1 / model.actions))


def transitions(model, level):
    """P_h as (S, A, S)."""
    layer = model.layer(level)
    return np.einsum(
        "sak,sakn->san", model.probabilities[layer], np.eye(model.states)[model.successors[layer]]
    )


def mean_rewards(model, level):
    return model.backup(level, np.zeros(model.states))


def feature_table(env, level):
    pairs = itertools.product(range(env.model.states), range(env.model.actions))
    return np.array([env.features(state, action, level) for state, action in pairs])


@pytest.mark.parametrize("size", [2, 10, 50])
def test_deep_sea_optimum(size):
    assert DeepSea(size).model.optimal_return() == pytest.approx(0.99)


def test_deep_sea_pays_for_one_sequence_of_moves():
    env = DeepSea(4, layout_seed=3)
    for moves in itertools.product((False, True), repeat=4):
        observation, _ = env.reset()
        column, total = 0, 0.0
        for row, right in enumerate(moves):
            assert observation == 4 * row + column
            action = env.right_actions[row, column]
            observation, reward, terminated, _, _ = env.step(action if right else 1 - action)
            column, total = max(column + (1 if right else -1), 0), total + reward
        assert terminated
        assert total == pytest.approx(all(moves) - sum(moves) * 0.01 / 4)


def test_stochastic_deep_sea():
    model = DeepSea(4, stochastic=True, shuffle_actions=False).model
    assert model.policy_return(np.tile([0, 1], (4, 17, 1))) == pytest.approx(0.75**3 - 0.01)
    assert transitions(model, 1)[5, 1, [9, 10]].tolist() == [0.25, 0.75]
    assert transitions(model, 1)[5, 0, 8] == 1
    assert model.variance(3, np.zeros(17))[:, 0] == pytest.approx(np.isin(np.arange(17), (12, 15)) * 1.0)


def test_deep_sea_one_hot():
    env = DeepSea(3, observation="one_hot")
    grids = np.array([env.observation_of(state) for state in range(10)])
    assert np.array_equal(grids, np.eye(10, 9).reshape(10, 3, 3))
    with pytest.raises(ValueError, match=r"state must be an integer in \[0, 9\]"):
        env.observation_of(10)


def test_river_swim_by_hand():
    model = RiverSwim(states=3, horizon=3).model
    assert transitions(model, 0)[:, 0].tolist() == [[1, 0, 0], [1, 0, 0], [0, 1, 0]]
    assert transitions(model, 0)[:, 1].tolist() == [[0.4, 0.6, 0], [0.05, 0.6, 0.35], [0, 0.4, 0.6]]
    assert 3 * mean_rewards(model, 0) == pytest.approx(np.array([[0.005, 0], [0, 0], [0, 1]]))
    # Swim right, and take the decoy whenever the far end is out of reach.
    assert 3 * model.optimal_return() == pytest.approx(0.6 * (0.35 + 0.05 * 0.005) + 0.4 * 2 * 0.005)


@pytest.mark.parametrize(
    "env",
    [LinearMDP(), LinearMDP(20, 3, 7, 2, layout_seed=1), LowerBound(), LowerBound(5, 4, episodes=32)],
    ids=lambda env: type(env).__name__,
)
def test_transitions_and_rewards_are_linear_in_the_features(env):
    model = env.model
    assert model.rewards.min() >= 0
    assert model.rewards.max() <= 1 / env.horizon + 1e-12
    for level in range(env.horizon):
        features = feature_table(env, level)
        assert features.shape[1] == env.feature_dimension < len(features)
        assert np.linalg.norm(features, axis=1).max() <= 1 + 1e-12
        targets = np.dstack([transitions(model, level), mean_rewards(model, level)]).reshape(
            len(features), -1
        )
        weights = np.linalg.lstsq(features, targets, rcond=None)[0]
        np.testing.assert_allclose(features @ weights, targets, atol=1e-10)


@pytest.mark.parametrize("env", [LinearMDP(), LowerBound()], ids=lambda env: type(env).__name__)
def test_features_refuse_bad_indices(env):
    for arguments, named in (((-1, 0, 0), "observation"), ((0, 99, 0), "action"), ((0, 0, 5), "level")):
        with pytest.raises(ValueError, match=f"^{named} must"):
            env.features(*arguments)


@pytest.mark.parametrize("layout_seed", range(5))
def test_linear_mdp_changes_with_the_level_and_rewards_good_play(layout_seed):
    env = LinearMDP(layout_seed=layout_seed)
    assert not np.allclose(feature_table(env, 0), feature_table(env, 1))
    assert not np.allclose(transitions(env.model, 0), transitions(env.model, 1))
    assert not np.allclose(mean_rewards(env.model, 0), mean_rewards(env.model, 1))
    assert env.model.optimal_return() > uniform_return(env.model) + 0.2


def test_lock_returns():
    env = CombinationLock(horizon=3, actions=4)
    assert env.model.optimal_return() == 1
    assert uniform_return(env.model) == pytest.approx(4**-3 + (1 - 4**-3) * 0.05)
    best = env.model.optimal_q().argmax(axis=2)
    assert [
        best[level, 3 * level : 3 * level + 2].tolist() for level in range(3)
    ] == env.secret_actions.tolist()


def test_lock_observations_are_rotated_one_hots_with_fresh_noise():
    env = CombinationLock(horizon=6, noise=0.3)
    means = np.array([env.observation_of(state) for state in range(21)])
    level, latent = np.divmod(np.arange(21), 3)
    shared = (level[:, None] == level) * 1.0 + (latent[:, None] == latent)
    assert means.shape == (21, 16)
    np.testing.assert_allclose(means @ means.T, shared, atol=1e-6)

    env.reset(seed=0)
    noise = np.array([env.reset()[0] - means[env.state] for _ in range(1000)])
    assert noise.var(axis=0).sum() == pytest.approx(10 * 0.3**2, rel=0.05)
    assert np.abs(noise.mean(axis=0)).max() < 0.04


def test_corridor_is_quiet_until_the_arms():
    env = NoisyCorridor(length=3, arms=(0.1, 0.9, 0.5), exit_reward=0.25, layout_seed=1)
    model, q = env.model, env.model.optimal_q()
    assert env.horizon == 4
    assert model.optimal_return() == env.arm_means[env.best_arm] == q[3, 3, env.best_arm] == 0.9
    assert uniform_return(model) == pytest.approx(0.5 / 27 + 0.25 * 26 / 27)
    for cell in range(3):
        assert (
            q[cell, cell].tolist() == np.where(np.arange(3) == env.secret_actions[cell], 0.9, 0.25).tolist()
        )
        assert not model.variance(cell, q[cell + 1].max(axis=1))[cell].any()
    assert model.variance(3, np.zeros(5))[3] == pytest.approx(env.arm_means * (1 - env.arm_means))


def test_corridor_shuffles_its_arms():
    assert {NoisyCorridor(length=0, layout_seed=seed).best_arm for seed in range(20)} == {0, 1, 2, 3}


@pytest.mark.filterwarnings("ignore:the lower bound")
def test_lower_bound_in_closed_form():
    env = LowerBound(dimension=4, horizon=5, episodes=10)
    gap = (0.2 / 10) ** 0.5 / (4 * 2**0.5)
    assert set(map(tuple, env.signs)) == set(itertools.product((-1, 1), repeat=3))
    assert np.abs(env.hidden) == pytest.approx(np.full((5, 3), gap))
    for level in range(5):
        jumps = 0.2 + env.signs @ env.hidden[level]
        assert transitions(env.model, level)[level, :, 6] == pytest.approx(jumps)
        assert transitions(env.model, level)[level, :, level + 1] == pytest.approx(1 - jumps)

    def value(jump):
        return sum((1 - jump) ** level * jump * (4 - level) / 5 for level in range(5))

    assert env.model.optimal_return() == pytest.approx(value(0.2 + 3 * gap))
    assert uniform_return(env.model) == pytest.approx(value(0.2))


@pytest.mark.filterwarnings("error")
def test_lower_bound_warns_below_the_theorems_number_of_episodes():
    """(d − 1)² H / 2 is 16 here, and there the largest gap is a quarter of δ."""
    boundary = LowerBound(dimension=5, horizon=2, episodes=16)
    assert 4 * boundary.gap == pytest.approx(boundary.base_probability / 4)
    with pytest.warns(UserWarning, match="which is 16"):
        LowerBound(dimension=5, horizon=2, episodes=15)


@pytest.mark.filterwarnings("ignore:the lower bound")
def test_lower_bound_refuses_gaps_that_exceed_the_base_probability():
    boundary = LowerBound(dimension=9, horizon=3, episodes=6)
    assert 8 * boundary.gap == pytest.approx(boundary.base_probability)
    with pytest.raises(ValueError, match="episodes must be >= 6"):
        LowerBound(dimension=9, horizon=3, episodes=5)
