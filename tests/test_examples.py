import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
from torch import nn

from voql_torch import evaluate

FOLDER = Path(__file__).parents[1] / "examples"
CHECKS = {
    "custom_oracle": lambda made: made["result"].mean > 0.9,
    "custom_trunk": lambda made: made["result"] == evaluate(made["agent"], "CartPole-v1", episodes=2),
    "dqn_plain": lambda made: max(made["train"](size=12, episodes=250)) <= 0,
    "dqn_voql": lambda made: max(made["train"](size=12, episodes=250)) > 0.9,
    "frozen_encoder": lambda made: made["result"].mean > 0.8,
    "intrinsic_reward": lambda made: made["last_return"] > 0.9,
    "optimisation": lambda made: made["result"].mean >= -22,
    "own_loop": lambda made: made["result"].mean == 1,
    "sb3_evaluate_policy": lambda made: made["mean"] > 0.9,
    "sb3_ppo_bonus": lambda made: made["plain"] < 0.1 and made["with_bonus"] > 0.9,
    "warm_start": lambda made: made["result"].mean == 1,
}


class Thumbnail(nn.Module):
    """Stands in for a pretrained model, since the tests download nothing."""

    @classmethod
    def from_pretrained(cls, name):
        return cls()

    def forward(self, pictures):
        return SimpleNamespace(pooler_output=nn.functional.adaptive_avg_pool2d(pictures, 7).flatten(1))


@pytest.mark.parametrize("name", sorted(path.stem for path in FOLDER.glob("*.py")))
def test_an_example_does_what_it_says(name, tmp_path, monkeypatch):
    if name.startswith("sb3"):
        pytest.importorskip("stable_baselines3")
    if name == "frozen_encoder":
        pytest.importorskip("minigrid")
        monkeypatch.setitem(sys.modules, "transformers", SimpleNamespace(AutoModel=Thumbnail))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", [name])
    # The DQNs take long at their own size, so their function is called at a smaller one.
    run_name = name if name.startswith("dqn") else "__main__"
    assert CHECKS[name](runpy.run_path(str(FOLDER / f"{name}.py"), run_name=run_name))
