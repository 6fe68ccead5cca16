"""No shortcut of the learner decides which behaviour is best. Each task here would reward one that did."""

from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Discrete
from toy_tasks import ROUTES, Rule, Sampler, fingerprint, own_loop, record, reloaded, small, train_by

from voql_torch import VOQL, Config, evaluate

LINE = Box(-3, 3, (1,))


def earned(agent, make, episodes=1):
    return evaluate(agent, make(), episodes).mean


def orchard(rent):
    """Selling the tree pays 0.2. Left for three steps, it pays 1 at each of the five that remain."""

    def rule(age, wait, t, rng):
        return (min(age + 1, 3), rent + (age == 3), False) if wait else (0, rent + 0.2, False)

    return Rule(rule, LINE, 8, show=lambda age, t, rng: age / 3 + rng.normal(0, 0.01))


@pytest.mark.parametrize(("rent", "route"), [(-20, "learn"), (20, "vector"), (-3, "loaded")])
def test_a_constant_reward_for_each_step_does_not_shorten_the_trunks_sight(rent, route):
    make = partial(orchard, rent)
    agent = train_by(route, make, 100, Config(trust=1))
    for seed in range(4):
        agent.add_episode(*record(make(), lambda x, t: 1, seed))
    assert earned(agent.learn(600), make) == pytest.approx(8 * rent + 5)


def auction():
    """The price falls from 60, and the bidder can wait."""
    prices = [60, 55, 50, 30, 25, 10]
    return Rule(lambda x, sell, t, rng: (6, prices[t], True) if sell or t == 5 else (t + 1, 0, False), 7, 6)


@pytest.mark.parametrize("route", ROUTES)
def test_prizes_that_fall_from_place_to_place_are_not_taken_for_a_deadline(route):
    assert earned(train_by(route, auction, 200), auction) == 60


def ferry(chance):
    """Arrival pays 1 − t/20. The ferry takes one step, and may sink. The road takes 12, with a delay."""

    def rule(x, road, t, rng):
        if x == 0 and not road:
            return 13, (1 - (t + 1) / 20) * (rng.random() < chance), True
        x += rng.random() < 0.9
        return x, (1 - (t + 1) / 20) * (x == 12), x == 12

    return Rule(rule, 14, 19)


@pytest.mark.parametrize(("chance", "road"), [(0.7, 0), (0.05, 1)])
def test_a_real_deadline_still_counts_against_the_slow_way(chance, road):
    agent = VOQL(ferry(chance), seed=0)
    for seed in range(80):
        agent.add_episode(*record(ferry(chance), lambda x, t, seed=seed: seed % 2, seed))
    agent.learn_offline()
    assert agent.learner.planner.assumptions.decay == pytest.approx(1 / 19)
    assert agent.predict(0)[0] == road


@pytest.mark.filterwarnings("ignore:the replay buffer is full")
@pytest.mark.parametrize(("chance", "safe"), [(0.92, 0.75), (0.08, 0.25)])
def test_a_full_buffer_does_not_make_a_rare_outcome_look_common(chance, safe):
    def rule(x, action, t, rng):
        won = rng.random() < chance
        return (3, safe, True) if action else (1 + won, won, True)

    env = Rule(rule, 4, 1)
    agent = VOQL(env, Config(buffer_steps=400), seed=0)
    for seed in range(1500):
        agent.add_episode(*record(env, lambda x, t, seed=seed: int(seed % 5 == 0), seed))
    values = agent.learn_offline().policy(agent.encode(0), torch.tensor([0]))[0]
    assert values.tolist() == pytest.approx([chance, safe], abs=0.06)


def tide(rule, limit, **options):
    """The observation rises so slowly, whatever is done, that exploring actions are held."""
    return Rule(
        rule, LINE, limit, show=lambda x, t, rng: x + t / limit, start=lambda rng: rng.random(), **options
    )


@pytest.mark.parametrize("hold", [3, 4])
def test_a_reward_on_the_last_step_counts_whatever_the_hold(hold):
    for paying in (0, 1):
        make = partial(
            tide, lambda x, action, t, rng, paying=paying: (x, t == 9 and action == paying, False), 10
        )
        assert earned(VOQL(make(), Config(hold=hold), seed=0).learn(200), make, 5) >= 0.8


