"""Files of every released format still open, whole. Never regenerate the fixtures: add a migration."""

import json
import lzma
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from fixtures.format_tasks import TASKS, played
from toy_tasks import fingerprint

from voql_torch import VOQL, legacy
from voql_torch.cli import main

FORMATS = Path(__file__).parent / "fixtures/formats"
TRAINED = sorted(FORMATS.glob("*/*.xz"))


def label(path):
    return f"{path.parent.name}-{path.stem}"


def opened(path, folder):
    """A trained agent, its environment, and the episodes that it played when it was written."""
    if path.stem in ("grid", "mission"):
        pytest.importorskip("minigrid")
    (plain := folder / "old.safetensors").write_bytes(lzma.decompress(path.read_bytes()))
    episodes = json.loads(path.with_suffix(".json").read_text())["episodes"]
    return VOQL.load(plain, TASKS[path.stem]()), TASKS[path.stem](), episodes


def assert_plays(agent, env, episodes):
    for seed, episode in enumerate(episodes):
        np.testing.assert_allclose(played(agent, env, seed)["actions"], episode["actions"], atol=1e-6)


@pytest.mark.parametrize("path", TRAINED, ids=label)
def test_a_trained_agent_plays_its_episodes_also_after_it_is_saved_again(path, tmp_path):
    agent, env, episodes = opened(path, tmp_path)
    assert_plays(agent, env, episodes)
    agent.save(tmp_path / "again.safetensors")
    assert_plays(VOQL.load(tmp_path / "again.safetensors", TASKS[path.stem]()), env, episodes)


@pytest.mark.parametrize("path", sorted(FORMATS.glob("*/*.safetensors")), ids=label)
def test_a_checkpoint_gives_its_values_and_learns_on(path):
    expected, agent = json.loads(path.with_suffix(".json").read_text()), VOQL.load(path)
    rows = agent.encode(agent.env.reset(seed=0)[0])
    values = agent.policy(rows, torch.tensor([0])).detach()[0]
    np.testing.assert_allclose(values, expected["values"], rtol=1e-3, atol=1e-4)
    assert agent.num_timesteps == expected["steps"]
    assert len(agent.learner.store.steps) == expected.get("stored", expected["steps"])
    assert agent.learner.store.steps["reward"].sum() == pytest.approx(expected["reward"])
    assert agent.learn(30).num_timesteps >= expected["steps"] + 30


@pytest.mark.parametrize("path", [FORMATS / "1/grid.xz", FORMATS / "3/reach.xz"], ids=label)
def test_an_old_agent_gives_its_uncertainty_and_is_saved_without_its_replay(path, tmp_path):
    agent, env, episodes = opened(path, tmp_path)
    observation, before = env.reset(seed=0)[0], fingerprint(agent)
    found = agent.uncertainty(observation)
    assert -np.inf < found.low <= found.value <= found.high < np.inf and found.low < found.high
    assert found.novelty < 1 and fingerprint(agent) == before
    agent.save(tmp_path / "small.safetensors", replay=False)
    loaded = VOQL.load(tmp_path / "small.safetensors", TASKS[path.stem]())
    assert loaded.uncertainty(observation) == found
    assert_plays(loaded, env, episodes[:1])


@pytest.mark.parametrize("folder", sorted(FORMATS.glob("*/run")), ids=lambda folder: folder.parent.name)
def test_a_run_folder_evaluates_and_resumes(folder, tmp_path, capsys):
    run = shutil.copytree(folder, tmp_path / "run")
    before = VOQL.load(run / "checkpoint.safetensors").num_timesteps
    assert main(["evaluate", str(run), "--episodes", "2", "--json"]) == 0
    assert main(["resume", str(run), "--steps", "30", "--quiet"]) == 0
    assert VOQL.load(run / "checkpoint.safetensors").num_timesteps >= before + 30


def test_the_frozen_networks_import_nothing_of_the_live_one():
    for path in Path(legacy.__file__).parent.glob("*.py"):
        if path.name != "migration.py":
            imported = re.findall(
                r"voql_torch\.((?:features|deep|agent)\S*)", path.read_text(encoding="utf-8")
            )
            assert set(imported) <= {"features.base", "features.table"}, path.name
