import numpy as np
import pytest

from voql_envs import RandomMDP

MDPS = [RandomMDP(seed) for seed in range(100)]


def test_a_hundred_layouts_have_every_kind():
    traits = [env.traits for env in MDPS]
    assert len({(t.prizes, t.terminates, t.fades) for t in traits}) == 8
    assert len({(t.sign, t.observation) for t in traits}) == 12
    assert min(t.scale for t in traits) < 0.02 < 50 < max(t.scale for t in traits)


def test_the_model_has_its_traits():
    for env in MDPS:
        rewards, traits = env.model.rewards, env.traits
        assert (rewards.max() > 0, rewards.min() < 0) == (traits.sign != "costs", traits.sign != "gains")
        assert np.abs(rewards).max() == pytest.approx(traits.scale)
        assert (rewards[-1] < rewards[0]).any() == traits.fades
        assert env.model.terminal.any() == traits.terminates
        assert env.reset(seed=0)[0] in env.observation_space


def test_random_actions_lie_between_the_worst_and_the_best_and_seldom_near_the_best():
    shares = []
    for env in MDPS:
        shape = env.model.optimal_q().shape
        random = env.model.policy_return(np.full(shape, 1 / shape[-1]))
        shares.append((env.best_return() - random) / (env.best_return() - env.worst_return()))
    assert 0 < min(shares) < max(shares) < 1
    assert np.mean(np.array(shares) < 0.05) < 0.1


def test_the_near_prize_is_best_on_some_lines_and_the_far_one_on_others():
    firsts = [
        e.model.successors[0, 1, e.model.optimal_q()[0, 1].argmax(), 0] for e in MDPS if e.traits.prizes
    ]
    assert min(firsts.count(0), firsts.count(2)) >= 10


@pytest.mark.parametrize("observation", ["discrete", "one_hot", "vector", "noisy"])
def test_the_observation_tells_the_state_and_leaves_the_mdp_as_it_is(observation):
    env = RandomMDP(3, observation)
    assert np.array_equal(env.model.optimal_q(), MDPS[3].model.optimal_q())
    known = np.array([np.ravel(env.observation_of(state)) for state in range(env.model.states)])
    for seed in range(30):
        env.reset(seed=seed)
        seen = env.step(seed % env.model.actions)[0]
        assert np.linalg.norm(known - seen, axis=1).argmin() == env.state
