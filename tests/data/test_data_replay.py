"""Decisions, samples of them, returns and forgetting, against plain loops."""

import numpy as np
import pytest
from toy_tasks import store_of

from voql_torch.data import replay as replay_module
from voql_torch.data.deadline import find_decay
from voql_torch.data.forgetting import steps_to_keep
from voql_torch.data.repeats import Penalties
from voql_torch.data.replay import SAMPLING, Replay
from voql_torch.data.returns import ValueRange, returns_to_go, task_length


def interleaved(rng, size):
    """The steps of three environments, in random turns."""
    lanes, begun, steps = [(lane, 0) for lane in range(3)], 3, []
    for i, lane in enumerate(rng.integers(3, size=size)):
        (episode, level), last = lanes[lane], rng.random() < 0.12
        terminated = last and rng.random() < 0.5
        steps.append((episode, level, i, rng.integers(3), rng.normal(), i + 0.5, terminated, last))
        lanes[lane], begun = ((begun, 0), begun + 1) if last else ((episode, level + 1), begun)
    return steps


def plain_decisions(steps, hold):
    """A decision goes on up to the next multiple of `hold`, for as long as the action stays the same."""
    place, runs, decisions = {step[:2]: i for i, step in enumerate(steps)}, [], []
    for (episode, level), i in sorted(place.items()):
        before = place.get((episode, level - 1))
        if level % hold and before is not None and steps[before][3] == steps[i][3]:
            runs[-1].append(i)
        else:
            runs.append([i])
    for own in runs:
        first, last = steps[own[0]], steps[own[-1]]
        decisions.append(
            {
                "step": own[-1],
                "length": len(own),
                "before": place.get((first[0], first[1] - 1), -1),
                "level": first[1],
                "observation": first[2],
                "action": first[3],
                "reward": sum(steps[i][4] for i in own),
                "next_observation": last[5],
                "terminated": last[6],
                "last": last[7],
            }
        )
    for decision, following in zip(decisions, [*decisions[1:], {}], strict=True):
        decision["goes_on"] = following.get("before") == decision["step"]
    return decisions


@pytest.mark.parametrize("kept", [1.0, 0.85])
@pytest.mark.parametrize("hold", [1, 2, 3])
@pytest.mark.parametrize("seed", range(3))
def test_the_decisions_match_a_loop(seed, hold, kept):
    rng = np.random.default_rng(seed)
    steps = interleaved(rng, 400)
    store, rows = store_of(steps), np.flatnonzero(rng.random(400) < kept)
    store.keep(rows)
    replay, expected = Replay(store, 300, hold), plain_decisions([steps[i] for i in rows[:300]], hold)
    for name in expected[0]:
        found = getattr(replay, name)
        found = store.observations["row"][found, 0] if "observation" in name else found
        np.testing.assert_allclose(1.0 * found, [1.0 * row[name] for row in expected], err_msg=name)


@pytest.mark.parametrize("discount", [0.9, 1.0])
def test_returns_match_a_loop(discount):
    rng = np.random.default_rng(0)
    rewards, goes_on, expected = rng.normal(size=200), np.append(rng.random(199) > 0.05, False), np.zeros(201)
    for i in reversed(range(200)):
        expected[i] = rewards[i] + goes_on[i] * discount * expected[i + 1]
    np.testing.assert_allclose(returns_to_go(rewards, goes_on * discount), expected[:-1])


