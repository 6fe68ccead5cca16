"""The command, what the file says of itself, and what is refused."""

import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from fixtures.command import QUICK, voql
from gymnasium import spaces
from toy_tasks import Sampler, Walk, small, walk_phi

from voql_torch import VOQL, Config, LinearFeatures, VOQLError

runtime = pytest.importorskip("onnxruntime")


def test_the_command_exports_a_run_or_a_checkpoint(tmp_path, capsys):
    assert voql("train", "FrozenLake-v1", "--steps", 50, "--out", tmp_path, *QUICK) == 0
    checkpoint = tmp_path / "checkpoint.safetensors"
    assert voql("export", tmp_path) == voql("export", checkpoint) == 0
    assert "input   observation  int64    (batch)" in capsys.readouterr().out
    assert (tmp_path / "policy.onnx").read_bytes() == (tmp_path / "checkpoint.onnx").read_bytes()
    assert voql("export", tmp_path, "--out", tmp_path / "new" / "masked.onnx", "--masks", "yes") == 0
    assert "action_mask  bool     (batch, 4)" in capsys.readouterr().out
    assert voql("export", tmp_path, "--out", checkpoint) == voql("export", tmp_path / "nowhere") == 2

    session = runtime.InferenceSession(tmp_path / "policy.onnx")
    size, said = session.get_inputs()[-1].shape[1], session.get_modelmeta().custom_metadata_map
    assert said["initial_state"] == f"zeros, float64, (batch, {size})"
    assert (said["observation_space"], said["horizon"]) == ("Discrete(16, start=0)", "100")


def test_the_command_adds_the_uncertainty_on_request(tmp_path, capsys):
    agent = VOQL("voql/RiverSwim-v0", seed=0).learn(200)
    agent.save(tmp_path / "agent.safetensors")
    assert voql("export", tmp_path / "agent.safetensors") == 0
    assert "novelty" not in capsys.readouterr().out
    assert voql("export", tmp_path / "agent.safetensors", "--uncertainty") == 0
    assert "output  novelty" in capsys.readouterr().out

    session = runtime.InferenceSession(tmp_path / "agent.onnx")
    observations, names = np.arange(agent.env.observation_space.n), ["value", "low", "high", "novelty"]
    state = np.zeros((len(observations), session.get_inputs()[-1].shape[1]))
    found = session.run(names, {"observation": observations, "state": state})
    expected = agent.uncertainty(observations)
    assert np.ptp(expected.novelty) > 0
    np.testing.assert_allclose(found, [getattr(expected, name) for name in names], rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(("real", "observation"), [(False, [5]), (False, [-1]), (True, [[np.nan]])])
def test_the_file_refuses_an_observation_that_predict_would(real, observation, tmp_path):
    VOQL(Walk(real), Config(function_class="table"), seed=0).export(tmp_path / "policy.onnx")
    session = runtime.InferenceSession(tmp_path / "policy.onnx")
    state = np.zeros((1, session.get_inputs()[-1].shape[1]))
    with pytest.raises(Exception, match="observation is not finite, or is outside its space"):
        session.run(None, {"observation": np.array(observation), "state": state})


class Branching(torch.nn.Module):
    def forward(self, inputs):
        return inputs if inputs.sum() > 0 else -inputs


TEXT = spaces.Dict(place=spaces.Discrete(2), words=spaces.Text(5))
TWINS = spaces.Dict({"a.b": spaces.Discrete(2), "a": spaces.Dict(b=spaces.Discrete(2))})
REFUSED = {
    "LinearFeatures": lambda: VOQL(Walk(), features=LinearFeatures(walk_phi)),
    "OneOf": lambda: VOQL(Sampler(None, spaces.OneOf([spaces.Discrete(2), spaces.Discrete(3)]))),
    "observation.words is text": lambda: VOQL(Sampler(TEXT), small(), seed=0).learn(8),
    "both be exported as 'observation.a.b'": lambda: VOQL(Sampler(TWINS)),
    "format 1": lambda: VOQL.load(Path(__file__).parents[1] / "fixtures/formats/1/table.safetensors"),
    "a trunk or an encoder of your own": lambda: VOQL(Walk(real=True), small(), trunk=Branching()),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_a_refusal_names_its_cause_and_keeps_the_old_file(cause, tmp_path):
    (path := tmp_path / "policy.onnx").write_text("old")
    with pytest.raises(VOQLError, match=cause):
        REFUSED[cause]().export(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_real_actions_take_no_mask(tmp_path):
    with pytest.raises(VOQLError, match="take no mask"):
        VOQL(Sampler(None, spaces.Box(0, 1, (1,))), small()).export(tmp_path / "policy.onnx", masks=True)


@pytest.mark.parametrize("package", ["onnx", "onnxscript"])
def test_a_missing_package_names_the_extra(package, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(VOQLError, match=rf"needs {package}: .*voql-torch\[onnx\]"):
        VOQL(Walk()).export(tmp_path / "policy.onnx")
