"""Each fast path against its plain twin."""

import numpy as np
import pytest
import torch

from voql_torch import VOQL, Config
from voql_torch.agent.quick import QuickPlan
from voql_torch.bonus import EllipticalBonus
from voql_torch.core.regression import Design, LeastSquares
from voql_torch.experience.returns import returns_to_go
from voql_torch.experience.store import Store
from voql_torch.features.table import TableIndex

SMALL = {"fourier_features": 16, "trunk_features": 8, "trunk_steps": 4, "horizon": 20}
AGENTS = {
    "table": ("FrozenLake-v1", Config(horizon=20)),
    "numbers": ("Acrobot-v1", Config(**SMALL)),
    "codes and text": ("MiniGrid-Fetch-5x5-N2-v0", Config(**SMALL)),
    "ensemble": ("Acrobot-v1", Config(bonus="ensemble", **SMALL)),
    "per level": ("voql/CombinationLock-v0", Config.paper(epsilon=0.01, **SMALL | {"horizon": 6})),
}


@pytest.mark.parametrize("fetched", [False, True])
@pytest.mark.parametrize("name", AGENTS)
def test_acting_on_one_state_agrees_with_the_plan(name, fetched):
    agent = VOQL(*AGENTS[name], seed=0).learn(40 if name == "per level" else 100)
    store, plan = agent.learner.store, agent.learner.planner.plan
    for seed in range(4):
        agent.env.reset(seed=1000 + seed)
        store.add_state(agent.task.encoder(agent.env.step(seed % 3)[0], 1), None)
    states = list(range(len(store.states)))[-12:]
    quick = QuickPlan(plan, store)
    for level in (0, plan.horizon - 1):
        if fetched:
            quick.fetch(states, [level] * len(states))
        rows = torch.as_tensor(store.observations["row"][store.states["observation"][states]])
        reading = plan.read(rows, plan.group_of(level))
        plain = (*plan.estimate(reading, level), reading.widths)
        for i, state in enumerate(states):
            for found, expected in zip(quick.estimate(state, level), plain, strict=True):
                np.testing.assert_allclose(found, expected[i], rtol=2e-3, atol=2e-3)


@pytest.mark.parametrize("name", ["table", "numbers", "codes and text"])
def test_the_shared_factorisation_gives_the_elliptical_oracles_widths(name):
    agent = VOQL(*AGENTS[name], seed=0).learn(100)
    planner = agent.learner.planner
    fast = planner.plan.groups[0].known.widths
    planner.oracles.own, planner.oracles.elliptical = EllipticalBonus(), False
    planner.restore(planner.state())
    assert planner.plan.groups[0].known.widths is not fast
    torch.testing.assert_close(planner.plan.groups[0].known.widths, fast, rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize("dtype", [np.uint8, np.float32])
def test_the_policys_index_finds_the_stores_observations(dtype):
    rows = np.eye(300, dtype=dtype)
    store = Store(300, dtype, 2, pooled=True)
    keys = np.array([store.key(row) for row in rows[:200]])
    assert len(set(keys.tolist())) == 200
    index = TableIndex(300, torch.as_tensor(np.sort(keys)), torch.zeros(1, 201, 2))
    assert index(torch.as_tensor(rows)).tolist() == [*keys.argsort().argsort(), *[200] * 100]


@pytest.mark.parametrize("table_scale", [0.0, 0.3])
def test_shared_action_weights_are_a_ridge_regression_on_joint_features(table_scale):
    generator, share, ridge = torch.Generator().manual_seed(0), 0.2, 0.7
    dense, targets, weights = (torch.rand(s, generator=generator).double() for s in ((30, 4), (2, 30), (30,)))
    state, action = torch.arange(30), torch.arange(30) // 12
    design = Design(dense, torch.zeros(30, 4).long(), state, action, table_scale)
    weight, table = LeastSquares(design, weights, ridge, share).fit(targets)

    own = torch.nn.functional.one_hot(action, 4)[:, :, None] * dense[:, None]
    joint = torch.cat([(1 - share**2) ** 0.5 * dense, share * own.flatten(1), table_scale * torch.eye(30)], 1)
    gram = joint.T @ (weights[:, None] * joint) + ridge * torch.eye(50)
    theta = torch.linalg.solve(gram, joint.T @ (weights * targets).T).T
    expected = (1 - share**2) ** 0.5 * theta[:, None, :4] + share * theta[:, 4:20].view(2, 4, 4)
    torch.testing.assert_close(weight, expected, rtol=1e-5, atol=1e-6)
    torch.testing.assert_close(table, table_scale * theta[:, 20:], rtol=1e-5, atol=1e-6)


def test_returns_of_interleaved_episodes_match_a_loop():
    rng = np.random.default_rng(0)
    rewards, last, lane = rng.normal(size=200), rng.random(200) < 0.05, rng.integers(3, size=200)
    previous, latest = np.empty(200, int), [-1] * 3
    for i in range(200):
        previous[i], latest[lane[i]] = latest[lane[i]], -1 if last[i] else i
    expected, ended = rewards.copy(), last.copy()
    for i in reversed(range(200)):
        if previous[i] >= 0:
            expected[previous[i]] += 0.9 * expected[i]
            ended[previous[i]] = ended[i]
    to_go, finished = returns_to_go(rewards, previous, last, 0.9)
    np.testing.assert_allclose(to_go, expected)
    assert finished.tolist() == ended.tolist()
