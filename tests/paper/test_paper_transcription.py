"""The presets against the pseudocode, episode by episode."""

from collections import Counter
from math import log, sqrt

import pytest
from numpy.testing import assert_allclose
from paper.harness import feature_array, make_agent, noisy_table, play, read_plan, small_linear
from paper.reference import Algorithm1, Parameters, lsvi_ucb

from voql_envs.linear_mdp import LinearMDP
from voql_envs.model_env import ModelEnv
from voql_torch import Config

CLIPS = {"f_1 at 1", "f_1 below 1", "f_2 at 2", "f_2 below 2", "f_-2 at 0", "f_-2 above 0"}
SWITCH = {"no switch", "switch at the start", "switch holds", "switch changes the action"}
SIZES = {"log_class_size": 3.0, "log_bonus_class_size": 8.0, "delta": 1e-3}

# Each run's settings, and what it must exercise.
RUNS = {
    "default": ({}, CLIPS | {"sigma", "no switch"}),
    "switching": ({"scale": 1e-3, "switch_threshold": 4e-3}, CLIPS | SWITCH | {"sigma", "width"}),
    "misspecified": (
        SIZES | {"scale": 2e-3, "epsilon": 0.01, "lam": 2.0, "value_bound": 1.5, "episodes": 50},
        CLIPS | {"sigma"},
    ),
    "moment of f_2": ({"second_moment": "over_optimistic", "epsilon": 0.002}, CLIPS | {"sigma"}),
    "short": ({"scale": 1e-4, "episodes": 5}, CLIPS | {"sigma", "alpha"}),
    "wide": (SIZES | {"scale": 0.057}, {"gap", "width"}),
}


def transcription(env, config):
    phi = feature_array(env)
    (H, _, _, d), T, L = phi.shape, config.episodes, config.value_bound
    cover = 1 / (8 * H * T)
    log_n = d * log(1 + L / cover)
    log_nb = (d**2 if isinstance(env, LinearMDP) else d) * log(1 + sqrt(d) * log_n / cover**2)
    parameters = Parameters(
        d=d,
        H=H,
        T=T,
        log_n=config.log_class_size or log_n,
        log_nb=config.log_bonus_class_size or log_nb,
        delta=config.delta or 1 / (T + H**2 + 12),
        scale=config.scale,
        eps=config.epsilon,
        lam=config.lam,
        L=L,
        C=config.switch_threshold,
    )
    return Algorithm1(phi, parameters, {"optimistic": 1, "over_optimistic": 2}[config.second_moment])


def compare_plans(found, paper):
    """Returns the sides of the clips that the plan has."""
    f = {j: values[:-1] for j, values in paper.f.items()}
    for j in f:
        assert_allclose(found.f[j], f[j], atol=2e-5, err_msg=f"f_{j} in episode {paper.t}")
    assert_allclose(found.g, paper.g, atol=2e-5, rtol=1e-5)
    assert_allclose(found.width, paper.D, rtol=1e-4)
    assert_allclose(found.weighted_width, paper.weighted_D, rtol=1e-4)
    sides = {
        "f_1 at 1": f[1] == 1,
        "f_1 below 1": f[1] < 1,
        "f_2 at 2": f[2] == 2,
        "f_2 below 2": f[2] < 2,
        "f_-2 at 0": f[-2] == 0,
        "f_-2 above 0": f[-2] > 0,
    }
    return [name for name, where in sides.items() if where.any()]


def compare_runs(env, config, episodes):
    """Returns the names of what the run exercised."""
    agent, paper, seen = make_agent(env, config), transcription(env, config), Counter()
    learner = agent.learner
    for t in range(1, episodes + 1):
        paper.plan(t)
        seen.update(compare_plans(read_plan(agent), paper))
        switches = learner.tally.switches
        for h, x, a, r, following in play(agent, seed=t):
            before, scores, f_1 = paper.switched, paper.scores(h, x), paper.f[1][h, x]
            assert scores[a] >= scores.max() - 2e-5
            assert learner.tally.switches - switches == paper.switched
            seen["switch later" if h else "switch at the start"] += paper.switched and not before
            seen["switch holds"] += before and f_1.max() >= scores.max() - paper.p.u(t)
            seen["switch changes the action"] += f_1[a] < f_1.max() - 1e-3

            terms = paper.record(h, x, a, r, following)
            assert learner.store.steps["sigma"][-1] == pytest.approx(max(terms.values()), rel=1e-4)
            seen[max(terms, key=terms.get)] += 1
        seen["no switch"] += not paper.switched
    return set(+seen)


@pytest.mark.parametrize("make_env", [noisy_table, small_linear])
@pytest.mark.parametrize("run", RUNS)
def test_the_paper_preset_is_algorithm_1(make_env, run):
    settings, required = RUNS[run]
    episodes = 80 if "gap" in required else 40  # The gap term leads only once the width is small.
    assert required <= compare_runs(make_env(), Config.paper(**settings), episodes)


def test_an_episode_switches_midway_at_a_rare_state():
    env = ModelEnv(LinearMDP(states=8, actions=2, dimension=3, horizon=3).model)
    assert "switch later" in compare_runs(env, Config.paper(1e-4, switch_threshold=5e-3), 60)


@pytest.mark.parametrize("make_env", [noisy_table, small_linear])
def test_the_lsvi_ucb_preset_is_lsvi_ucb(make_env):
    env = make_env()
    agent, phi, samples = make_agent(env, Config.lsvi_ucb(radius=0.2)), feature_array(env), [[], [], []]
    for t in range(30):
        q = lsvi_ucb(phi, samples, beta=0.2, lam=0.04)
        assert_allclose(read_plan(agent).f[1], q, atol=2e-5)
        for h, x, a, r, following in play(agent, seed=t):
            assert q[h, x, a] >= q[h, x].max() - 2e-5
            samples[h].append((x, a, r, following))
    assert (q < 1).mean() > 0.5
    assert agent.learner.tally.switches == 0


def test_logged_episodes_get_the_sigma_bar_of_played_ones():
    player, reader = (make_agent(noisy_table(), Config.paper()) for _ in range(2))
    for t in range(10):
        _, states, actions, rewards, following = zip(*play(player, seed=t), strict=True)
        reader.add_episode([*states, following[-1]], actions, rewards, terminated=False)
    assert_allclose(reader.learner.store.steps["sigma"], player.learner.store.steps["sigma"])
