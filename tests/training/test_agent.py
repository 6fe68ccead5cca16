import random
import threading

import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Discrete
from torch import nn
from toy_tasks import SMALL, CountBonus, Counter, Sampler, Walk, fingerprint, small, walk_phi

from voql_torch import VOQL, Config, Evaluator, LinearFeatures, VOQLError, evaluate
from voql_torch.agent.footprint import estimate_bytes


def noisy_trunk():
    return nn.Sequential(nn.LazyLinear(8), nn.BatchNorm1d(8), nn.Dropout(0.3), nn.Tanh())


def global_state():
    generators = random.getstate(), np.random.get_state()[1:3], torch.get_rng_state()
    return fingerprint(generators), torch.get_num_threads(), threading.active_count(), torch.is_grad_enabled()


@pytest.mark.parametrize(
    ("real", "bonus", "trunk"),
    [(False, "subsampling", None), (True, "ensemble", None), (True, "elliptical", noisy_trunk)],
)
def test_nothing_else_in_the_process_changes_training_and_it_changes_nothing(real, bonus, trunk, tmp_path):
    module, config = trunk and trunk(), small(bonus=bonus)
    before = global_state()
    alone = VOQL(Walk(real), config, seed=1, trunk=module).learn(50)
    alone.save(tmp_path / "a")
    evaluate(VOQL.load(tmp_path / "a", Walk(real), trunk=module), Walk(real), 1)
    assert global_state() == before

    other = VOQL(Walk(real), small(), seed=2)

    def disturb(agent, _):
        torch.rand(1), np.random.rand(), random.random()
        with torch.inference_mode():
            agent.predict(agent.env.reset()[0], deterministic=False)
        agent.save(tmp_path / "b")
        other.learn(9)

    disturbed = VOQL(Walk(real), config, seed=1, trunk=module)
    with torch.no_grad():
        disturbed.learn(50, callback=[disturb, Evaluator(disturbed.env, every=10, episodes=1)])
    assert fingerprint(disturbed) == fingerprint(alone) != fingerprint(other)


@pytest.mark.parametrize("oracle", ["elliptical", "ensemble", "subsampling", "own"])
@pytest.mark.parametrize("function_class", ["table", "neural", "linear", "linear by level"])
def test_every_oracle_learns_with_every_function_class(oracle, function_class):
    settings = {} if oracle == "own" else {"bonus": oracle}
    parts = {"oracle": CountBonus()} if oracle == "own" else {}
    if function_class == "linear":
        parts["features"] = LinearFeatures(lambda x, a: np.eye(3)[a])
    elif function_class == "linear by level":
        parts["features"] = LinearFeatures(
            lambda x, a, level: np.eye(3)[a] / (1 + level), level_dependent=True
        )
    else:
        settings["function_class"] = function_class
    agent = VOQL(Sampler(Discrete(1), Discrete(3), 1), small(**settings), seed=0, **parts)
    for _ in range(15):
        agent.observe(float(agent.act(0) == 2), 0, True, False)
    assert agent.predict(0)[0] == 2


def test_a_trunk_is_trained_as_a_copy_and_deployed_without_its_noise():
    trunk = nn.Sequential(nn.Linear(1, 8), nn.BatchNorm1d(8), nn.Dropout(0.3))
    before = fingerprint(trunk.state_dict())
    agent = VOQL(Walk(real=True), small(), seed=0, trunk=trunk).learn(40)
    assert fingerprint(trunk.state_dict()) == before
    (linear,) = (module for module in agent.policy.modules() if isinstance(module, nn.Linear))
    assert not torch.equal(linear.weight, trunk[0].weight)
    rows, levels = agent.encode(np.array([[0.1], [2.0], [3.2]])), torch.zeros(3, dtype=int)
    torch.testing.assert_close(
        agent.policy(rows[:1], levels[:1]), agent.policy(rows, levels)[:1], atol=1e-4, rtol=0
    )


