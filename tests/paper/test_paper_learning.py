"""The presets learn with their default radii."""

import numpy as np
import pytest
from paper.harness import make_agent

from voql_envs.linear_mdp import LinearMDP
from voql_envs.river_swim import RiverSwim
from voql_torch import Config


def late_share(env, config, episodes):
    """The exact return of the last 20 policies, from a random policy's (0) to the optimal one's (1)."""
    model, regrets = env.model, []

    def note(agent, episode):
        if episode.index >= episodes - 20:
            regrets.append(episode.regret)

    make_agent(env, config).learn(episodes * model.horizon, callback=note)
    random = model.policy_return(np.full(model.optimal_q().shape, 1 / model.actions))
    return 1 - np.mean(regrets) / (model.optimal_return() - random)


def test_the_paper_preset_learns_river_swim():
    assert late_share(RiverSwim(), Config.paper(), 160) > 0.6


def test_lsvi_ucb_learns_a_short_river_swim():
    assert late_share(RiverSwim(states=4, horizon=8), Config.lsvi_ucb(), 120) > 0.6


@pytest.mark.parametrize(
    "config",
    [
        Config.paper(),
        Config.paper(bonus="ensemble"),
        Config.paper(bonus="subsampling"),
        Config.lsvi_ucb(),
        Config.f_lsvi(),
    ],
    ids=["paper", "paper-ensemble", "paper-subsampling", "lsvi_ucb", "f_lsvi"],
)
def test_each_preset_learns_the_linear_mdp(config):
    assert late_share(LinearMDP(), config, 60) > 0.75


def test_the_unscaled_constants_play_at_random():
    assert late_share(LinearMDP(), Config.paper(scale=1.0), 30) == pytest.approx(0, abs=1e-9)
