"""The wrappers add what they say, and leave the task alone."""

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence

from voql_envs import AddClock, AddNoise, SensorNoise


def observations(env, steps=40):
    env.action_space.seed(0)
    return [env.reset(seed=3)[0], *(env.step(env.action_space.sample())[0] for _ in range(steps))]


@pytest.mark.filterwarnings("ignore:.*(infinity|unwrapped)")
@pytest.mark.parametrize("wrapper", [AddNoise, AddClock, SensorNoise])
@pytest.mark.parametrize("env_id", ["MountainCar-v0", "voql/Arm-v0"])
def test_the_contract_holds_and_the_spec_rebuilds_it(wrapper, env_id):
    env = wrapper(gymnasium.make(env_id), 3)
    check_env(env, skip_render_check=True)
    assert data_equivalence(observations(env), observations(gymnasium.make(env.spec)), exact=True)


def test_noise_and_a_clock_extend_a_vector():
    plain = np.array(observations(gymnasium.make("MountainCar-v0"), 150))
    seen = np.array(observations(AddClock(AddNoise(gymnasium.make("MountainCar-v0"))), 150))
    assert np.array_equal(seen[:, :2], plain)
    assert (seen[:, 2:18].mean(), seen[:, 2:18].std(axis=0).mean()) == pytest.approx((0, 1), abs=0.1)
    assert seen[:, 18].tolist() == list(range(151))
    assert np.diff(seen[:, 19]).std() == pytest.approx(0.1, rel=0.2)
    assert seen[0, 19] != seen[0, 2]


def test_a_picture_becomes_a_dict_and_keeps_its_own_draws():
    env = AddNoise(gymnasium.make("voql/CameraReach-v0"), size=3)
    plain, seen = observations(gymnasium.make("voql/CameraReach-v0"), 2), observations(env, 2)
    assert np.array_equal([each["observation"] for each in seen], plain)
    assert seen[0] in env.observation_space and seen[0]["noise"].shape == (3,)


def test_sensor_noise_is_a_share_of_each_range_and_spares_pictures():
    plain = np.array(observations(gymnasium.make("MountainCar-v0"), 190))
    seen = np.array(observations(SensorNoise(gymnasium.make("MountainCar-v0")), 190))
    assert (seen - plain).std(axis=0) == pytest.approx([0.018, 0.0014], rel=0.2)
    camera = gymnasium.make("voql/CameraReach-v0", position=True)
    clean, noisy = camera.reset(seed=0)[0], SensorNoise(camera).reset(seed=0)[0]
    assert np.array_equal(clean["image"], noisy["image"])
    assert 0 < np.abs(clean["position"] - noisy["position"]).max() < 0.05


@pytest.mark.parametrize(
    ("wrap", "env_id", "cause"),
    [
        (AddNoise, "FrozenLake-v1", "a Box or a Dict"),
        (SensorNoise, "voql/CameraReach-v0", "real numbers"),
        (lambda env: AddClock(AddClock(env)), "voql/Arm-v0", "without 'clock'"),
        (lambda env: AddNoise(env, 0), "voql/Arm-v0", "size must be"),
    ],
)
def test_what_cannot_be_cluttered_is_refused(wrap, env_id, cause):
    with pytest.raises(ValueError, match=cause):
        wrap(gymnasium.make(env_id))