def test_a_convolutional_trunk_gets_channels_first_in_the_unit_range():
    seen = []

    class Network(nn.Conv2d):
        def forward(self, pictures):
            seen.extend(pictures)
            return super().forward(pictures).view(pictures.size(0), -1)

    VOQL(Sampler(Box(0, 255, (8, 10, 3), np.uint8)), small(), seed=0, trunk=Network(3, 2, 4, 4)).learn(12)
    pictures = torch.stack(seen)
    assert (pictures.shape[1:], pictures.min(), pictures.max()) == ((3, 8, 10), 0, 1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"trunk": nn.Linear(7, 2)}, r"trunk failed.*\(5,\)"),
        ({"trunk": nn.Linear}, "trunk must be an nn.Module"),
        ({"trunk": nn.Linear(5, 2), "config": Config(function_class="table")}, "no trunk"),
        ({"trunk": nn.Linear(5, 2), "features": LinearFeatures(walk_phi)}, "no trunk"),
        ({"features": walk_phi}, r"LinearFeatures\(phi\)"),
        ({"features": LinearFeatures(lambda x, a: "text")}, "phi must give"),
        ({"features": LinearFeatures(lambda x, a: [])}, "phi must give"),
        ({"oracle": "ensemble"}, "fit and width"),
        ({"config": {"horizon": 3}}, "must be a Config"),
        ({"seed": -1}, "seed must be in"),
        ({"device": "cuda:99"}, "'cuda:99' is not available"),
        ({"device": "meta"}, "'meta' is not available"),
        ({"device": "gpu"}, "'gpu' is not available"),
        ({"env": Walk}, "env must be"),
    ],
)
def test_a_bad_argument_is_named(arguments, message):
    with pytest.raises(VOQLError, match=message):
        VOQL(**{"env": Walk()} | arguments)


def test_numpy_and_written_numbers_are_taken():
    agent = VOQL(Walk(), seed=np.uint64(7), device=torch.device("cpu")).learn(2e1)
    assert fingerprint(agent) == fingerprint(VOQL(Walk(), seed=7).learn(np.int32(20)))
    assert evaluate(agent, Walk(), np.int64(2), np.int64(3)) == evaluate(agent, Walk(), 2, 3)


def test_a_drawn_seed_repeats_the_run():
    agent = VOQL(Walk()).learn(20)
    assert fingerprint(agent) == fingerprint(VOQL(Walk(), seed=agent.seed).learn(20))


def test_the_buffer_is_sized_to_the_memory_limit():
    agent = VOQL(Walk(real=True), Config(memory_limit_gb=0.5))
    capacity = agent.learner.capacity
    below, above = (estimate_bytes(agent.config, agent.task.problem, n) for n in (capacity, capacity + 1))
    assert below <= 0.5e9 < above


def test_the_memory_estimate_counts_the_ensemble():
    problem = VOQL(Walk(real=True)).task.problem
    large = Config(bonus="ensemble", ensemble_members=10_000)
    assert estimate_bytes(large, problem, 1000) > estimate_bytes(Config(), problem, 1000) + 1e9


def test_a_run_too_large_for_memory_is_refused_before_it_starts():
    with pytest.raises(VOQLError, match="estimated"):
        VOQL(Walk(real=True), Config(fourier_features=10**6))


def test_the_memory_estimate_counts_every_picture():
    agent = VOQL(Sampler(Box(0, 255, (64, 64, 3), np.uint8)), Config(**SMALL))
    assert estimate_bytes(agent.config, agent.task.problem, 10**6) > 10**6 * 64 * 64 * 3


def test_callbacks_see_each_episode_and_only_true_stops(capsys):
    agent, seen = VOQL(Counter(), Config(horizon=3)), []
    agent.learn(7, progress_bar=True, callback=[lambda *_: 12, lambda _, episode: seen.append(episode)])
    assert [(e.index, e.steps, e.length, e.total_reward, e.regret) for e in seen] == [
        (i, 3 * i + 3, 3, 6, None) for i in range(3)
    ]
    assert "7/7" in capsys.readouterr().err
    assert agent.learn(99, callback=lambda *_: np.True_).num_timesteps == 12
    with pytest.raises(VOQLError, match="callback must be a function"):
        agent.learn(3, callback=object())


def test_the_evaluator_keeps_a_history_and_stops_at_its_target():
    for target, steps in [(7, [6, 12, 15]), (6, [6])]:
        evaluator = Evaluator(Counter(), every=5, episodes=2, target_return=target)
        agent = VOQL(Counter(), Config(horizon=3)).learn(15, callback=evaluator)
        assert [(at, result.mean, result.std) for at, result in evaluator.history] == [
            (at, 6, 0) for at in steps
        ]
        assert agent.num_timesteps == steps[-1]


def test_evaluation_refuses_other_spaces():
    with pytest.raises(VOQLError, match=r"observation space Discrete\(5.*Discrete\(250"):
        evaluate(VOQL(Walk()), Counter())


def test_close_closes_only_what_the_agent_made():
    closed = []
    for agent in (VOQL("FrozenLake-v1"), VOQL(Walk())):
        agent.env.close = lambda agent=agent: closed.append(agent.env.spec.id)
        agent.close()
    assert closed == ["FrozenLake-v1"]


def test_the_public_names_are_the_documented_ones():
    public = "config seed device env num_timesteps policy"
    public += " encode learn act observe add_episode add_dataset learn_offline"
    public += " forget predict uncertainty save export load close log_folder log_pictures flush_log"
    internal = "envs task learner interaction journal logger latest"
    assert {name for name in dir(VOQL(Walk())) if name[0] != "_"} == {*public.split(), *internal.split()}
