"""In onnxruntime, an exported policy plays whole episodes as `predict` does."""

from dataclasses import astuple

import gymnasium as gym
import numpy as np
import pytest
import torch
from clutter_tasks import NoisyMaze
from gymnasium import spaces
from toy_tasks import Sampler, Walk, small

from voql_torch import VOQL, Config
from voql_torch.export import state as exported_state
from voql_torch.export.observations import name_of
from voql_torch.spaces.observations import leaves, pick

onnx, runtime = pytest.importorskip("onnx"), pytest.importorskip("onnxruntime")


class Masked(gym.Wrapper):
    """Random flags, which often stay as they were, and sometimes allow nothing."""

    def __init__(self, env, flags):
        super().__init__(env)
        self.flags = flags

    def reset(self, **arguments):
        observation, _ = self.env.reset(**arguments)
        self.mask = self.np_random.random(self.flags) < 0.7
        return observation, {"action_mask": self.mask}

    def step(self, action):
        if self.np_random.random() < 0.5:
            self.mask = self.np_random.random(self.flags) < 0.6
        return *self.env.step(action)[:4], {"action_mask": self.mask}


def export(agent, folder, **options):
    agent.export(path := folder / "policy.onnx", **options)
    onnx.checker.check_model(path, full_check=True)
    settings = runtime.SessionOptions()
    settings.intra_op_num_threads, settings.log_severity_level = 1, 4
    return runtime.InferenceSession(path, settings)


def feed(session, space, observations, **others):
    inputs = {port.name for port in session.get_inputs()}
    parts = {
        name: np.array([pick(observation, path) for observation in observations], leaf.dtype)
        for path, leaf in leaves(space)
        if (name := name_of("observation", path)) in inputs
    }
    return parts | {name: np.array(value) for name, value in others.items() if name in inputs}


def plays_alike(agent, session, envs, steps=60):
    """Episodes side by side, each begun again when it ends. Returns the first one's actions."""
    observations, infos = map(list, zip(*(env.reset(seed=i) for i, env in enumerate(envs)), strict=True))
    state, own, taken = np.zeros((len(envs), session.get_inputs()[-1].shape[1])), [None] * len(envs), []
    for _ in range(steps):
        masks = [info.get("action_mask") for info in infos]
        given = feed(session, envs[0].observation_space, observations, action_mask=masks, state=state)
        *parts, state = session.run(None, given)
        for i, env in enumerate(envs):
            action, own[i] = agent.predict(observations[i], own[i], own[i] is None, action_masks=masks[i])
            for part, (path, leaf) in zip(parts, leaves(env.action_space), strict=True):
                assert (part.dtype, part.shape[1:]) == (leaf.dtype, leaf.shape)
                np.testing.assert_array_equal(part[i], pick(action, path))
            history = own[i][0].history
            np.testing.assert_allclose(state[i, 1 : 1 + len(history)], history, atol=1e-4)
            taken += [] if i else [repr(action)]
            observations[i], _, terminated, truncated, infos[i] = env.step(action)
            if terminated or truncated:
                (observations[i], infos[i]), own[i], state[i] = env.reset(), None, 0
    return taken


def check(make, config, folder, steps=60, **parts):
    agent = VOQL(make(), config, seed=0, **parts).learn(steps)
    if agent.policy.history_size:
        # So little training would leave the memory without a say.
        recall = agent.policy.features.trunk.memory.recall.data
        recall.copy_(torch.randn(recall.shape, generator=torch.Generator().manual_seed(0)))
    session = export(agent, folder)
    assert len(set(plays_alike(agent, session, [make() for _ in range(3)]))) > 1
    return agent, session


def names(ports):
    return [port.name for port in ports]


@pytest.mark.parametrize(
    "config", [Config(), Config(pool_levels=False), Config(hold=2), Config.paper(return_range=(0, 8))]
)
def test_a_table(config, tmp_path):
    agent, session = check(lambda: Sampler(spaces.Discrete(4, start=-1), length=8), config, tmp_path)
    assert not agent.policy.history_size
    assert names(session.get_inputs()) == ["observation", "state"]
    assert names(session.get_outputs()) == ["action", "next_state"]


