"""The agent on a maze whose observation has noise, a clock and a noisy sensor."""

import numpy as np
from clutter_tasks import NoisyMaze
from toy_tasks import fingerprint, learn_episodes

from voql_torch import VOQL, Config, evaluate
from voql_torch.agent import planner

QUICK = Config(trust=1.0, trunk_steps=2)


def test_a_maze_is_solved_through_the_clutter():
    agent = VOQL(NoisyMaze(), seed=0)
    assert any(evaluate(agent.learn(500), NoisyMaze(), episodes=3).mean == 1 for _ in range(8))


def test_exploring_and_predict_see_repeats_and_the_network_hardly_sees_the_noise():
    env = NoisyMaze()
    agent = learn_episodes(VOQL(env, QUICK, seed=0), 20)
    assert agent.learner.store.steps["fresh"][-env.LENGTH :].sum() <= 16
    state, (observation, _) = None, env.reset(seed=0)
    for _ in range(10):
        _, state = agent.predict(observation, state)
        observation = env.step(env.INTO_THE_WALL)[0]
    assert len(state[0].repeats) == 1
    features = agent.learner.planner.network.features
    rows = agent.learner.planner.network.tensor(agent.learner.store.observations["row"])
    spread = features.inputs(rows).vector.std(0)
    assert spread[env.NOISE].max() < spread[0] / 5


def test_it_resumes_exactly(tmp_path):
    agent = learn_episodes(VOQL(NoisyMaze(), QUICK, seed=0), 14)
    assert len(agent.learner.planner.sameness.ignored)
    agent.save(tmp_path / "agent.safetensors")
    loaded = VOQL.load(tmp_path / "agent.safetensors", env=NoisyMaze())
    assert fingerprint(learn_episodes(loaded, 4)) == fingerprint(learn_episodes(agent, 4))


def test_a_clean_task_gets_the_same_actions_as_without_the_tests(monkeypatch):
    def actions():
        return VOQL("Acrobot-v1", QUICK, seed=0).learn(600).learner.store.steps["action"]

    tested = actions()
    monkeypatch.setattr(planner, "sameness_is_due", lambda *_: False)
    assert np.array_equal(tested, actions())