def test_a_logged_action_is_credited_with_its_own_reward_although_exploring_holds():
    make = partial(tide, lambda x, action, t, rng: (x, (0.3, 0, 1)[action], False), 300, actions=3)
    agent = VOQL(make(), seed=0)
    for seed, choose in enumerate([lambda x, t: 0, lambda x, t: 1 + t % 2] * 2):
        agent.add_episode(*record(make(), choose, seed))
    assert agent.learner.planner.assumptions.action_repeat > 1
    assert earned(agent, make) > 270


@pytest.mark.parametrize("hold", [None, 3])
def test_a_hold_ends_when_the_mask_changes(hold):
    make = partial(tide, lambda x, action, t, rng: (x, action, False), 260, mask=lambda t: [1, t % 5 == 2])
    agent, returns = VOQL(make(), Config(hold=hold), seed=0), []
    agent.learn(780, callback=lambda _, episode: returns.append(episode.total_reward))
    assert agent.learner.planner.assumptions.action_repeat > 1
    assert returns[-1] > 40 and earned(agent, make) == 52


def ladder(rungs=6, limit=24):
    def rule(x, up, t, rng):
        x = max(0, x + 2 * up - 1)
        return x, x == rungs, x == rungs

    return Rule(rule, rungs + 1, limit)


@pytest.mark.parametrize("route", ["learn", "loaded"])
def test_predict_holds_actions_as_training_was_told_to(route):
    assert earned(train_by(route, ladder, 400, Config(hold=3)), ladder) == 1


def pension(space, years):
    """1 now, or 1.5 after many steps."""

    def rule(x, save, t, rng):
        return (x + 1, 1.5 * (x + 1 == years), x + 1 == years) if x or save else (0, 1, True)

    return Rule(
        rule, space, years + 10, show=None if isinstance(space, Discrete) else lambda x, t, rng: x / years
    )


@pytest.mark.parametrize("route", ROUTES)
def test_a_networks_discount_does_not_prefer_a_smaller_prize_to_one_that_it_has_seen(route):
    make = partial(pension, LINE, 50)
    assert earned(train_by(route, make, 600), make) == 1.5


def test_nor_does_a_tables():
    env = Rule(
        lambda x, save, t, rng: (x + 1, 1.05 * (x == 79), x == 79) if x or save else (0, 1, True), 81, 80
    )
    agent = VOQL(env, seed=0)
    for save in (0, 1):
        agent.add_episode(*record(env, lambda x, t, save=save: save))
    assert evaluate(agent, env, 1).mean == 1.05


def well():
    """Pumping pays for eight steps, in which nothing is seen to change. Then the well is dry."""
    return Rule(
        lambda x, pump, t, rng: (t >= 7, pump and not x, False), LINE, 40, show=lambda x, t, rng: 0.4 + x
    )


@pytest.mark.parametrize("route", ROUTES)
def test_a_repeat_that_pays_is_not_penalised(route):
    assert earned(train_by(route, well, 600), well) == 8


@pytest.mark.parametrize(("spike", "trust"), [(1e6, None), (-1e30, None), (1e6, 1)])
def test_one_wild_reading_does_not_blind_the_agent_to_a_sensor(spike, trust):
    def rule(x, action, t, rng):
        return x, action == (x[1] > 0), True

    make = partial(Rule, rule, Box(-np.inf, np.inf, (2,)), 1, start=lambda rng: rng.uniform(-1, 1, 2))
    agent = VOQL(make(), Config(trust=trust), seed=0)
    agent.add_episode(np.float32([[0, spike]] * 2), [0], [spike < 0], True)
    assert earned(agent.learn(200), make, 50) > 0.8


@pytest.mark.parametrize("shape", [(5, 5, 1), (2, 6, 6)])
def test_small_codes_on_a_grid_that_starts_empty_are_told_apart(shape):
    def show(kind, t, rng):
        grid = np.zeros(shape)
        grid.flat[7 + rng.integers(2)] = (2 + kind) * (t == 1)
        return grid

    def rule(kind, action, t, rng):
        return kind, t == 1 and action == kind, t == 1

    make = partial(Rule, rule, Box(0, 255, shape, np.uint8), 2, show=show, start=lambda rng: rng.integers(2))
    assert earned(VOQL(make(), Config(trust=1), seed=0).learn(500), make, 30) > 0.9


@pytest.mark.parametrize("route", ["learn", "own loop"])
def test_an_attribute_that_only_looks_like_the_time_limit_does_not_cut_planning_short(route):
    def make():
        env = ladder()
        env.max_steps = 2
        return env

    assert earned(train_by(route, make, 600), make) == 1


