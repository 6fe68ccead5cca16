"""The logged numbers against plain calculations, the pictures' geometry, the budget and the checksum."""

import io

import gymnasium as gym
import numpy as np
import pytest
import torch
from PIL import Image
from tensorboard.compat.tensorflow_stub.pywrap_tensorflow import masked_crc32c

from voql_torch import VOQL, Config, LinearFeatures
from voql_torch.core import Head
from voql_torch.logs import budget, eluder_curve
from voql_torch.logs.drawing import Axis, heat_map
from voql_torch.logs.framing import checksum
from voql_torch.measures.plans import plan_record

PHI = LinearFeatures(lambda x, a: [0.5, x / 10, a / 2])
NEURAL = Config(function_class="neural", trust=0, fourier_features=4, trunk_features=4, trunk_steps=2)


@pytest.fixture(
    scope="module",
    params=[(Config(), None), (Config.paper(), None), (Config(), PHI), (Config.paper(), PHI), (NEURAL, None)],
    ids=["table", "table_by_level", "linear", "linear_by_level", "neural"],
)
def agent(request):
    config, features = request.param
    return VOQL(gym.make("voql/RiverSwim-v0", horizon=6), config, seed=0, features=features).learn(90)


def samples(agent):
    """Each planned step's group, pair, whole feature vector and σ̄."""
    store, planner, actions = agent.learner.store, agent.learner.planner, agent.task.problem.actions
    steps = [
        store.steps[name][: planner.steps_fitted].tolist() for name in ("level", "action", "observation")
    ]
    named = [(0 if agent.config.pool_levels else h, a, x) for h, a, x in zip(*steps, strict=True)]
    for step, (group, action, observation) in enumerate(named):
        pair = sorted(set(named)).index(named[step])
        if planner.assumptions.table:
            phi = np.eye(len(store.observations))[observation]
        else:
            rows = torch.tensor(store.observations["row"][[observation]])
            phi = planner.q.features(rows)[0].detach().numpy()
        phi = phi[action] if phi.ndim == 2 else np.kron(np.eye(actions)[action], phi)
        sigma = store.steps["sigma"][step] if agent.config.weights == "arrival" else planner.q.sigma[pair]
        yield group, pair, phi, sigma


def test_the_eluder_curve_and_the_bonuses_follow_their_definitions(agent):
    plan, grams, terms = agent.learner.planner.q, {}, []
    for group, _, phi, sigma in samples(agent):
        gram = grams.setdefault(group, plan.radii.ridge * np.eye(len(phi)))
        terms.append(min(1, phi @ np.linalg.solve(gram, phi) / sigma**2))
        gram += np.outer(phi, phi) / sigma**2
    assert len(grams) == (1 if agent.config.pool_levels else 6)
    np.testing.assert_allclose(eluder_curve(agent), np.cumsum(terms) / len(grams), rtol=1e-3)

    bonuses = plan_record(agent.learner).optimistic_bonus
    for group, pair, phi, _ in samples(agent):
        width = np.sqrt(phi @ np.linalg.solve(grams[group], phi))
        assert bonuses[pair] == pytest.approx(plan.optimism.optimistic * width, rel=1e-2)


def test_on_the_trunk_the_logged_bonuses_are_those_that_acting_adds():
    agent = VOQL("CartPole-v1", Config(trust=1, trial_every=0, history=False, trunk_steps=8), seed=0).learn(
        80
    )
    planner = agent.learner.planner
    plan, replay = planner.q, planner.replay()
    rows = torch.tensor(planner.store.observations["row"][replay.observation])
    values = plan.evaluate(rows, 0)[np.arange(len(rows)), :, replay.action].numpy()
    record, near = plan_record(agent.learner), values[:, Head.OPTIMISTIC] - values[:, Head.GREEDY]
    assert near.max() > 1e-5
    np.testing.assert_allclose(record.optimistic_bonus, near.clip(0), atol=1e-6)
    # The band is twice the outer bonus and the measured error, and once the small bonus.
    outer = (values[:, Head.OVER_OPTIMISTIC] - values[:, Head.OVER_PESSIMISTIC] - near) / 2
    np.testing.assert_allclose(record.outer_bonus, (outer - planner.q.bonuses.error).clip(0), atol=1e-5)


def test_no_data_has_an_empty_curve():
    assert eluder_curve(VOQL("voql/RiverSwim-v0", seed=0)).shape == (0,)


def test_a_heat_map_has_x_to_the_right_and_y_upward():
    cells = np.array([[0.0, np.nan], [0.0, 1.0]])
    picture = Image.open(io.BytesIO(heat_map("t", cells, Axis("x", 0, 1), Axis("y", 0, 1), "z"))).convert(
        "RGB"
    )
    (top_left, top_right), (bottom_left, bottom_right) = (
        [picture.getpixel((x, y)) for x in (110, 230)] for y in (70, 170)
    )
    assert len(set(top_left)) == 1, "grey"
    assert bottom_left == bottom_right and sum(bottom_left) < sum(top_right) and len(set(top_right)) > 1


def test_a_job_keeps_to_its_share_and_has_the_last_word(monkeypatch):
    clock, turns = [0.0], []
    monkeypatch.setattr(budget.time, "process_time", lambda: clock[0])

    def work():
        turns.append(step)
        clock[0] += 2

    job = budget.Job(work, shares=(0.01, 0.02), guess=2.0, essential=False)
    for step in range(1, 2001):
        clock[0] += 1
        job.offer(step, final=step in (10, 2000))
        assert 2 * len(turns) <= 0.02 * clock[0]
    assert len(turns) > 3 and turns[-1] == 2000

    turns.clear()
    job = budget.Job(work, shares=(0.01, 0.02), guess=2.0, essential=True)
    for step in range(1, 6):
        job.offer(step, final=step > 2)
    assert turns == [3]


@pytest.mark.parametrize("length", [4, 8, 255, 256, 257, 259, 260, 512, 515, 3000])
def test_the_checksum_is_tensorboards(length):
    data = np.random.default_rng(length).bytes(length)
    assert int.from_bytes(checksum(data), "little") == masked_crc32c(data)
