import importlib.util
import os
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import TimeLimit
from toy_tasks import Counter, small

from voql_torch import VOQL, Config, VOQLError, evaluate
from voql_torch.environments.registry import make_env, recipe_of


def horizon(env):
    return VOQL(env, small()).task.findings.horizon


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (lambda: "FrozenLake-v1", 100),
        (lambda: gym.make("FrozenLake-v1", max_episode_steps=7), 7),
        (lambda: TimeLimit(gym.make("FrozenLake-v1"), 500), 100),
        (lambda: gym.wrappers.RecordEpisodeStatistics(TimeLimit(Counter(), 9)), 9),
        (lambda: make_env("voql/DeepSea-v0", size=6), 6),
        (lambda: gym.make_vec("FrozenLake-v1", 2, max_episode_steps=7), 7),
        (lambda: gym.make_vec("CartPole-v1", 2, "vector_entry_point", max_episode_steps=7), 7),
    ],
)
def test_the_horizon_is_found(make, expected):
    assert horizon(make()) == expected


def test_the_horizon_of_minigrid_and_babyai():
    pytest.importorskip("minigrid")
    assert horizon("minigrid:MiniGrid-DoorKey-5x5-v0") == 250
    env = make_env("BabyAI-GoToRedBallNoDists-v0")
    assert env.unwrapped.max_steps == 0
    assert horizon(env) == env.unwrapped.max_steps == 64


def test_dm_control_trains_for_its_whole_episode_with_no_display():
    pytest.importorskip("dm_control")
    script = """
import os, warnings
from voql_torch import VOQL, Config
warnings.simplefilter("error", UserWarning)
agent = VOQL("dm_control/cartpole-balance-v0", Config(trunk_steps=1), seed=0)
observation, info = agent.env.reset(seed=0)
agent.env.step(agent.act(observation, info))
assert agent.task.findings.horizon == 1000 and "MUJOCO_GL" not in os.environ
"""
    variables = {k: v for k, v in os.environ.items() if k not in ("DISPLAY", "WAYLAND_DISPLAY", "MUJOCO_GL")}
    subprocess.run([sys.executable, "-c", script], check=True, env=variables)


def test_the_ids_of_popgym_and_fetch_import_their_packages():
    for module, name, limit in [
        ("popgym", "popgym-RepeatFirstEasy-v0", 51),
        ("gymnasium_robotics", "FetchReach-v4", 50),
    ]:
        if importlib.util.find_spec(module):
            assert horizon(name) == limit


def test_a_pettingzoo_game_is_refused_as_one():
    pettingzoo = pytest.importorskip("pettingzoo")

    class Game(pettingzoo.ParallelEnv):
        possible_agents = ("first", "second")

    with pytest.raises(VOQLError, match="PettingZoo game for several agents"):
        VOQL(Game())


def test_a_limit_that_varies_is_the_largest_seen():
    class Varying(Counter):
        max_steps, fixed_max_steps = 0, False

        def reset(self, *, seed=None, options=None):
            result = super().reset(seed=seed)
            self.max_steps = int(self.np_random.choice([5, 30]))
            return result

    env = Varying()
    assert horizon(env) == 30
    env.max_steps = 5
    assert horizon(env) == 30


@pytest.mark.parametrize("env", ["Blackjack-v1", Counter(length=None)])
def test_without_a_limit_the_default_is_announced_and_everything_ends(env):
    with pytest.warns(UserWarning, match=r"no time limit.* 200 steps") as caught:
        agent = VOQL(env, seed=0)
    assert caught[0].filename == __file__
    endless = not isinstance(env, str)
    assert agent.learn(201 if endless else 20).num_timesteps <= 400
    assert (evaluate(agent, env, 1).lengths == [200]) == endless


def test_a_declared_limit_that_is_not_kept_is_announced():
    env = Counter(length=None)
    env.horizon = 2
    with pytest.warns(UserWarning, match=r"cut at 200 steps.*set horizon"):
        VOQL(env, seed=0).learn(201)


def test_evaluation_keeps_to_its_own_environments_limit_unless_a_horizon_was_set():
    for config, length in [(Config(), 9), (Config(horizon=3), 3)]:
        agent = VOQL(TimeLimit(Counter(None), 5), config)
        assert evaluate(agent, TimeLimit(Counter(None), 9), 1).lengths == [length]


def test_a_huge_time_limit_is_refused():
    with pytest.raises(VOQLError, match=r"limit of 1,000,000.*horizon"):
        VOQL(TimeLimit(Counter(), 10**9))


@pytest.mark.parametrize(
    ("name", "advice"),
    [
        ("FrozenLake-v0", "'FrozenLake-v1'"),
        ("MountainCra-v0", "'MountainCar-v0'"),
        ("DeepSea-v0", "'voql/DeepSea-v0'"),
        ("no_such_package:Thing-v0", "PYTHONPATH"),
        ("MiniGrid-Empty-5x5-v0", "pip install minigrid"),
        ("dm_control/absent-task-v0", r"voql-torch\[control\]"),
        ("popgym-Absent-v0", "pip install popgym"),
    ],
)
def test_a_wrong_id_gets_one_line(name, advice, monkeypatch):
    for module in ("minigrid", "dm_control", "popgym"):
        monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(VOQLError, match=f"^.*{advice}.*$"):
        VOQL(name)


def test_a_recipe_rebuilds_the_environment_or_is_none(monkeypatch):
    env = gym.make("FrozenLake-v1", map_name="8x8", is_slippery=np.False_, max_episode_steps=-1)
    recipe = recipe_of(env)
    assert recipe["kwargs"] == {"map_name": "8x8", "is_slippery": False, "max_episode_steps": -1}
    assert make_env(recipe["id"], **recipe["kwargs"]).spec == env.spec
    assert recipe_of(gym.wrappers.ClipReward(env, 0, 1)) is None

    spec = gym.envs.registration.EnvSpec("Odd-v0", lambda kind: Counter(), kwargs={"kind": int})
    monkeypatch.setitem(gym.registry, spec.id, spec)
    assert recipe_of(gym.make("Odd-v0")) == {"id": "Odd-v0", "kwargs": {"max_episode_steps": None}}
    assert recipe_of(gym.make("Odd-v0", kind={1: 2})) is None


def test_an_ids_module_is_found_in_the_current_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.path", [entry for entry in sys.path if entry])
    monkeypatch.setattr("gymnasium.envs.registration.registry", dict(gym.registry))
    (tmp_path / "my_own_lake.py").write_text(
        "import gymnasium\n"
        "gymnasium.register('OwnLake-v0', 'gymnasium.envs.toy_text:FrozenLakeEnv', max_episode_steps=7)\n"
    )
    assert VOQL("my_own_lake:OwnLake-v0").task.problem.horizon == 7
