"""The process around the agent: torch's modes, pickles, copies and other runs' logs."""

import copy
import pickle
import shutil
from contextlib import contextmanager
from pathlib import Path

import gymnasium as gym
import pytest
import torch
from toy_tasks import Counter, Walk, fingerprint, own_loop, small

from voql_torch import VOQL, Config
from voql_torch.logs.events import event_files, read_scalars
from voql_torch.measures import regret


@contextmanager
def float64():
    torch.set_default_dtype(torch.float64)
    try:
        yield
        assert torch.get_default_dtype() == torch.float64
    finally:
        torch.set_default_dtype(torch.float32)


def every_route(path):
    agent = VOQL(Walk(real=True), small(), seed=0).learn(20)
    agent.save(path)
    agent = VOQL.load(path, Walk(real=True))
    own_loop(agent, Walk(real=True), 12)
    agent.add_episode([[0.0], [1.0]], [1], [0.0], False)
    policy, actions = agent.policy, agent.predict([[0.5], [2.5]])[0].tolist()
    return fingerprint(agent), actions, policy, agent.encode([0.5])


@pytest.mark.parametrize(
    "mode", [torch.inference_mode, torch.no_grad, lambda: torch.autocast("cpu"), float64]
)
def test_the_callers_torch_mode_changes_nothing(mode, tmp_path):
    with mode():
        *found, policy, rows = every_route(tmp_path / "a")
    assert found == list(every_route(tmp_path / "b")[:2])
    policy(rows.requires_grad_(), torch.tensor([0])).sum().backward()


@pytest.mark.parametrize("mode", [torch.inference_mode, lambda: torch.autocast("cpu"), float64])
def test_the_callers_torch_mode_does_not_reach_the_first_plan_on_an_old_checkpoint(mode):
    path = Path(__file__).parents[1] / "fixtures/formats/1/neural.safetensors"
    with mode():
        agent = VOQL.load(path).learn(10)
    assert fingerprint(agent) == fingerprint(VOQL.load(path).learn(10))


def test_callbacks_run_in_the_callers_mode():
    seen = set()
    with torch.no_grad():
        VOQL(Walk(), seed=0).learn(20, callback=lambda *_: seen.add(torch.is_grad_enabled()))
    assert seen == {False}


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda agent: pickle.loads(pickle.dumps(agent))])
def test_a_duplicate_learns_alike_and_leaves_the_log_to_the_original(duplicate, tmp_path):
    agent = VOQL(Walk(real=True), small(), seed=0, tensorboard_log=tmp_path).learn(20)
    logged = read_scalars(tmp_path)
    twin = duplicate(agent).learn(20)
    assert read_scalars(tmp_path) == logged
    assert fingerprint(twin) == fingerprint(agent.learn(20))


def test_tuple_arguments_survive_a_checkpoint(tmp_path, monkeypatch):
    spec = gym.envs.registration.EnvSpec("Odd-v0", lambda places: Counter(), max_episode_steps=3)
    monkeypatch.setitem(gym.registry, spec.id, spec)
    places = {"a": (1, [2, (3,)]), "b": [()]}
    VOQL(gym.make("Odd-v0", places=places)).save(tmp_path / "a")
    assert VOQL.load(tmp_path / "a").env.spec.kwargs == {"places": places}


def river(states=3, **options):
    return VOQL(gym.make("voql/RiverSwim-v0", states=states, horizon=5), seed=0, **options)


@pytest.mark.parametrize("other", ["arguments", "episodes"])
def test_a_loaded_agent_does_not_take_over_a_log_with_its_seed_and_settings(other, tmp_path):
    log = tmp_path / "log"
    first = river(4 if other == "arguments" else 3, tensorboard_log=log)
    if other == "episodes":
        first.act(0)
        first.observe(0.25, 0, False, True)
    first.learn(40)
    river().learn(15).save(tmp_path / "a")
    before = [path.read_bytes() for path in event_files(log)]
    with pytest.warns(UserWarning, match="another run"):
        VOQL.load(tmp_path / "a", tensorboard_log=log).learn(10)
    assert [path.read_bytes() for path in event_files(log)] == before


@pytest.mark.filterwarnings("error:.*another run")
def test_a_format_1_checkpoint_continues_its_log_twice(tmp_path):
    run = shutil.copytree(Path(__file__).parents[1] / "fixtures/formats/1/run", tmp_path / "run")
    path, before = run / "checkpoint.safetensors", read_scalars(run)["rollout/ep_return"]
    for _ in range(2):
        agent = VOQL.load(path, tensorboard_log=run).learn(10)
        agent.save(path)
    after = read_scalars(run)["rollout/ep_return"]
    assert (after[: len(before)], after[-1][0]) == (before, agent.num_timesteps)


def test_a_loaded_agent_outlives_its_log(tmp_path):
    river(tensorboard_log=tmp_path / "log").learn(10).save(tmp_path / "a")
    agent = VOQL.load(tmp_path / "a", tensorboard_log=tmp_path / "log")
    shutil.rmtree(tmp_path / "log")
    with pytest.warns(UserWarning, match="logging stops") as caught:
        agent.learn(10).save(tmp_path / "a")
    assert (len(caught), VOQL.load(tmp_path / "a").num_timesteps) == (1, 20)


def test_exact_regret_can_be_turned_off_and_keeps_to_the_memory_limit(monkeypatch):
    def regrets(agent):
        found = set()
        agent.learn(10, callback=lambda _, episode: found.add(episode.regret))
        return found

    assert None not in regrets(river())
    assert regrets(river(exact_regret=False)) == {None}
    monkeypatch.setattr(regret, "MEMORY_SHARE", 1e-9)
    with pytest.warns(UserWarning, match="exact regret is left out"):
        assert regrets(river(config=Config(memory_limit_gb=1))) == {None}
