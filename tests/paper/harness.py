"""Small MDPs, and an agent's current plan read at every state of one."""

from types import SimpleNamespace

import numpy as np
import torch

from voql_envs.linear_mdp import LinearMDP
from voql_envs.model import Model
from voql_envs.model_env import ModelEnv
from voql_torch import VOQL, LinearFeatures
from voql_torch.core import Head


def noisy_table():
    """H = 3, with 3 states and 2 actions. The last step pays 0.6 or nothing, so variances are large."""
    rng, shape = np.random.default_rng(1), (3, 3, 2, 3)
    rewards = np.zeros(shape)
    rewards[:2], rewards[2, :, :, 0] = rng.uniform(0, 0.05, (2, *shape[1:])), 0.6
    successors = np.broadcast_to(np.arange(3), shape)
    probabilities = rng.dirichlet(np.ones(3), shape[:3])
    return ModelEnv(
        Model(
            3, np.array([0.6, 0.3, 0.1]), successors, probabilities, rewards, 0 * rewards, np.zeros(3, bool)
        )
    )


def small_linear():
    return LinearMDP(states=5, actions=3, dimension=3, horizon=3)


def make_agent(env, config, seed=0, **parts):
    features = LinearFeatures(env.features, level_dependent=True) if isinstance(env, LinearMDP) else None
    return VOQL(env, config, seed=seed, features=features, **parts)


def feature_array(env):
    """(H, S, A, d), rounded to float32 as the agent's rows are. One-hot for a table."""
    shape = env.horizon, env.model.states, env.model.actions
    if not isinstance(env, LinearMDP):
        return np.tile(np.eye(shape[1] * shape[2]), (shape[0], 1)).reshape(*shape, -1)
    rows = [env.features(x, a, h) for h, x, a in np.ndindex(shape)]
    return np.float32(rows).astype(float).reshape(*shape, -1)


def read_plan(agent):
    """Every function of the current plan, (H, S, A) each. `f` and `fit` are indexed by the paper's j."""
    plan, model, levels = agent.learner.planner.q, agent.env.model, []
    for h in range(model.horizon):
        reading = plan.read(agent.encode(np.arange(model.states), h), plan.group_of(h))
        fit, values = plan.estimate(reading, h)
        levels.append((fit, plan.bounds.clip(values), reading.widths))
    fit, f, widths = (torch.stack(x).transpose(1, 2).double().numpy() for x in zip(*levels, strict=True))
    heads = {1: Head.OPTIMISTIC, 2: Head.OVER_OPTIMISTIC, -2: Head.OVER_PESSIMISTIC}
    return SimpleNamespace(
        f={j: f[:, head] for j, head in heads.items()},
        fit={j: fit[:, head] for j, head in heads.items()},
        g=fit[:, Head.SECOND_MOMENT],
        weighted_width=widths[:, 0],
        width=widths[:, 1],
        b1=plan.radii.optimistic * widths[:, 0],
        b2=plan.radii.outer * widths[:, 1],
    )


def play(agent, seed):
    """One episode through `act` and `observe`. Yields (h, x, a, r, x′) after each step."""
    x, info = agent.env.reset(seed=seed)
    for h in range(agent.env.horizon):
        a = agent.act(x, info)
        following, r, terminated, truncated, info = agent.env.step(a)
        agent.observe(r, following, terminated, truncated, info)
        yield h, x, int(a), r, following
        x = following