def test_a_table_of_floats_with_observations_that_it_never_saw(tmp_path):
    def make():
        space = spaces.Box(-9, 9, (2,))
        return gym.wrappers.TransformObservation(
            Sampler(spaces.Discrete(30)), lambda cell: np.float32([cell / 7 - 2, -0.0]), space
        )

    check(make, Config(function_class="table"), tmp_path, 30)


@pytest.mark.parametrize("places", [3, 4096])
def test_repeats_are_counted_past_the_horizon_and_the_oldest_are_dropped(places, tmp_path, monkeypatch):
    monkeypatch.setattr("voql_torch.agent.greedy.MOST_COUNTED", places)
    monkeypatch.setattr(exported_state, "MOST_COUNTED", places)
    agent = VOQL(Sampler(spaces.Discrete(5), spaces.Discrete(3), 20), seed=0).learn(40)
    agent.policy.penalty[:] = 0.3
    endless = Sampler(spaces.Discrete(5), spaces.Discrete(3), 1000)
    plays_alike(agent, export(agent, tmp_path), [endless], 200)


@pytest.mark.parametrize(
    ("actions", "flags"),
    [
        (spaces.Discrete(4, start=2), 4),
        (spaces.MultiDiscrete([2, 3]), 5),
        (spaces.MultiDiscrete([2, 3]), 6),
        (spaces.MultiDiscrete([2, 2]), 4),
    ],
)
@pytest.mark.filterwarnings("ignore:a mask of")
def test_masks_with_a_hold(actions, flags, tmp_path):
    _, session = check(lambda: Masked(Sampler(None, actions, 8), flags), Config(hold=3), tmp_path)
    assert names(session.get_inputs()) == ["observation", "action_mask", "state"]


def test_a_mask_in_the_observation_needs_no_input_of_its_own(tmp_path):
    space = spaces.Dict(action_mask=spaces.MultiBinary(3), place=spaces.Discrete(2))
    agent, session = check(lambda: Sampler(space, spaces.Discrete(3)), Config(), tmp_path)
    assert names(session.get_inputs()) == ["observation.action_mask", "observation.place", "state"]
    plays_alike(agent, export(agent, tmp_path, masks=True), [Masked(Sampler(space, spaces.Discrete(3)), 3)])


def test_a_network_with_memory_on_a_grid_with_a_constant_mission(tmp_path):
    pytest.importorskip("minigrid")
    agent, session = check(
        lambda: gym.make("MiniGrid-Empty-5x5-v0", max_steps=20), small(always_remember=True), tmp_path
    )
    assert agent.policy.history_size
    assert names(session.get_inputs()) == ["observation.direction", "observation.image", "state"]
    assert session.get_modelmeta().custom_metadata_map["constant_text"] == "observation.mission"
    assert torch.__path__[0].encode() not in (tmp_path / "policy.onnx").read_bytes()
    assert b"voql_torch" not in (tmp_path / "policy.onnx").read_bytes()


def test_repeats_are_seen_through_noise_and_clutter(tmp_path):
    agent, _ = check(NoisyMaze, small(trust=1.0), tmp_path, 500)
    sameness = agent.policy.sameness
    assert 0 < len(sameness.ignored) < len(sameness.inputs) and agent.policy.penalty.any()


def test_real_and_masked_finite_actions_towards_a_goal(tmp_path):
    class Reach(Sampler):
        def compute_reward(self, achieved, desired, info):
            return -np.abs(achieved - desired).sum(-1)

        def step(self, action):
            seen, _, *rest = super().step(action)
            return seen, self.compute_reward(seen["achieved_goal"], seen["desired_goal"], {}), *rest

    point = spaces.Box(-1, 1, (2,), np.float64)
    seen = spaces.Dict(observation=point, achieved_goal=point, desired_goal=point)
    actions = spaces.Dict(force=spaces.Box(-2, 5, (2,)), gear=spaces.Discrete(3, start=1))
    agent, session = check(lambda: Masked(Reach(seen, actions, 8), 3), small(), tmp_path)
    assert agent.task.goals is not None
    assert names(session.get_outputs()) == ["action.force", "action.gear", "next_state"]


def test_the_heads_of_a_backward_pass_on_a_trunk_of_ones_own(tmp_path):
    trunk = torch.nn.Sequential(torch.nn.Linear(4, 8), torch.nn.Tanh())
    check(lambda: gym.make("CartPole-v1"), small(trust=0, history=False), tmp_path, trunk=trunk)


