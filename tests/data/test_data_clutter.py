"""What is found to be noise or clutter, on walks whose inputs are known."""

import numpy as np
import pytest
from toy_tasks import add_step

from voql_torch.data.clutter import learn_sameness, sameness_is_due
from voql_torch.data.repeats import Penalties
from voql_torch.data.replay import Replay
from voql_torch.data.sameness import EXACT, Sameness
from voql_torch.data.store import Store
from voql_torch.spaces.components import Components
from voql_torch.spaces.hashing import key_of
from voql_torch.spaces.layout import Layout

LENGTH, PLACES = 30, 7
SEEDS = pytest.mark.parametrize("seed", range(3))


class Walk:
    """Episodes of random steps of −1, 0 or 1 along a line, with arrays of shape (episodes, steps + 1)."""

    def __init__(self, seed, episodes=80):
        self.rng = rng = np.random.default_rng(seed)
        self.actions = rng.integers(3, size=(episodes, LENGTH))
        self.rewards = np.zeros(self.actions.shape)
        self.clock = np.tile(np.arange(LENGTH + 1.0), (episodes, 1))
        self.place = np.full(self.clock.shape, PLACES // 2)
        for t in range(LENGTH):
            self.place[:, t + 1] = np.clip(self.place[:, t] + self.actions[:, t] - 1, 0, PLACES - 1)

    def noise(self):
        return self.rng.normal(size=self.clock.shape)

    def drift(self):
        return self.noise()[:, :1] + 0.1 * self.noise().cumsum(1)

    def store(self, *inputs):
        rows = np.stack(inputs, 2).astype(np.float32)
        store = Store(len(inputs), np.float32, Components((3,)))
        for (episode, level), action in np.ndenumerate(self.actions):
            states = (store.state_of(row, None) for row in rows[episode, level : level + 2])
            step = {"episode": episode, "level": level, "action": action, "last": level == LENGTH - 1}
            add_step(store, *states, **step, reward=self.rewards[episode, level], terminated=False)
        return store

    def judge(self, *inputs, previous=EXACT, **layout):
        self.stored = store = self.store(*inputs)
        layout = Layout(low=(-np.inf,) * len(inputs), high=(np.inf,) * len(inputs), **layout)
        return learn_sameness(Replay(store, len(store.steps)), layout, previous, self.rng)

    def count_states(self, sameness):
        return len(np.unique(sameness.states(self.stored)))


@SEEDS
@pytest.mark.parametrize("episodes", [12, 80])
def test_noise_a_clock_and_a_drift_make_no_new_state_and_are_scaled_down(seed, episodes):
    walk = Walk(seed, episodes)
    coin = walk.noise() > 0
    found = walk.judge(walk.place, walk.noise(), coin, walk.clock, 1 - walk.clock / LENGTH, walk.drift())
    assert sorted(found.ignored) == found.quiet.tolist() == [1, 2, 3, 4, 5]
    assert walk.count_states(found) == PLACES


@SEEDS
def test_noise_that_an_action_redraws_makes_no_new_state(seed):
    walk = Walk(seed)
    presses = np.pad((walk.actions == 1).cumsum(1), ((0, 0), (1, 0)))
    assert walk.judge(walk.place, np.take_along_axis(walk.noise(), presses, 1)).ignored.tolist() == [1]


@SEEDS
def test_a_noisy_sensor_is_read_as_its_true_values_and_a_far_reading_is_new(seed):
    walk = Walk(seed)
    found = walk.judge(walk.place + 0.05 * walk.noise(), 0.05 * walk.noise())
    assert walk.count_states(found) == PLACES
    cleaned = found.cleaned(np.float32([[2.1, 0.1], [9.03, 0.96]]))
    assert cleaned == pytest.approx(np.array([[2, 0], [9, 1]]), abs=0.02)


@SEEDS
def test_places_that_a_noisy_sensor_only_passes_through_are_true_values_too(seed):
    walk = Walk(seed)
    found = walk.judge(np.clip(walk.clock - 10, 0, 3) + 0.06 * walk.noise())
    assert found.cleaned(np.float32([[1.1], [2.05], [2.9]]))[:, 0] == pytest.approx([1, 2, 3], abs=0.03)


@SEEDS
@pytest.mark.parametrize("sensor", [0, 0.003])
def test_a_speed_that_an_action_barely_changes_counts_and_so_does_its_position(seed, sensor):
    walk = Walk(seed)
    speed = walk.noise()[:, :1] + 0.003 * np.pad((walk.actions - 1).cumsum(1), ((0, 0), (1, 0)))
    readings = (real + sensor * walk.noise() for real in (speed, 0.1 * speed.cumsum(1)))
    assert walk.judge(walk.place, *readings, walk.noise()).inputs.tolist() == [3]


@SEEDS
@pytest.mark.parametrize("lag", [0, 3])
def test_a_random_cue_for_the_reward_is_read_in_full_from_then_on(seed, lag):
    walk = Walk(seed)
    cue = walk.noise()
    right = np.where(np.roll(cue, lag, 1)[:, :-1] > 0, 2, 0)
    walk.rewards[(walk.actions == right) & (walk.place[:, :-1] >= PLACES - 2)] = 1
    found = walk.judge(walk.place, cue, walk.noise())
    assert found.cues.tolist() == [1] and found.quiet.tolist() == [2]
    walk.rewards[:] = 0
    assert walk.judge(walk.place, cue, walk.noise(), previous=found).quiet.tolist() == [2]


@SEEDS
def test_an_obstacle_that_moves_by_itself_counts(seed):
    walk = Walk(seed)
    gliding = 3 + 3 * np.sin(0.3 * walk.clock + 7 * walk.noise()[:, :1])
    walk.rewards[np.abs(gliding - walk.place)[:, 1:] < 0.7] = -1
    patrolling = np.abs((walk.clock + walk.rng.integers(8, size=(80, 1))) % 8 - 4)
    assert walk.judge(walk.place, gliding, patrolling, walk.drift()).inputs.tolist() == [3]


@SEEDS
def test_a_clock_and_a_random_walk_that_decide_the_reward_are_read_in_full(seed):
    walk = Walk(seed)
    target = 3 + 2 * walk.drift()
    walk.rewards[:] = (np.abs(target - walk.place) < 1)[:, 1:] * (walk.clock[:, 1:] > LENGTH / 2)
    found = walk.judge(walk.place, target, walk.clock, walk.drift())
    assert found.quiet.tolist() == [3] and sorted(found.ignored) == [2, 3]


def test_the_cells_that_a_ball_falls_through_count():
    walk = Walk(0)
    cells = [(walk.clock + walk.rng.integers(10, size=(80, 1))) % 10 == row for row in range(10)]
    assert walk.judge(walk.place, *cells).is_exact


def test_inputs_are_the_task_where_the_agent_influences_none_and_goals_always_count():
    walk = Walk(0)
    assert len(walk.judge(walk.noise(), walk.drift()).ignored) == 2  # It may just not have moved yet.
    walk.rewards[:] = walk.actions
    assert walk.judge(walk.noise(), walk.drift()).is_exact
    found = walk.judge(walk.place, walk.noise(), walk.noise(), achieved_goal=(0,), desired_goal=(1,))
    assert found.inputs.tolist() == [2]


def test_the_replay_of_a_cluttered_walk_is_that_of_the_clean_one():
    walk = Walk(0)
    walk.rewards[:] = (walk.place[:, 1:] == 0) * (1 - 0.01 * walk.clock[:, :-1])
    found = walk.judge(walk.place, walk.noise(), walk.clock)
    clean = Replay(walk.store(walk.place), walk.actions.size, remove_deadline=True)
    cluttered = Replay(walk.stored, walk.actions.size, remove_deadline=True, sameness=found)
    assert cluttered.decay == pytest.approx(0.01) and cluttered.surprises == pytest.approx(clean.surprises)
    assert (cluttered.pairs == clean.pairs).all() and (cluttered.priorities() == clean.priorities()).all()


def test_a_repeat_that_pays_is_exempt_whatever_the_noise():
    walk = Walk(0)
    walk.rewards[0] = (walk.place[0, :-1] == 3) & (walk.actions[0] == 1)
    walk.rewards[0, 0] = walk.rewards[0, 1] = 1
    found = walk.judge(walk.place, walk.noise())
    clean = Penalties.find(Replay(walk.store(walk.place), walk.actions.size), 0.25)
    cluttered = Penalties.find(Replay(walk.stored, walk.actions.size, sameness=found), 0.25)
    assert clean.exceptions
    for place in range(PLACES):
        row, ones = np.float32([place, 0.123]), np.ones(3)
        lowered = cluttered.lowered(ones, found.key(row, key_of(row)), ones)
        assert (lowered == clean.lowered(ones, key_of(row[:1]), ones)).all()


@pytest.mark.parametrize("dtype", [np.float32, np.uint8])
def test_the_keys_of_many_rows_are_the_hashes_of_the_cleaned_rows(dtype):
    rows = np.random.default_rng(0).integers(20, size=(50, 5)).astype(dtype)
    sameness = Sameness(np.array([3, 1]), np.float32([[4, 7], [12, 7]]), np.float32([3, np.inf]))
    keys = sameness.keys(rows, np.array([key_of(row) for row in rows]))
    assert keys.tolist() == [key_of(sameness.cleaned(row)) for row in rows]


def test_the_inputs_are_judged_each_time_that_the_data_has_grown_by_half():
    assert [n for n in range(1, 1000) if sameness_is_due(n - 1, n)] == [256, 384, 576, 864]
