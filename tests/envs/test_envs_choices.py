"""The job shops, the tour, the knapsack, the puzzle and the camera."""

import itertools
import pickle

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence

import voql_envs

VARYING = [
    ("RandomJobShop", {"jobs": 4, "machines": 3}),
    ("Tour", {"layout_seed": None}),
    ("Knapsack", {"layout_seed": None}),
    ("SlidingPuzzle", {"size": 4}),
    ("CameraReach", {}),
    ("CameraReach", {"size": 21, "grey": True, "noise": 0, "position": True}),
]
FIXED = [("JobShop", {}), ("Tour", {}), ("Knapsack", {})]
each_case = pytest.mark.parametrize(("name", "kwargs"), VARYING + FIXED)


def make(name, **kwargs):
    return gymnasium.make(f"voql/{name}-v0", **kwargs)


def play(env, policy, seed=0):
    env.reset(seed=seed)
    steps = [env.step(policy())]
    while not any(steps[-1][2:4]):
        steps.append(env.step(policy()))
    return steps


def ignoring_masks(env):
    rng = np.random.default_rng(0)
    return lambda: rng.integers(env.action_space.n)


@each_case
def test_the_contract_holds_and_only_the_last_step_pays(name, kwargs):
    env = make(name, render_mode="rgb_array", **kwargs)
    check_env(env.unwrapped)
    first, again, other = (play(env, ignoring_masks(env), seed) for seed in (1, 1, 2))
    assert data_equivalence(first, again, exact=True)
    assert data_equivalence(first, other, exact=True) == ((name, kwargs) in FIXED)
    assert all(step[0] in env.observation_space for step in first + other)
    assert not any(step[1] for step in first[:-1])
    assert len(first) <= (env.spec.max_episode_steps or env.unwrapped.max_steps)


@each_case
def test_the_picture_follows_the_state_and_a_copy_continues_alike(name, kwargs):
    env = make(name, render_mode="rgb_array", **kwargs).unwrapped
    env.reset(seed=0)
    before, twin = env.render(), pickle.loads(pickle.dumps(env))
    action = 0 if name == "CameraReach" else env.action_masks().argmax()
    assert data_equivalence(env.step(action), twin.step(action), exact=True)
    assert (env.render().shape, env.render().dtype) == (before.shape, np.uint8)
    assert not np.array_equal(env.render(), before)


@each_case
def test_a_bad_action_and_a_step_before_reset_are_refused(name, kwargs):
    env = make(name, **kwargs).unwrapped
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step(0)
    env.reset(seed=0)
    for action in (-1, 99, 0.5, None, np.array([0, 1])):
        with pytest.raises(ValueError, match=r"^action must be"):
            env.step(action)


@pytest.mark.parametrize(
    ("name", "argument", "value"),
    [
        ("RandomJobShop", "jobs", 1),
        ("RandomJobShop", "machines", 0),
        ("JobShop", "render_mode", "human"),
        ("Tour", "cities", 2),
        ("Knapsack", "layout_seed", -1),
        ("SlidingPuzzle", "depth", 0),
        ("CameraReach", "grey", "false"),
        ("CameraReach", "size", 4),
    ],
)
def test_a_bad_argument_is_named(name, argument, value):
    with pytest.raises(ValueError, match=f"^{argument} must be"):
        getattr(voql_envs, name)(**{argument: value})


@pytest.mark.parametrize("shop", [voql_envs.JobShop(), voql_envs.RandomJobShop(5, 3)])
def test_a_schedule_keeps_each_job_in_order_and_each_machine_to_one_operation(shop):
    _, reward, *_, info = play(shop, ignoring_masks(shop))[-1]
    ends = shop.starts + shop.durations
    assert -reward == info["makespan"] == ends.max()
    assert (shop.starts[:, 1:] >= ends[:, :-1]).all()
    for machine in range(shop.machines):
        spans = sorted(zip(shop.starts[shop.routes == machine], ends[shop.routes == machine], strict=True))
        assert all(end <= start for (_, end), (start, _) in itertools.pairwise(spans))
    assert not shop.action_masks().any()


def test_ft06_has_a_schedule_of_55_and_the_dispatch_rule_gives_61():
    shop = voql_envs.JobShop()
    starts = [
        [5, 6, 16, 30, 42, 49],
        [0, 8, 13, 28, 38, 48],
        [0, 5, 9, 18, 27, 30],
        [8, 13, 22, 27, 37, 45],
        [13, 22, 25, 38, 48, 52],
        [13, 16, 19, 28, 45, 49],
    ]
    jobs = iter(np.argsort(np.ravel(starts), kind="stable") // 6)
    assert play(shop, lambda: next(jobs))[-1][1] == -55
    assert play(shop, shop.reference_action)[-1][1] == -61


@pytest.mark.parametrize("seed", range(3))
def test_the_reference_tour_is_the_shortest_of_all(seed):
    env = voql_envs.Tour(6, layout_seed=None)
    _, reward, *_, info = play(env, env.reference_action, seed)[-1]
    tours = (env.places[[0, *order, 0]] for order in itertools.permutations(range(1, 6)))
    shortest = min(np.hypot(*np.diff(tour, axis=0).T).sum() for tour in tours)
    assert -reward == info["length"] == pytest.approx(shortest)


@pytest.mark.parametrize("seed", range(5))
def test_the_reference_packing_is_the_best_of_all(seed):
    env = voql_envs.Knapsack(10, layout_seed=None)
    _, reward, *_, info = play(env, env.reference_action, seed)[-1]
    packings = np.array(list(itertools.product((0, 1), repeat=10)))
    assert reward == info["value"] == (packings @ env.values)[packings @ env.weights <= env.capacity].max()


def test_a_puzzle_of_depth_1_is_solved_by_one_move_and_never_begins_solved():
    env = voql_envs.SlidingPuzzle(depth=1)
    for seed in range(6):
        tiles, _ = env.reset(seed=seed)
        up_or_left = 0 if tiles[3] == 0 else 2
        assert env.action_masks().tolist() == [tiles[3] == 0, True, tiles[1] == 0, True]
        assert env.step(2 - up_or_left)[0].tolist() == tiles.tolist()
        assert env.step(up_or_left)[1:] == (1, True, False, {"is_success": True})
    # On this board, twelve moves come full circle.
    small = voql_envs.SlidingPuzzle(size=2, depth=12)
    assert all(small.reset(seed=seed)[0].tolist() != [0, 1, 2, 3] for seed in range(60))


@pytest.mark.parametrize("grey", [False, True])
def test_the_camera_shows_the_robot_at_its_position_and_the_target_can_be_reached(grey):
    env = make("CameraReach", grey=grey, position=True)
    seen, _ = env.reset(seed=0)
    rows, columns = np.nonzero(seen["image"][..., 0 if grey else 1] < 45)
    assert np.array([columns.min(), rows.min()]) / 56 == pytest.approx(seen["position"], abs=0.02)
    assert all(play(env, env.unwrapped.reference_action, seed)[-1][1] == 1 for seed in range(10))
