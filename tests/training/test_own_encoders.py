"""A user's own encoder: what it is given, and that a frozen one runs once and goes everywhere."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from torch import nn
from toy_tasks import Sampler

from voql_torch import VOQL, Config, FrozenEncoder, LinearFeatures, TrainedEncoder, VOQLError, evaluate

SIDES = (80, 96)
QUICK = Config(trunk_steps=2, plan_growth=4)


class Lamps(gym.Env):
    """One of two lamps is lit, in a picture that never repeats. Naming it pays 1."""

    observation_space = spaces.Dict(
        image=spaces.Box(0, 255, (*SIDES, 3), np.uint8),
        arm=spaces.Tuple([spaces.Box(-5, 5, (2, 2)), spaces.Discrete(3, start=4)]),
    )
    action_space = spaces.Discrete(2)
    max_steps = 4

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.steps = 0
        return self.observe(), {}

    def observe(self):
        self.lit = int(self.np_random.integers(2))
        image = np.zeros((*SIDES, 3), np.uint8)
        image[..., self.lit] = 255
        image[:8, :8, 2] = self.np_random.integers(256, size=(8, 8))
        return {
            "image": image,
            "arm": (self.np_random.uniform(-5, 5, (2, 2)).astype(np.float32), 4 + self.steps % 3),
        }

    def step(self, action):
        reward, self.steps = float(action == self.lit), self.steps + 1
        return self.observe(), reward, False, self.steps == self.max_steps, {}


class Spy(nn.Module):
    """The picture's mean colour. Its copies share the record of what they were given."""

    def __init__(self):
        super().__init__()
        self.layer, self.norm, self.given = nn.Linear(3, 5), nn.BatchNorm1d(5), []
        self.note = self.given.append

    def forward(self, given):
        self.note(given)
        return self.norm(self.layer((given["image"] if isinstance(given, dict) else given).mean((2, 3))))


def colours(seed=0):
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        return nn.Sequential(nn.Conv2d(3, 4, 4, 4), nn.BatchNorm2d(4), nn.AdaptiveAvgPool2d(1), nn.Dropout())


class Whole(nn.Module):
    def forward(self, given):
        joints, code = given["arm"]
        return torch.cat(
            [given["image"].mean((2, 3)), joints.flatten(1), code.reshape(-1, code[0].numel())], 1
        )


def rows(agent):
    return agent.learner.store.observations["row"]


@pytest.mark.parametrize(("size", "sides"), [(None, SIDES), (224, (224, 224)), ((20, 24), (20, 24))])
def test_a_trained_encoder_gets_the_parts_by_name_and_the_picture_at_its_size(size, sides):
    spy, env = Spy(), Lamps()
    agent = VOQL(env, QUICK, seed=0, encoder=TrainedEncoder(spy, picture_size=size))
    observation = env.reset(seed=1)[0]
    agent.learner.planner.network.features(agent.encode(observation))
    image, (joints, code) = spy.given[-1]["image"], spy.given[-1]["arm"]
    assert image.shape == (1, 3, *sides)
    assert image[0, env.lit].eq(1).all() and not image[0, 1 - env.lit].any()
    # Nothing has been scaled yet.
    assert np.array_equal(joints[0], observation["arm"][0])
    assert code.tolist() == [[1, 0, 0]]


def test_a_trained_encoder_learns_and_its_weights_are_saved(tmp_path):
    spy = Spy()
    agent = VOQL(Lamps(), seed=0, encoder=TrainedEncoder(spy, picture_size=16)).learn(150)
    agent.save(tmp_path / "agent")
    loaded = VOQL.load(tmp_path / "agent", Lamps(), encoder=TrainedEncoder(Spy(), picture_size=16))
    assert evaluate(loaded, Lamps(), episodes=10).mean >= 3.5
    trained = [layer for layer in loaded.learner.planner.network.features.modules() if isinstance(layer, Spy)]
    assert not torch.equal(trained[0].layer.weight, spy.layer.weight)


