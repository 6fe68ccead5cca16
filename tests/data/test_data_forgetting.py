"""A full buffer always makes room, and keeps demonstrations as whole episodes."""

import numpy as np
import pytest
from toy_tasks import store_of

from voql_torch.data.demonstrations import worth_following
from voql_torch.data.forgetting import steps_to_keep
from voql_torch.data.replay import Replay


def in_parallel(envs, length, size, rewarded=()):
    """The steps of several environments in turn. No observation recurs."""
    steps = []
    for i in range(size):
        (lap, level), env = divmod(i // envs, length), i % envs
        end = level == length - 1
        steps.append((lap * envs + env, level, i, 0, float(i in rewarded), i + envs, end, end))
    return store_of(steps)


def taught(lengths, own, best=0):
    """Logged episodes that end in a reward, of which one is the best, and then `own` unrewarded steps."""
    steps = []
    for episode, length in enumerate(lengths):
        for level in range(length):
            end, reward = level == length - 1, 1.1 if episode == best else 1.0
            steps.append((episode, level, level, 0, reward if end else 0.0, level + 1, end, end))
    steps += [(1000 + i // 10, i % 10, -i, 0, 0.0, -i - 1, False, i % 10 == 9) for i in range(own)]
    store = store_of(steps)
    store.steps["logged"][: sum(lengths)] = True
    return store


def followed(store):
    return worth_following(Replay(store, len(store.steps)), -np.inf, 1000)


def evict(store, capacity, seed=0):
    kept, weights = steps_to_keep(store, capacity, followed(store), np.random.default_rng(seed))
    store.keep(kept)
    store.steps["weight"][:] = weights
    return kept


@pytest.mark.parametrize("length", [1, 5, 70, 10_000])
@pytest.mark.parametrize("envs", [1, 7, 64, 2000])
@pytest.mark.parametrize("capacity", [64, 1024])
def test_a_quarter_is_freed_and_the_newest_quarter_stays(capacity, envs, length):
    kept = evict(in_parallel(envs, length, capacity, rewarded={3}), capacity)
    assert abs(len(kept) - 0.75 * capacity) <= capacity / 32
    assert set(range(3 * capacity // 4, capacity)) <= set(kept.tolist())


def test_a_buffer_that_one_long_episode_overfilled_returns_to_its_size():
    assert len(evict(in_parallel(1, 5000, 5000), 320)) == pytest.approx(240, abs=10)


@pytest.mark.parametrize("seed", range(3))
def test_a_new_reward_keeps_the_older_steps_that_led_to_it(seed):
    # Each of 32 environments has 16 steps among the newest. The reward ends a segment of 64.
    kept = evict(in_parallel(32, 64, 2048, rewarded={2047}), 2048, seed)
    assert set(range(31, 2048, 32)) <= set(kept.tolist())


@pytest.mark.parametrize(
    ("lengths", "own", "expected"),
    [
        ([100] * 2, 800, 200),
        ([100] * 3, 700, 200),
        ([100] * 8, 200, 500),
        ([100] * 30, 0, 700),
        ([400, 600], 0, 400),
        ([400], 600, 400),
        ([620], 380, 620),
    ],
)
def test_demonstrations_stay_or_go_whole_and_are_still_followed(lengths, own, expected):
    store = taught(lengths, own)
    assert len(evict(store, 1000)) <= 750 + 1000 / 32
    assert store.steps["logged"].sum() == followed(store).sum() == expected
    assert (store.steps["episode"] == 1000 + own // 10 - 1).sum() == min(own, 10)


def test_the_best_demonstration_stays_and_the_others_take_turns():
    counts = np.zeros(8)
    for seed in range(70):
        store = taught([10] * 8, 320, best=5)
        evict(store, 120, seed)
        counts[np.unique(store.steps["episode"][store.steps["logged"]])] += 1
    assert counts[5] == 70 and counts.sum() == 3 * 70 and 10 < counts.min() < np.sort(counts)[-2] < 32


def test_a_demonstration_that_cannot_stay_whole_is_reported():
    store = taught([900], 100)
    with pytest.warns(UserWarning, match="too small to keep a demonstration of 900"):
        assert len(evict(store, 1000)) == pytest.approx(750, abs=32)
