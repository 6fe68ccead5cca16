"""A policy is replaced once another has beaten it: not for being old, and not for the other's luck."""

from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from gymnasium.spaces import Box
from toy_tasks import ROUTES, Rule, Walk, reloaded, small, train_by

from voql_torch import VOQL, Config, evaluate
from voql_torch.agent.deployment import Candidate, Deployment
from voql_torch.agent.handover import Performance
from voql_torch.agent.tally import Tally


class League:
    """A deployment whose policies are functions from the number of a start to a return."""

    def __init__(self, first):
        self.planner = SimpleNamespace(config=Config(), assumptions=SimpleNamespace(exact=False), rival=None)
        self.planner.plans, self.planner.q = 1, first
        self.deployment, self.tally = Deployment(self.planner), Tally(lowest_return=0, highest_return=1)
        self.deployment.candidate = lambda plan: Candidate(self.planner.plans, plan, True)
        self.played = []

    def play(self, policy, episodes):
        """Each plan now gives this policy. Returns the one deployed after each episode."""
        deployed = []
        for episode in range(episodes):
            self.planner.plans, self.planner.q = self.planner.plans + (episode % 6 == 0), policy
            if trial := self.deployment.enter(self.tally):
                self.played.append((trial.candidate.policy, trial.start))
                self.deployment.report(trial, trial.candidate.policy(trial.start), self.tally)
            deployed.append(self.deployment.policy(self.tally))
        return deployed


def steady(value):
    return lambda start: value


def established(champion):
    league = League(champion)
    league.play(champion, 100)
    return league


def test_one_lucky_episode_does_not_replace_the_champion():
    champion, luck = steady(0.7), iter([1.0])
    league = established(champion)
    assert set(league.play(lambda start: next(luck, 0.3), 200)) == {champion}
    assert next(luck, None) is None, "it was tried"


def test_a_better_challenger_takes_over_soon_and_stays_however_old_it_gets():
    league, better = established(steady(0.5)), steady(0.9)
    assert league.play(better, 60)[-1] is better
    assert set(league.play(steady(0.8), 600)) == {better}


def test_the_newest_is_deployed_untried_while_later_exploring_episodes_beat_the_champion():
    champion, newest = steady(0.5), steady(0.9)
    league = established(champion)
    league.planner.plans, league.planner.q = league.planner.plans + 1, newest

    def deployed_after(update, *returns):
        for total in returns:
            league.tally.add_exploring_return(update, total)
        return league.deployment.policy(league.tally)

    assert deployed_after(league.deployment.champion.update, 1, 1, 1) is champion
    assert deployed_after(league.planner.plans, 0.8) is champion
    assert deployed_after(league.planner.plans, 0.8) is newest
    assert deployed_after(league.planner.plans, 0.1, 0.1) is champion


def test_a_small_lead_shows_through_the_luck_of_the_starts_since_both_play_the_same():
    luck = np.random.default_rng(0).uniform(0.1, 0.8, 1000)
    champion, worse, better = (lambda start, lead=lead: luck[start] + lead for lead in (0, -0.1, 0.1))
    league = established(champion)
    assert set(league.play(worse, 200)) == {champion}
    assert league.play(better, 200)[-1] is better


def test_a_champion_that_fails_from_a_few_starts_is_challenged_there_and_replaced():
    for period in (5, 7, 9):
        flawed, sound = (lambda start, period=period: 0.9 * (start // 3 % period != 1)), steady(0.9)
        league = established(flawed)
        before = len(league.played)
        assert league.play(sound, 100)[-1] is sound
        assert flawed(next(start for policy, start in league.played[before:] if policy is sound)) == 0


@pytest.mark.parametrize(("lsvi", "handed_over"), [(0.95, False), (0.7, True)])
def test_the_trunk_takes_over_once_it_has_held_its_place_against_lsvi(lsvi, handed_over):
    poor, trunk = steady(0.65), steady(0.8)
    league = League(poor)
    deployment, planner = league.deployment, league.planner
    deployment.candidate = lambda plan: Candidate(planner.plans, plan, plan is trunk)
    league.play(poor, 30)
    while league.play(trunk, 1) != [trunk]:
        planner.plans += 1
    assert deployment.normalised_return(league.tally) == pytest.approx(0.8)
    league.play(steady(lsvi), 60)
    assert (deployment.normalised_return(league.tally) == 0) == handed_over


def test_with_noisy_returns_a_clearly_worse_policy_is_seldom_deployed():
    shares = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        good, poor = (lambda start, p=p, rng=rng: float(rng.random() < p) for p in (0.85, 0.45))
        shares.append(np.mean([policy is poor for policy in established(good).play(poor, 200)]))
    assert np.mean(shares) < 0.15


def test_trials_keep_to_their_share_of_the_episodes():
    league = established(steady(0.5))
    league.play(steady(0.9), 200)
    assert len(league.played) == pytest.approx(300 / Config().trial_every, abs=4)


def test_forgetting_lets_a_policy_with_lower_returns_take_over():
    old, new = steady(0.9), steady(0.2)
    league = established(old)
    league.planner.learners = SimpleNamespace(handed_over=True)
    league.deployment.forget(old)
    assert league.deployment.policy(league.tally) is old
    assert league.play(new, 10)[-1] is new


def sorting(flipped):
    """Pays for naming the observation's sign or, while `flipped` holds anything, the other."""

    def rule(x, action, t, rng):
        return x, action == ((x > 0) != bool(flipped)), True

    return Rule(rule, Box(-2, 2, (1,)), 1, start=lambda rng: rng.choice([-1, 1]) * rng.uniform(0.5, 1))


@pytest.mark.parametrize("route", ROUTES)
def test_misleading_data_spoils_the_newest_plan_and_not_what_is_deployed(route):
    make = partial(sorting, [])
    agent = train_by(route, make, 150, small(trust=0))
    for x in np.outer(np.linspace(0.5, 1, 150), [-1, 1]).reshape(-1, 1):
        agent.add_episode([x, x], [int(x[0] > 0)], [0.0], True)
        agent.add_episode([x, x], [int(x[0] < 0)], [1.0], True)
    agent.learner.planner.update(Performance(500))
    newest = agent.learner.deployment.newest().policy
    assert newest.act(agent.encode([0.8]), agent.encode([0.0])[0].long())[0] == 0
    assert evaluate(agent.learn(30), make(), 20).mean == 1
    assert evaluate(reloaded(agent, make()), make(), 20).mean == 1


def test_learn_gives_the_champion_and_its_challenger_the_same_seed():
    class Noting(Walk):
        def reset(self, *, seed=None, options=None):
            seeds.append(seed)
            return super().reset(seed=seed)

    seeds, kinds = [], {True: [], False: []}
    agent = VOQL(Noting(real=True), small(), seed=0)
    agent.learn(300, callback=lambda _, episode: kinds[episode.trial].append(seeds[-1]))
    assert 1 < len(set(kinds[True])) < len(kinds[True])
    assert len(set(kinds[False]) - set(kinds[True])) == len(kinds[False])