def episodes(count, length, paid):
    """No observation recurs. The episodes in `paid` end with a reward."""
    ends = [(i // length, i % length, i % length == length - 1) for i in range(count * length)]
    return store_of(
        (episode, level, i, 0, float(end and episode in paid), i + 1, end, end)
        for i, (episode, level, end) in enumerate(ends)
    )


def test_without_rare_rewards_sequences_are_consecutive_rows_of_equal_weight_and_favour_the_newest():
    replay = Replay(episodes(20, 100, ()), 2000)
    rows, weights = replay.sequences(800, 20, replay.priorities(), np.random.default_rng(0))
    assert (
        rows.shape == (800, SAMPLING.sequence_length)
        and (np.diff(rows) % 2000 == 1).all()
        and (weights == 1).all()
    )
    assert (rows >= 1980).any(1).mean() > SAMPLING.newest_share


def test_rare_rewards_are_favoured_while_few_and_weighted_back_when_many(monkeypatch):
    replay = Replay(episodes(40, 100, (3, 11, 25)), 4000)

    def share():
        """The rewards' weight in a sample, as a multiple of their share of the data."""
        rows, weights = replay.sequences(40_000, 4000, replay.priorities(), np.random.default_rng(0))
        assert weights.mean() == pytest.approx(1)
        return (weights * replay.reward[rows]).mean() / replay.reward.mean()

    assert share() > 3
    monkeypatch.setattr(replay_module, "SAMPLING", replay_module.Sampling(half_corrected_at=0))
    assert share() == pytest.approx(1, abs=0.15)


def test_a_sample_is_everything_or_distinct_rows_with_their_total_weights():
    replay, rng = Replay(episodes(10, 100, (3,)), 1000), np.random.default_rng(0)
    assert [part.tolist() for part in replay.sample(1000, 1, rng)] == [list(range(1000)), [1] * 1000]
    rows, weights = replay.sample(20 * SAMPLING.sequence_length, 1, rng)
    assert (np.diff(rows) > 0).all() and weights.sum() == pytest.approx(20 * SAMPLING.sequence_length)


@pytest.mark.parametrize("seed", range(3))
def test_a_full_buffer_keeps_the_newest_steps_demonstrations_and_the_way_to_rare_rewards(seed):
    shown = np.arange(3200) // 100 == 9
    kept, weights = steps_to_keep(episodes(32, 100, (0, 5)), 3200, shown, np.random.default_rng(seed))
    assert 2300 < len(kept) < 2500 and (np.diff(kept) > 0).all()
    assert {*range(2400, 3200), *range(50, 100), *range(550, 600), *range(900, 1000)} <= set(kept.tolist())
    assert (weights[kept >= 2400] == 1).all()


def test_the_weights_undo_a_full_buffers_liking_for_rare_outcomes():
    """One step in ten fails, and ends in an observation of its own. The buffer fills three times over."""
    shares = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        store = store_of((i, 0, 0, 0, float(i % 10 > 0), 1 + (i % 10 > 0), True, True) for i in range(1000))
        for capacity in (1000, 750, 560):
            kept, weights = steps_to_keep(store, capacity, np.zeros(len(store.steps), bool), rng)
            store.keep(kept)
            store.steps["weight"][:] = weights
        failed = store.steps["reward"] == 0
        shares.append([failed.mean(), np.average(failed, weights=weights)])
    plain, weighted = np.mean(shares, 0)
    assert plain > 0.13 and weighted == pytest.approx(0.1, abs=0.005)


def final_steps(rewards, levels, observations=None):
    rows = zip(levels, observations or [0] * len(levels), rewards, strict=True)
    return store_of((i, level, x, 0, reward, x, True, True) for i, (level, x, reward) in enumerate(rows))


@pytest.mark.parametrize("unit", [1, 1e-12])
def test_rewards_that_fall_with_time_get_their_first_value(unit):
    levels, worth = np.array([10, 50, 90, 5, 20, 60]), unit * np.array([1, 1, 1, 7, 7, -2])
    paid = np.where(worth > 0, worth * (1 - 0.009 * levels), worth)
    store = final_steps(paid, levels, [0, 0, 0, 1, 1, 2])
    assert find_decay(store, 6) == pytest.approx(0.009)
    replay = Replay(store, 6, remove_deadline=True)
    assert replay.reward == pytest.approx(worth, abs=0, rel=1e-9) and (replay.raw_reward == paid).all()


@pytest.mark.parametrize(
    ("rewards", "observations"),
    [
        ([0.1, 0.5, 0.7, 0.9], None),
        ([0.9, 0.1, 0.8, 0.3], None),
        ([1.0, 1, 1, 1], None),
        ([0.9, 0.5, 0.3, 0.1], [0, 1, 2, 3]),
        ([0.9, 0.5, 0.3, 0.1], [0, 0, 1, 2]),
    ],
    ids=["rising", "noisy", "constant", "different goals", "one pair"],
)
def test_other_rewards_are_not_taken_for_a_deadline(rewards, observations):
    assert find_decay(final_steps(rewards, [10, 50, 70, 90], observations), 4) == 0


@pytest.mark.parametrize("decay", [0, 0.009])
def test_with_noisy_observations_the_most_alike_transitions_show_the_decay(decay):
    # The far prize comes later and is worth less, which is no evidence.
    rng = np.random.default_rng(0)
    far = rng.integers(2, size=200)
    levels, observations = 40 * far + rng.integers(50, size=200), far + rng.normal(0, 0.03, 200)
    store = final_steps((1 - far / 2) * (1 - decay * levels), levels, list(observations))
    assert find_decay(store, 200) == pytest.approx(decay)


def test_a_reward_that_follows_a_drifting_state_is_not_taken_for_a_deadline():
    rng = np.random.default_rng(0)
    levels = rng.integers(50, size=200)
    states = levels + rng.normal(0, 1, 200)
    assert find_decay(final_steps(1 - states / 100, levels, list(states)), 200) == 0


@pytest.mark.parametrize(("ends_above", "cap"), [(0.5, 1), (np.inf, 11)], ids=["ends", "goes on"])
def test_a_goals_reward_bounds_the_values_once_or_at_every_step(ends_above, cap):
    store = store_of((0, i, i, 0, float(i == 3), i + 1, i == 3, i == 3) for i in range(4))
    units = ValueRange.bootstrapped(Replay(store, 4), 0.9, np.array([0.0, 1.0]), ends_above)
    assert (units.floor, units.cap * units.span) == pytest.approx((0, cap))


def repeating(path, rewards):
    size = len(rewards)
    return Replay(
        store_of((0, i, path[i], 1, rewards[i], path[i + 1], False, i == size - 1) for i in range(size)), size
    )


@pytest.mark.parametrize(
    ("path", "rewards", "penalised"),
    [([5] * 5, [0] * 4, True), ([5, 5, 6, 5, 7], [0] * 4, False), ([5] * 5, [1] * 4, False)],
    ids=["useless", "random", "paying"],
)
def test_only_useless_repeats_are_penalised(path, rewards, penalised):
    lowered = Penalties.find(repeating(path, rewards), 0.25).lowered(np.ones(3), 0, np.array([0, 2, 0]))
    assert lowered.tolist() == [1, 1 - 0.5 * penalised, 1]


def test_a_paying_repeat_is_exempt_among_many_useless_ones():
    replay = repeating([5] * 3 + [6] * 30, [1] * 3 + [0] * 29)
    penalties, keys = Penalties.find(replay, 0.25), replay.store.observations["key"].tolist()
    lowered = [penalties.lowered(np.ones(3), key, np.ones(3)).tolist() for key in keys]
    assert lowered == [[0.75, 1, 0.75], [0.75] * 3]


def test_the_tasks_length_leaves_out_loops():
    path = [*range(20), *[20, 21] * 100, *range(22, 51)]
    size = len(path) - 1
    store = store_of(
        (0, i, path[i], 0, float(i == size - 1), path[i + 1], False, i == size - 1) for i in range(size)
    )
    assert task_length(Replay(store, size)) == pytest.approx(50, abs=1)


def test_the_easiest_starts_do_not_set_the_length_where_all_earn_the_same():
    lengths = [5, 6, 7, *[70] * 10]
    store = store_of(
        (episode, i, i, 0, float(i == size - 1), i + 1, i == size - 1, i == size - 1)
        for episode, size in enumerate(lengths)
        for i in range(size)
    )
    assert task_length(Replay(store, sum(lengths))) == pytest.approx(70, abs=1)