def test_a_plain_trunk_gets_what_it_always_got_and_is_told_of_the_shrinking():
    trunk = nn.Linear(4 + 3 + 3 * 64 * 64, 4)
    with pytest.warns(UserWarning, match="80 × 96 reaches the trunk shrunk to 64 × 64.*TrainedEncoder"):
        VOQL(Lamps(), seed=0, trunk=trunk)


def test_a_frozen_encoder_runs_once_on_each_observation_and_only_its_features_are_stored():
    spy, env = Spy(), Lamps()
    agent = VOQL(env, QUICK, seed=0, encoder=FrozenEncoder(spy), exact_regret=False)
    spy.given.clear()
    seen = []
    for seed in range(5):
        observation, truncated = env.reset(seed=seed)[0], False
        seen.append(observation)
        while not truncated:
            observation, reward, terminated, truncated, _ = env.step(agent.act(observation))
            agent.observe(reward, observation, terminated, truncated)
            seen.append(observation)
    assert agent.learner.planner.plans and [given.shape for given in spy.given] == [(1, 3, *SIDES)] * len(
        seen
    )
    pictures = torch.tensor(np.array([one["image"] for one in seen])).permute(0, 3, 1, 2) / 255
    assert spy.training and rows(agent).shape == (len(seen), 1 + 4 + 5)
    np.testing.assert_allclose(rows(agent)[:, 5:], spy.eval()(pictures).detach(), atol=1e-5)


def test_a_frozen_encoder_may_read_named_parts_as_the_environment_gives_them():
    agent = VOQL(
        env := Lamps(), seed=0, encoder=FrozenEncoder(Whole(), parts=["image", "arm"], picture_size=8)
    )
    observation = env.reset(seed=0)[0]
    row = agent.encode(observation)[0].tolist()
    assert row[env.lit] == 1 and row[3:] == [*observation["arm"][0].ravel(), 4]


def test_a_frozen_encoder_reads_a_whole_observation_that_has_no_picture():
    agent = VOQL("FrozenLake-v1", seed=0, encoder=FrozenEncoder(table := nn.Embedding(16, 3)))
    assert torch.equal(agent.encode(7)[0], table.weight[7])
    with pytest.raises(VOQLError, match="16 is outside its space"):
        agent.predict(16)


def test_an_agent_on_frozen_features_learns_in_a_vector_of_environments():
    envs = gym.vector.SyncVectorEnv([lambda: gym.wrappers.TimeLimit(Lamps(), 4)] * 3)
    agent = VOQL(envs, seed=0, encoder=FrozenEncoder(colours(), picture_size=16)).learn(200)
    assert evaluate(agent, envs, episodes=12).mean >= 3.5


def test_a_demonstration_goes_through_a_frozen_encoder_once():
    spy, env = Spy(), Lamps()
    agent = VOQL(env, QUICK, seed=0, encoder=FrozenEncoder(spy, parts="image"))
    observations = [env.reset(seed=0)[0], *(env.step(0)[0] for _ in range(4))]
    spy.given.clear()
    agent.add_episode(observations, [0] * 4, [1.0] * 4, False)
    assert len(spy.given) == 5 and np.array_equal(rows(agent), agent.encode(observations))


def test_a_checkpoint_holds_the_frozen_weights_and_resumes_exactly(tmp_path):
    agent = VOQL(Lamps(), QUICK, seed=0, encoder=FrozenEncoder(colours(), picture_size=16)).learn(20)
    agent.save(path := tmp_path / "agent")
    loaded = VOQL.load(path, Lamps(), encoder=FrozenEncoder(colours(seed=1), picture_size=(16, 16)))
    twins = [loaded, pickle.loads(pickle.dumps(loaded)), copy.deepcopy(agent)]
    agent.learn(20)
    for twin in twins:
        assert np.array_equal(rows(twin.learn(20)), rows(agent))
        assert np.array_equal(twin.learner.store.steps["action"], agent.learner.store.steps["action"])

    for encoder, message in [
        (None, r"pass encoder=… \(FrozenEncoder"),
        (FrozenEncoder(colours()), r"trained with FrozenEncoder\(…, picture_size=\(16, 16\)\), and this is"),
        (FrozenEncoder(colours().append(nn.PReLU()), picture_size=16), "does not match .* Missing key"),
        (FrozenEncoder(colours().append(nn.Sigmoid()), picture_size=16), "gives other features"),
    ]:
        with pytest.raises(VOQLError, match=message):
            VOQL.load(path, Lamps(), encoder=encoder)


