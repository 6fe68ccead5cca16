"""Decisions, samples of them, returns and forgetting, against plain loops."""

from itertools import groupby

import numpy as np
import pytest
from toy_tasks import store_of

from voql_torch.experience import replay as replay_module
from voql_torch.experience.forgetting import steps_to_keep
from voql_torch.experience.replay import BLOCK, Replay
from voql_torch.experience.returns import returns_to_go, task_length, without_deadline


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
    """A decision is `hold` consecutive steps from a multiple of `hold`, or fewer up to a termination."""
    place, decisions = {step[:2]: i for i, step in enumerate(steps)}, []
    for (episode, turn), names in groupby(sorted(place), lambda name: (name[0], name[1] // hold)):
        own = [place[name] for name in names]
        terminated = steps[own[-1]][6]
        if terminated:
            # Of a last decision with gaps, what comes after the last gap is left.
            while steps[own[-1]][1] - steps[own[0]][1] >= len(own):
                own.pop(0)
        elif len(own) < hold:
            continue
        first, last, rest = steps[own[0]], steps[own[-1]], []
        while (name := (episode, last[1] + 1 + len(rest))) in place and name[1] // hold == turn + 1:
            rest.append(steps[place[name]])
        cut_short = 0 < len(rest) < hold and rest[-1][7] and not rest[-1][6]
        decisions.append(
            {
                "step": own[-1],
                "before": place.get((episode, first[1] - 1), -1),
                "level": first[1],
                "observation": first[2],
                "action": first[3],
                "reward": sum(steps[i][4] for i in own),
                "next_observation": last[5],
                "terminated": terminated,
                "last": last[7] or cut_short,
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
    histories = [rows[row["before"]] % 100 if row["before"] >= 0 else 0 for row in expected]
    assert replay.histories(replay.before)[:, 0].tolist() == histories


@pytest.mark.parametrize("discount", [0.9, 1.0])
def test_returns_match_a_loop(discount):
    rng = np.random.default_rng(0)
    rewards, goes_on, expected = rng.normal(size=200), np.append(rng.random(199) > 0.05, False), np.zeros(201)
    for i in reversed(range(200)):
        expected[i] = rewards[i] + goes_on[i] * discount * expected[i + 1]
    np.testing.assert_allclose(returns_to_go(rewards, goes_on, discount), expected[:-1])


def episodes(count, length, paid):
    """No observation recurs. The episodes in `paid` end with a reward."""
    ends = [(i // length, i % length, i % length == length - 1) for i in range(count * length)]
    return store_of(
        (episode, level, i, 0, float(end and episode in paid), i + 1, end, end)
        for i, (episode, level, end) in enumerate(ends)
    )


def test_without_rare_rewards_blocks_are_consecutive_rows_of_equal_weight_and_favour_the_newest():
    rows, weights = Replay(episodes(20, 100, ()), 2000).blocks(800, 20, np.random.default_rng(0))
    assert rows.shape == (800, BLOCK) and (np.diff(rows) % 2000 == 1).all() and (weights == 1).all()
    assert (rows >= 1980).any(1).mean() > replay_module.RECENT_SHARE


def test_rare_rewards_are_favoured_while_few_and_weighted_back_when_many(monkeypatch):
    replay = Replay(episodes(40, 100, (3, 11, 25)), 4000)

    def share():
        """The rewards' weight in a sample, as a multiple of their share of the data."""
        rows, weights = replay.blocks(40_000, 4000, np.random.default_rng(0))
        assert weights.mean() == pytest.approx(1)
        return (weights * replay.reward[rows]).mean() / replay.reward.mean()

    assert share() > 3
    monkeypatch.setattr(replay_module, "MANY_REWARDS", 0)
    assert share() == pytest.approx(1, abs=0.15)


def test_a_sample_is_everything_or_distinct_rows_with_their_total_weights():
    replay, rng = Replay(episodes(10, 100, (3,)), 1000), np.random.default_rng(0)
    assert [part.tolist() for part in replay.sample(1000, 1, rng)] == [list(range(1000)), [1] * 1000]
    rows, weights = replay.sample(20 * BLOCK, 1, rng)
    assert (np.diff(rows) > 0).all() and weights.sum() == pytest.approx(20 * BLOCK)


@pytest.mark.parametrize("seed", range(3))
def test_a_full_buffer_keeps_the_newest_steps_and_the_way_to_rare_rewards(seed):
    kept = steps_to_keep(episodes(32, 100, (0, 5)), 3200, np.random.default_rng(seed))
    assert 2300 < len(kept) <= 2400 and (np.diff(kept) > 0).all()
    assert {*range(2400, 3200), *range(50, 100), *range(550, 600)} <= set(kept.tolist())


def undated(rewards, levels, observations=range(4)):
    """Four steps, of which the last three terminate."""
    terminated = np.array([False, True, True, True])
    store = store_of((0, 0, x, 0, 0.0, x, True, True) for x in observations)
    return without_deadline(np.array(rewards), np.array(levels), terminated, store, np.arange(4)).tolist()


def test_a_final_reward_that_falls_with_time_gets_its_first_value():
    levels = [3, 10, 50, 90]
    assert undated([0.0, 0.9, 0.5, 0.1], levels) == pytest.approx([0, 1, 1, 1])
    for other in ([0.0, 0.1, 0.5, 0.9], [0.0, 0.9, 0.1, 0.8], [0.0, 1, 1, 1]):
        assert undated(other, levels) == other


def test_goals_of_different_worth_are_not_taken_for_a_deadline():
    levels, with_a_toll, twice_alike = [0, 1, 2, 30], [-3.0, 10, 10, 5], [0.0, 10, 10, 5]
    assert undated(with_a_toll, levels) == with_a_toll
    assert undated(twice_alike, levels, [0, 1, 1, 2]) == twice_alike


def test_the_tasks_length_leaves_out_loops():
    path = [*range(20), *[20, 21] * 100, *range(22, 51)]
    size = len(path) - 1
    store = store_of((0, i, path[i], 0, 1.0, path[i + 1], False, i == size - 1) for i in range(size))
    assert task_length(Replay(store, size)) == 50