@pytest.mark.filterwarnings("error:.*taken as truncated")
def test_a_prize_on_the_last_step_is_a_real_ending():
    env = Rule(lambda x, action, t, rng: (t / 6, 50 if t == 11 else -action / 4, t == 11), LINE, None)
    env.max_steps = 12
    steps = VOQL(env, small(), seed=0).learn(60).learner.store.steps
    assert steps["terminated"].sum() == 5


def test_a_trunk_whose_weights_are_not_contiguous_resumes_exactly(tmp_path):
    trunk = torch.nn.Conv2d(3, 2, 3).to(memory_format=torch.channels_last)
    make = partial(Sampler, Box(0, 255, (7, 9, 3), np.uint8))
    agent = VOQL(make(), small(trust=1), seed=0, trunk=trunk).learn(16)
    agent.save(tmp_path / "a")
    assert fingerprint(VOQL.load(tmp_path / "a", make(), trunk=trunk).learn(16)) == fingerprint(
        agent.learn(16)
    )


def test_a_loop_that_resets_an_environment_which_would_reset_itself_loses_no_step():
    env = gym.wrappers.Autoreset(ladder(limit=1))
    agent = VOQL(env, seed=0)
    own_loop(agent, env, 25)
    assert agent.num_timesteps == 25


@pytest.mark.parametrize("shape", [(9, 2, 6), (7, 1, 7), (1, 1, 12), (12, 3, 2)])
def test_numbers_on_three_axes_train_however_short_one_is(shape):
    assert VOQL(Sampler(Box(-1, 1, shape)), small(), seed=0).learn(12).learner.planner.plans


def password():
    """The first observation is one of two passwords, which is asked for two steps later."""

    def rule(word, action, t, rng):
        return word, t == 2 and action == word, t == 2

    return Rule(rule, 5, 3, show=lambda word, t, rng: 1 + t if t else word, start=lambda rng: rng.integers(2))


@pytest.mark.parametrize("route", ["vector", "loaded"])
def test_a_discrete_observation_is_remembered_where_the_past_matters(route):
    agent = train_by(route, password, 1000)
    assert earned(reloaded(agent, password()), password, 30) == 1


def test_a_task_that_shows_its_whole_state_keeps_its_table():
    assert VOQL("FrozenLake-v1", seed=0).learn(1500).learner.planner.assumptions.table


@pytest.mark.filterwarnings("ignore:the environment has no time limit")
@pytest.mark.parametrize("route", ["own loop", "learn"])
def test_a_task_that_never_ends_goes_on_being_paid(route):
    def rule(x, forward, t, rng):
        paid.append(forward and x == 5)
        return (x + 1) % 6 if forward else max(0, x - 1), paid[-1], False

    paid = []
    train_by(route, partial(Rule, rule, 6, None), 1500)
    assert sum(paid[-600:]) >= 60, "of 100"


def gap(agent, env):
    """How far the deployed policy is from the best, as a share of the range of returns. It has no noise."""
    model, inner = env.unwrapped.model, env.unwrapped
    with torch.no_grad():
        rows = torch.cat([agent.encode(inner.observation_of(state)) for state in range(model.states)])
        best = [
            agent.policy(rows, torch.full((len(rows),), level)).argmax(1) for level in range(model.horizon)
        ]
    policies = np.eye(model.actions)[torch.stack(best)]
    found = model.levelwise_return((policy, policy, None) for policy in policies)
    return (inner.best_return() - found) / (inner.best_return() - inner.worst_return())


@pytest.mark.parametrize(
    ("observation", "layout"), [*(("discrete", i) for i in range(6)), *(("vector", i) for i in range(4, 8))]
)
def test_the_deployed_policy_is_near_the_best_in_a_random_mdp(observation, layout):
    env = gym.make("voql/RandomMDP-v0", layout_seed=layout, observation=observation)
    assert gap(VOQL(env, seed=layout, exact_regret=False).learn(1200), env) < 0.1


@pytest.mark.parametrize("layout", [586, 578], ids=["the near one pays at every step", "it ends the episode"])
def test_a_network_that_sees_few_states_switches_and_finds_the_far_prize(layout):
    env = gym.make("voql/RandomMDP-v0", layout_seed=layout, observation="vector")
    agent = VOQL(env, seed=layout, exact_regret=False).learn(3000)
    assert agent.learner.tally.switches > 0
    assert gap(agent, env) < 0.2
