"""Acting on one observation against a batch, and the deployed policy against `predict`."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from toy_tasks import Sampler, small

from voql_torch import VOQL
from voql_torch.features import recording
from voql_torch.interface.q_function import Situation


class Codes(spaces.Box):
    """Bytes that stay small, as MiniGrid's do."""

    def __init__(self, shape):
        super().__init__(0, 255, shape, np.uint8)

    def sample(self):
        return super().sample() % 11


SPACES = {
    "numbers": spaces.Box(-3, 5, (4,)),
    "codes": spaces.MultiDiscrete([3, 5, 4]),
    "code grid, channels last": Codes((5, 6, 3)),
    "code grid, channels first": Codes((3, 5, 6)),
    "number grid, channels last": spaces.Box(0, 1, (5, 6, 2)),
    "number grid, channels first": spaces.Box(0, 1, (2, 5, 6)),
    "all": spaces.Tuple(
        [
            spaces.Discrete(4),
            Codes((5, 6, 3)),
            spaces.Box(-3, 5, (2,)),
            spaces.Box(0, 1, (5, 6, 2)),
            Codes((2, 5, 5)),
            spaces.Text(4),
        ]
    ),
}


ACTIONS = {
    "joint": spaces.Discrete(3),
    "real": spaces.Box(-2, 5, (3,)),
    "finite": spaces.MultiDiscrete([7, 40, 2]),
    "mixed": spaces.Dict(aim=spaces.Box(0, 1, (2,)), fire=spaces.Discrete(3), gear=spaces.MultiBinary(2)),
}


def trained(name, actions="joint", **settings):
    config = small(function_class="neural", learning_rate=0.02, plan_growth=1.0, epsilon=0.01, **settings)
    config = replace(config, always_remember=True)
    env = (
        gym.make("voql/Arm-v0", joints=3, max_episode_steps=6)
        if name == "goals"
        else Sampler(SPACES[name], ACTIONS[actions], 6)
    )
    return VOQL(env, config, seed=0).learn(24)


CASES = [(name, "joint", trust) for name in SPACES for trust in (0, 1)]
CASES += [("goals", "real", 1), *(("numbers", actions, 1) for actions in ("real", "finite", "mixed"))]


@pytest.mark.parametrize(("name", "actions", "trust"), CASES)
@torch.no_grad()
def test_acting_on_one_state_agrees_with_a_batch(name, actions, trust):
    agent, rng = trained(name, actions, trust=trust), np.random.default_rng(0)
    plan, layout, store = agent.learner.planner.q, agent.task.problem.layout, agent.learner.store
    grids = [grid.channels_last for grid in layout.code_grids + layout.number_grids]
    assert name == "all" or grids == ["last" in name] * ("grid" in name)
    new = [agent.task.encoder(agent.env.reset(seed=i)[0], 0) for i in range(3)]
    rows = np.stack([*store.observations["row"][:3], *new])
    carries = torch.zeros(6, plan.features.carry_size)
    assert bool(carries.numel()) == (trust == 1 and name != "goals")
    for _ in range(3 if carries.numel() else 0):
        past = plan.features.prepare(torch.tensor(rng.permutation(rows)))
        carries = plan.features.next_carry(past, carries, torch.tensor(store.steps["action"][:6]), None)
    carries = carries.numpy()
    for level in (0, 5):
        batch = plan.evaluate(torch.tensor(rows), level, torch.tensor(carries))
        for row, carry, expected in zip(rows, carries, batch, strict=True):
            (found,) = plan.values([Situation(store.state_of(row, None), level, carry)])
            np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-4)
    assert all(recording._PROGRAMS[plan].values()), "acting is replayed in numpy"


class Step(torch.nn.Module):
    def __init__(self, policy):
        super().__init__()
        self.policy = policy

    def forward(self, rows, levels, history, new):
        values = self.policy(rows, levels, history)
        return values, self.policy.remember(history, rows, values.argmax(1), new)


@pytest.mark.parametrize("name", ["codes", "all"])
def test_the_policy_and_its_memory_reproduce_predict_and_export(name):
    agent = trained(name, trust=1.0, repeat_penalty=0.0, trial_every=0)
    step, history = Step(agent.policy), torch.zeros(2, agent.policy.history_size)
    observations = [agent.env.reset(seed=seed)[0] for seed in (0, 1, 0, 2, 1, 3)]
    state, seen, exported = None, set(), None
    for level, observation in enumerate(observations):
        rows = agent.encode(observation).repeat(2, 1)
        new = torch.tensor([rows.numpy().tobytes() not in seen] * 2)
        seen.add(rows.numpy().tobytes())
        arguments = rows, torch.tensor([level] * 2), history, new
        if exported is None:
            batch = [{0: torch.export.Dim("batch")}] * 4
            exported = torch.export.export(step, arguments, dynamic_shapes=batch).module()
        values, history = step(*arguments)
        action, state = agent.predict(observation, state)
        assert action == values[0].argmax()
        torch.testing.assert_close(torch.as_tensor(state[0].history), history[0], atol=1e-4, rtol=0)
        found = exported(*(torch.cat([tensor, tensor[:1]]) for tensor in arguments))
        torch.testing.assert_close([tensor[1:] for tensor in found], [values, history])
    assert not torch.allclose(values, agent.policy(*arguments[:2])), "the history has a say"