def test_saved_normalisation_is_built_in(tmp_path):
    config = Config(function_class="table")
    agent = VOQL(gym.wrappers.NormalizeObservation(Walk(real=True)), config, seed=0).learn(30)
    with pytest.warns(UserWarning, match="takes normalised observations"):
        agent.export(tmp_path / "wrapped.onnx")
    agent.save(tmp_path / "agent")
    with pytest.warns(UserWarning, match="give it raw ones"):
        agent = VOQL.load(tmp_path / "agent", Walk(real=True))
    plays_alike(agent, export(agent, tmp_path), [Walk(real=True)])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("env_id", ["Taxi-v4", "Blackjack-v1"])
def test_a_user_can_export_a_tables_values_with_torch_itself(env_id, tmp_path):
    agent, path = VOQL(env_id, seed=0).learn(400), tmp_path / "values.onnx"
    space = agent.env.observation_space
    space.seed(0)
    rows = torch.cat([agent.encode(space.sample()) for _ in range(200)])
    levels = torch.zeros(200, dtype=torch.long)
    torch.onnx.export(agent.policy, (rows, levels), path, input_names=["rows", "levels"], dynamo=False)
    rows = rows.flip(0)
    (values,) = runtime.InferenceSession(path).run(None, {"rows": rows.numpy(), "levels": levels.numpy()})
    known = agent.policy.index(rows) < len(agent.policy.index.keys)
    assert known.any() and not known.all()
    np.testing.assert_allclose(values, agent.policy(rows, levels).detach(), atol=1e-4)


def test_the_file_stays_the_same_when_the_steps_are_forgotten(tmp_path):
    def make():
        space = spaces.Dict({"cell": spaces.Box(-1, 6, (1,), np.float64), "task": spaces.Text(9)})
        env = gym.wrappers.TransformObservation(
            Walk(real=True), lambda x: {"cell": x, "task": "right"}, space
        )
        return Masked(env, 2)

    agent = VOQL(make(), small(), seed=0).learn(60).forget()
    agent.save(tmp_path / "agent.safetensors")
    loaded = VOQL.load(tmp_path / "agent.safetensors", make())
    session = export(loaded, tmp_path)
    assert [port.name for port in session.get_inputs()] == ["observation.cell", "action_mask", "state"]
    plays_alike(agent, session, [make()])


MIXED = spaces.Dict(
    camera=spaces.Box(0, 255, (34, 34, 3), np.uint8),
    grid=spaces.Box(0, 5, (5, 5, 2), np.uint8),
    mode=spaces.Discrete(3),
)
UNCERTAIN = {
    "table": (
        lambda: Masked(Sampler(spaces.Discrete(30), spaces.Discrete(3)), 3),
        Config.paper(return_range=(0, 4)),
    ),
    "network under LSVI": (lambda: Sampler(spaces.Box(-1, 1, (2,)), length=40), small(trust=0)),
    "deep": (lambda: Sampler(MIXED, spaces.Box(-1, 1, (2,))), small()),
}


@pytest.mark.parametrize("name", UNCERTAIN)
def test_the_file_gives_the_agents_uncertainty_also_after_a_save_without_replay(name, tmp_path):
    make, config = UNCERTAIN[name]
    agent, env = VOQL(make(), config, seed=0).learn(40), make()
    agent.save(tmp_path / "agent", replay=False)
    session = export(VOQL.load(tmp_path / "agent", make()), tmp_path, uncertainty=True)
    names = [port.name for port in session.get_outputs()]
    assert names[-5:] == ["next_state", "value", "low", "high", "novelty"]

    state, own = np.zeros((1, session.get_inputs()[-1].shape[1])), None
    observation, info = env.reset(seed=9)
    for _ in range(4):
        mask = info.get("action_mask")
        given = feed(session, env.observation_space, [observation], action_mask=[mask], state=state)
        *_, state, value, low, high, novelty = session.run(None, given)
        expected = astuple(agent.uncertainty(observation, own, mask))
        np.testing.assert_allclose(np.concatenate([value, low, high, novelty]), expected, atol=1e-3)
        action, own = agent.predict(observation, own, action_masks=mask)
        observation, *_, info = env.step(action)
