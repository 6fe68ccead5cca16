"""Dynamic programming against numbers worked by hand, and against plain enumeration."""

import dataclasses
import itertools

import numpy as np
import pytest

from voql_envs import Model

H, S, A, K = 3, 3, 2, 2


def random_model(seed, layers):
    """State 2 is terminal, yet has rewards and successors, which must be ignored."""
    rng = np.random.default_rng(seed)
    shape = (layers, S, A, K)
    return Model(
        horizon=H,
        initial=np.array([0.3, 0.7, 0.0]),
        successors=rng.integers(S, size=shape),
        probabilities=rng.dirichlet(np.ones(K), shape[:-1]),
        rewards=rng.normal(size=shape),
        reward_variances=rng.random(shape),
        terminal=np.array([False, False, True]),
    )


def enumerated_return(model, policy, switched_policy=None, switches=None):
    """Sum probability times return over every trajectory."""

    def walk(level, state, switched, probability, earned):
        if level == model.horizon or model.terminal[state]:
            return probability * earned
        switched = switched or (switches is not None and switches[level, state])
        total = 0.0
        for action, outcome in itertools.product(range(A), range(K)):
            at = (level % len(model.successors), state, action, outcome)
            chance = (switched_policy if switched else policy)[level, state, action] * model.probabilities[at]
            if chance:
                reward = model.rewards[at]
                total += walk(
                    level + 1, model.successors[at], switched, probability * chance, earned + reward
                )
        return total

    return sum(walk(0, state, False, chance, 0.0) for state, chance in enumerate(model.initial))


each_model = pytest.mark.parametrize(("seed", "layers"), list(itertools.product(range(4), (1, H))))


def test_backup_and_variance_by_hand():
    # Half the time: reward 1 ± 2, and state 0 again. Otherwise: reward 0, and the end.
    model = Model(
        horizon=2,
        initial=[1, 0],
        successors=[[[[0, 1]], [[1, 1]]]],
        probabilities=[[[[0.5, 0.5]], [[0, 0]]]],
        rewards=[[[[1, 0]], [[9, 9]]]],
        reward_variances=[[[[4, 0]], [[9, 9]]]],
        terminal=[False, True],
    )
    assert model.backup(0, [3, 100]).tolist() == [[2], [0]]
    assert model.variance(0, [3, 100]).tolist() == [[4 + 2], [0]]
    assert model.optimal_q()[:, 0, 0].tolist() == [0.75, 0.5]
    assert model.optimal_return() == 0.75


@each_model
def test_the_optimum_is_the_best_deterministic_policy(seed, layers):
    model = random_model(seed, layers)
    choices = itertools.product(range(A), repeat=H * (S - 1))
    best = max(enumerated_return(model, np.eye(A)[np.reshape(choice, (H, S - 1))]) for choice in choices)
    assert model.optimal_return() == pytest.approx(best)
    assert model.policy_return(np.eye(A)[model.optimal_q().argmax(axis=2)]) == pytest.approx(best)


@each_model
def test_policy_return_matches_enumeration(seed, layers):
    model, rng = random_model(seed, layers), np.random.default_rng(seed)
    first, second = rng.dirichlet(np.ones(A), (2, H, S))
    assert model.policy_return(first) == pytest.approx(enumerated_return(model, first))
    for switches in rng.random((10, H, S)) < 0.35:
        expected = enumerated_return(model, first, second, switches)
        assert model.policy_return(first, second, switches) == pytest.approx(expected)


def test_a_switch_takes_effect_at_once_and_lasts():
    # One state; action 1 pays 1, 10 and 100 at the three levels.
    shape = (3, 1, 2, 1)
    rewards = np.reshape([0, 1, 0, 10, 0, 100], shape)
    model = Model(3, [1], np.zeros(shape, int), np.ones(shape), rewards, np.zeros(shape), [False])
    idle, earn = np.tile([1, 0], (3, 1, 1)), np.tile([0, 1], (3, 1, 1))
    returns = [model.policy_return(idle, earn, np.arange(3)[:, None] == level) for level in range(4)]
    assert returns == [111, 110, 100, 0]


def test_optimal_q_is_cached_and_cannot_be_spoiled():
    model = random_model(0, 1)
    assert model.optimal_q() is model.optimal_q()
    for array in (model.optimal_q(), model.rewards):
        with pytest.raises(ValueError, match="read-only"):
            array[...] = 0


@pytest.mark.parametrize(
    ("field", "value"),
    [
        ("horizon", 0),
        ("initial", [0.5, 0.4, 0]),
        ("initial", [0, 0, 1]),
        ("successors", np.full((1, S, A, K), S)),
        ("successors", np.zeros((1, S, A, K))),
        ("successors", np.zeros((2, S, A, K), int)),
        ("probabilities", np.ones((1, S, A, K))),
        ("probabilities", np.broadcast_to([1.5, -0.5], (1, S, A, K))),
        ("rewards", np.zeros((S, A, K))),
        ("rewards", np.full((1, S, A, K), np.nan)),
        ("reward_variances", -np.ones((1, S, A, K))),
        ("terminal", [False]),
    ],
)
def test_a_bad_field_is_named(field, value):
    with pytest.raises(ValueError, match=f"^{field} must"):
        dataclasses.replace(random_model(0, 1), **{field: value})


UNIFORM = np.full((H, S, A), 1 / A)
ALWAYS = np.ones((H, S), bool)


@pytest.mark.parametrize(
    ("method", "arguments", "named"),
    [
        ("backup", (H, np.zeros(S)), "level"),
        ("variance", (-1, np.zeros(S)), "level"),
        ("backup", (0, np.zeros(S + 1)), "next_values"),
        ("policy_return", (UNIFORM[0],), "policy"),
        ("policy_return", (2 * UNIFORM,), "policy"),
        ("policy_return", (np.nan * UNIFORM,), "policy"),
        ("policy_return", (UNIFORM, 2 * UNIFORM, ALWAYS), "switched_policy"),
        ("policy_return", (UNIFORM, UNIFORM, ALWAYS[0]), "switches"),
        ("policy_return", (UNIFORM, UNIFORM), "switched_policy and switches"),
    ],
)
def test_a_bad_argument_is_named(method, arguments, named):
    with pytest.raises(ValueError, match=f"^{named} must"):
        getattr(random_model(0, 1), method)(*arguments)
