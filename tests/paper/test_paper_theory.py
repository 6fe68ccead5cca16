"""The paper's lemmas on small MDPs, with radii that are valid and yet leave the bounds off their clips."""

from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from paper.harness import feature_array, make_agent, noisy_table, play, read_plan, small_linear

from voql_torch import Config
from voql_torch.core import eluder_dimension, paper_variance
from voql_torch.interface.constants import paper_constants

EPISODES = 300
ROUNDING = 1e-5


@pytest.fixture(scope="module", params=[(noisy_table, 0.016), (small_linear, 0.014)], ids=["table", "linear"])
def run(request):
    """`plans[t]` is that of episode t + 1, and `pairs[t, h]` the state and action that it played."""
    make_env, scale = request.param
    env, config = make_env(), Config.paper(scale, log_class_size=0.0, log_bonus_class_size=0.0)
    agent, plans, pairs = make_agent(env, config), [], []
    for t in range(EPISODES):
        plans.append(read_plan(agent))
        pairs.append([(x, a) for _, x, a, _, _ in play(agent, seed=t)])
    return SimpleNamespace(
        model=env.model,
        phi=feature_array(env),
        plans=plans,
        pairs=np.array(pairs),
        sigmas=agent.learner.store.steps["sigma"].reshape(EPISODES, -1),
        constants=paper_constants(config, agent.task.problem),
    )


def of_next_level(operator, q):
    """A model's `backup` or `variance` of max_a q at the next level: (H, S, A) -> (H, S, A)."""
    values = [*q.max(2)[1:], np.zeros(q.shape[1])]
    return np.stack([operator(h, v) for h, v in enumerate(values)])


def played(run, h):
    """The features of level h's samples, (T, d)."""
    return run.phi[h, run.pairs[:, h, 0], run.pairs[:, h, 1]]


def test_the_radii_are_valid_and_not_idle(run):
    """The good event: each fit is within its bonus of the true backup of its target."""
    used = [
        (abs(plan.fit[j] - of_next_level(run.model.backup, plan.f[j])) / bonus).max()
        for plan in run.plans
        for j, bonus in ((1, plan.b1), (2, plan.b2), (-2, plan.b2))
    ]
    assert 0.2 < max(used) < 1


def test_values_are_ordered_with_f_2_from_any_earlier_episode(run):
    f = {j: np.stack([plan.f[j] for plan in run.plans]) for j in (1, 2, -2)}
    q = run.model.optimal_q()
    assert (f[-2] <= q + ROUNDING).all()
    assert (q <= f[1] + ROUNDING).all()
    assert (f[1] <= np.minimum.accumulate(f[2]) + ROUNDING).all()

    # The bounds are not just 0, 1 and 2. f_2 is below 1 somewhere, so it does constrain f_1.
    assert (f[-2][-1].max((1, 2)) > 0.05).all()
    assert (f[1][-1].min((1, 2)) < 0.9).all()
    assert (f[2][-1, 1:].min((1, 2)) < 1.7).all()
    assert (f[2][EPISODES // 2] < 0.9).any()


def test_the_variance_estimate_is_an_upper_bound(run):
    for t, plan in enumerate(run.plans, 1):
        parts = map(torch.from_numpy, (plan.g, plan.fit[-2], plan.width))
        estimate = paper_variance(*parts, run.constants, t).numpy()
        assert (estimate >= of_next_level(run.model.variance, plan.f[1])).all()
    assert (estimate.min((1, 2)) < 1).all()

    true = of_next_level(run.model.variance, run.model.optimal_q())
    assert true.max() > 1e-4
    assert (run.sigmas**2 >= true[np.arange(3), run.pairs[..., 0], run.pairs[..., 1]]).all()
    assert (run.sigmas[-20:].min(0) < 1).all()


@pytest.mark.parametrize("t", [3, 40, EPISODES - 1])
def test_the_bonus_covers_the_version_space_and_little_more(run, t):
    """Definition 3, over differences δ of two weight vectors of norm at most B = 1."""
    c, rng = run.constants, np.random.default_rng(t)
    beta, lam = c.scale * c.beta_1(t + 1), c.scale**2 * c.lam
    for h, phi in enumerate(run.phi):
        rows, queries = played(run, h)[:t] / run.sigmas[:t, h, None], phi.reshape(-1, phi.shape[-1])
        bonus = run.plans[t].b1[h].ravel()

        # Random directions, and for each query the most telling ones under a range of ridges.
        identity = np.eye(rows.shape[1])
        aimed = [queries @ np.linalg.inv(rows.T @ rows + r * identity) for r in np.geomspace(lam / 4, 1, 9)]
        deltas = np.concatenate([rng.normal(size=(500, len(identity))), *aimed])
        deltas *= 2 / np.linalg.norm(deltas, axis=1, keepdims=True)
        on_data, at_queries = np.linalg.norm(deltas @ rows.T, axis=1), abs(deltas @ queries.T)

        in_version_space = at_queries * (beta / np.maximum(on_data, beta))[:, None]
        assert (bonus >= in_version_space.max(0) * (1 - ROUNDING)).all()
        width = (at_queries / np.sqrt(on_data**2 + lam)[:, None]).max(0)
        assert bonus == pytest.approx(width * np.sqrt(beta**2 + lam), rel=1e-4)  # So C = 1 and ε_b = 0.


def test_the_oracle_is_consistent(run):
    for earlier, later in pairwise(run.plans):
        assert (later.b1 <= earlier.b1 * (1 + ROUNDING)).all()
        assert (later.b2 <= earlier.b2 * (1 + ROUNDING)).all()
    assert np.median(run.plans[-1].b1 / run.plans[20].b1) < 0.5


def test_the_eluder_dimension_of_a_run_is_within_the_linear_bound(run):
    d = run.phi.shape[-1]
    for h in range(3):
        sigmas = run.sigmas[:, h]
        curve = eluder_dimension(torch.tensor(played(run, h)), torch.tensor(sigmas), run.constants.ridge)
        widths = np.array([p.weighted_width[h, *z] for p, z in zip(run.plans, run.pairs[:, h], strict=True)])
        assert curve.numpy() == pytest.approx(np.minimum(1, (widths / sigmas) ** 2).cumsum(), rel=1e-4)
        assert d <= curve[-1] <= run.constants.eluder_bound(d) < EPISODES
