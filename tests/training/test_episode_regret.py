import gymnasium as gym
import pytest
from toy_tasks import small

from voql_torch import VOQL
from voql_torch.environments.registry import make_env


def regrets(env, steps, **settings):
    found = []
    VOQL(env, small(**settings), seed=0).learn(
        steps, callback=lambda _, episode: found.append(episode.regret)
    )
    return found


def test_regret_falls_from_that_of_the_uniform_policy_to_zero():
    """In a sea of size 3, uniform play earns 1 with probability 1/8, and pays for 1.5 moves right."""
    found = regrets(make_env("voql/DeepSea-v0", size=3), 120)
    assert found[0] == pytest.approx(0.99 - (1 / 8 - 0.005))
    assert min(found) == pytest.approx(0, abs=1e-9)


def test_with_noisy_observations_it_is_the_sum_of_the_gaps():
    """The one wrong action gives up 1 for a decoy that is worth 0.05."""
    found = regrets(make_env("voql/CombinationLock-v0", horizon=2, actions=2), 24)
    assert {round(regret, 9) for regret in found} == {0, 0.95}


def test_a_table_that_repeats_its_actions_has_the_sum_of_the_gaps():
    """In a deterministic task that sum is the optimal return less the episode's."""
    episodes = []
    agent = VOQL(make_env("voql/DeepSea-v0", size=4), small(hold=2), seed=0)
    agent.learn(60, callback=lambda _, episode: episodes.append(episode))
    later = episodes[1:]  # The first comes before any update, and repeats nothing.
    assert [one.regret for one in later] == pytest.approx([0.99 - one.total_reward for one in later])
    assert max(one.regret for one in later) > 0.9


def test_there_is_none_where_the_model_does_not_apply():
    env = make_env("voql/DeepSea-v0", size=3)
    assert regrets(gym.wrappers.ClipReward(env, 0, 1), 6) == [None] * 2
    assert regrets(env, 4, horizon=2) == [None] * 2