@pytest.mark.parametrize(
    "encoder",
    [
        FrozenEncoder(nn.Sequential(Whole(), nn.PReLU()), parts=["arm", "image"], picture_size=(100, 24)),
        TrainedEncoder(Whole(), picture_size=16),
    ],
    ids=["frozen", "trained"],
)
def test_the_exported_file_takes_raw_observations(encoder, tmp_path):
    runtime = pytest.importorskip("onnxruntime")
    agent = VOQL(env := Lamps(), seed=0, encoder=encoder).learn(60)
    agent.export(tmp_path / "policy.onnx")
    session = runtime.InferenceSession(tmp_path / "policy.onnx")
    batch = [env.reset(seed=seed)[0] for seed in range(16)]
    feed = {
        "observation.image": np.array([one["image"] for one in batch]),
        "observation.arm.0": np.array([one["arm"][0] for one in batch]),
        "observation.arm.1": np.array([one["arm"][1] for one in batch]),
        "state": np.zeros((16, session.get_inputs()[-1].shape[1])),
    }
    actions = agent.predict(batch)[0].tolist()
    assert session.run(["action"], feed)[0].tolist() == actions and set(actions) == {0, 1}


class Function(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.forward = function


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda: {"encoder": colours()}, r"encoder must be TrainedEncoder\(module\) or FrozenEncoder"),
        (lambda: {"encoder": FrozenEncoder(len)}, "takes an nn.Module"),
        (lambda: {"encoder": FrozenEncoder(colours(), picture_size=0)}, "picture_size"),
        (lambda: {"encoder": FrozenEncoder(colours(), parts=[])}, "parts must be a key"),
        (lambda: {"encoder": FrozenEncoder(colours(), parts="camera")}, "no part 'camera': it has .*'image'"),
        (lambda: {"encoder": FrozenEncoder(nn.LazyLinear(2))}, "no weights yet"),
        (lambda: {"encoder": FrozenEncoder(nn.Linear(2, 2))}, r"its input, float32\[n, 3, 80, 96\]"),
        (lambda: {"encoder": TrainedEncoder(nn.Linear(2, 2))}, r"its input, .*'image': float32"),
        (lambda: {"encoder": FrozenEncoder(Function(lambda x: {"x": x}))}, "return a tensor, not dict"),
        (
            lambda: {"encoder": FrozenEncoder(Function(lambda x: torch.randn(1, 9)))},
            "same features each time",
        ),
        (lambda: {"encoder": FrozenEncoder(Function(lambda x: x.amin((2, 3)).log()))}, "step 0.*gave NaN"),
        (lambda: {"encoder": TrainedEncoder(Whole()), "trunk": colours()}, "give only one"),
        (lambda: {"encoder": FrozenEncoder(colours()), "features": LinearFeatures(len)}, "give no features"),
    ],
)
def test_an_encoder_that_cannot_work_is_refused(arguments, message):
    with pytest.raises(VOQLError, match=message):
        VOQL(Lamps(), seed=0, **arguments()).learn(4)


def test_large_pictures_are_not_refused_where_they_fit_in_memory():
    env = Sampler(spaces.Box(0, 255, (224, 224, 3), np.uint8))
    encoder = TrainedEncoder(nn.Sequential(nn.Conv2d(3, 4, 32, 32), nn.Flatten()))
    # Each stored picture takes 0.15 MB, and is held three times while a checkpoint loads.
    assert 1000 < VOQL(env, Config(memory_limit_gb=2), encoder=encoder).learner.capacity < 2000 / 0.45
    with pytest.raises(VOQLError, match="above the limit"):
        VOQL(env, Config(memory_limit_gb=0.8), encoder=encoder)
