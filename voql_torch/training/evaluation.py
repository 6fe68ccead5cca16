"""Playing the deployed policy, without learning."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from voql_torch.checks import Count, Finite, PositiveInt, Share, coerce
from voql_torch.environments.normalisation import lent, statistics_of
from voql_torch.environments.own_rewards import OwnRewards
from voql_torch.environments.scenarios import goes_in_turn
from voql_torch.environments.task import match_spaces, overrun_cut
from voql_torch.environments.view import AnyEnv, Environments
from voql_torch.errors import VOQLError, warn
from voql_torch.logs.records import success_rate
from voql_torch.seeding import derive
from voql_torch.spaces.batches import as_one
from voql_torch.training.callbacks import EpisodeSummary
from voql_torch.training.summary import Latest
from voql_torch.training.voql import VOQL

_IN_TURN: WeakKeyDictionary[Any, bool] = WeakKeyDictionary()
"""Whether each environment that has been evaluated on takes its scenarios in turn."""


@dataclass(frozen=True)
class Evaluation:
    returns: list[float]
    """Each episode's, in the environment's units."""
    lengths: list[int]
    successes: list[bool | None] = field(default_factory=list)
    """`is_success` or `success` in each episode's last `info`, or None where that has neither."""

    @property
    def mean(self) -> float:
        return float(np.mean(self.returns))

    @property
    def std(self) -> float:
        return float(np.std(self.returns))

    @property
    def success_rate(self) -> float | None:
        """The share of the episodes that succeeded, or None if none of them reported either way."""
        return success_rate(self.successes)


def evaluate(
    agent: VOQL, env: "str | AnyEnv", episodes: int = 20, seed: int = 1, *, seed_once: bool | None = None
) -> Evaluation:
    """Plays `episodes` episodes with `agent.predict`. It changes nothing that training does next.

    Args:
        env: an id, an environment, or a vector of them, which plays several episodes at once.
        seed_once: whether only the first reset gets a seed. By default it follows the agent's setting.
    """
    episodes, seed = coerce("episodes", episodes, PositiveInt), coerce("seed", seed, Count)
    seed_once = coerce("seed_once", seed_once, bool | None)
    envs = Environments(env)
    try:
        return rollouts(agent, envs, episodes, seed, seed_once=seed_once)
    finally:
        envs.close()


def rollouts(
    agent: VOQL,
    envs: Environments,
    episodes: int,
    seed: int,
    watch: Callable[[], Any] = lambda: None,
    seed_once: bool | None = None,
) -> Evaluation:
    """`watch` is called after each reset and step, to record a frame."""
    statistics = statistics_of(agent.envs, agent.task)
    match_spaces(agent.task.spaces, agent.task.bounds, envs, "the agent", "observation" in statistics)
    if envs.is_same(agent.envs):
        if envs.is_vector and agent.interaction.playing and not agent.interaction.abandoned:
            raise VOQLError("this vector environment is in the middle of training: evaluate on another one")
        agent.interaction.abandon()
    if seed_once is None:
        seed_once = agent.interaction.seed_once or None
    with lent(statistics, envs, agent.task):
        player = _Player(agent, envs, seed, watch)
        played = player.in_turn(episodes) if seed_once else player.each_seeded(episodes)
        if seed_once is None and episodes > 1 and _goes_in_turn(agent, envs):
            played = player.in_turn(episodes)
    returns, lengths, successes = map(list, zip(*played, strict=True))
    return Evaluation(returns, lengths, successes)


def _goes_in_turn(agent: VOQL, envs: Environments) -> bool:
    """An environment is looked at only once, unless it cannot be remembered."""
    if envs.is_same(agent.envs) and agent.interaction.seed_once is not None:
        return agent.interaction.seed_once
    try:
        if (known := _IN_TURN.get(envs.core)) is None:
            known = _IN_TURN[envs.core] = goes_in_turn(envs, agent.task)
    except TypeError:
        return goes_in_turn(envs, agent.task)
    return known


class _Played(NamedTuple):
    total: float
    length: int
    success: bool | None


class _Player:
    def __init__(self, agent: VOQL, envs: Environments, seed: int, watch: Callable[[], Any]) -> None:
        self.agent, self.envs, self.seed, self.watch = agent, envs, seed, watch
        self.own_rewards = OwnRewards(envs)

    def each_seeded(self, episodes: int) -> list[_Played]:
        """Each environment plays one episode a round. Taking the first to finish would favour short ones."""
        played: list[_Played] = []
        while len(played) < episodes:
            seed = derive(self.seed, "evaluation", len(played))
            played += [own[0] for own in self._round(seed, len(played), 1, episodes - len(played)) if own]
        return played[:episodes]

    def in_turn(self, episodes: int) -> list[_Played]:
        """Members of a vector each begin at the first scenario, so episode k is the k-th of one of them."""
        envs, seed = self.envs, derive(self.seed, "evaluation")
        # A seed would send the training that is under way back to the first scenario.
        seeded = envs.is_same(self.agent.envs) and self.agent.interaction.playing
        played: list[list[_Played]] = [[] for _ in range(envs.count)]
        while (done := min(map(len, played))) < episodes:
            more = self._round(None if seeded else seed, done, episodes - done if envs.autoreset else 1)
            played, seeded = [old + new for old, new in zip(played, more, strict=True)], True
        return [played[k % envs.count][k] for k in range(episodes)]

    def _round(
        self, seed: int | None, first: int, quota: int, members: int | None = None
    ) -> list[list[_Played]]:
        """From one reset, `quota` episodes of each member, or of the first few. A cut leaves fewer."""
        agent, envs = self.agent, self.envs
        played: list[list[_Played]] = [[] for _ in range(envs.count)]
        totals, steps = np.zeros(envs.count), np.zeros(envs.count, int)
        running, resetting = np.arange(envs.count) < (members or envs.count), np.zeros(envs.count, bool)
        observation, info = envs.reset(seed, agent.task.actions)
        state, cut, was_cut = None, _cut(agent, envs), False
        self.watch()
        while running.any():
            try:
                masks = envs.masks(info)
                if not envs.is_vector:
                    observation, masks = as_one(envs.observation_space, observation), masks[0]
                action, state = agent.predict(observation, state, steps == 0, action_masks=masks)
            except VOQLError as error:
                raise VOQLError(f"evaluation episode {first}, step {steps.max()}: {error}") from error
            if envs.copies is not None:
                envs.copies.rest(~running)
            self.own_rewards.before_step()
            observation, reward, terminated, truncated, info = envs.step(action)
            self.watch()
            for i in envs.lost():
                totals[i], steps[i], resetting[i] = 0, 0, True
            terminated, counted = envs.numbers("terminated", terminated), running & ~resetting
            totals += np.where(
                counted, self.own_rewards.of(envs.numbers("the reward", reward), terminated), 0
            )
            steps += counted
            if not (finite := np.isfinite(totals)).all():
                index = first + finite.argmin()
                raise VOQLError(f"evaluation episode {index}, step {steps.max()}: the reward is not finite")
            done = np.logical_or(terminated, envs.numbers("truncated", truncated))
            for i in np.flatnonzero(counted & (done | (steps >= cut))).tolist():
                played[i].append(_Played(float(totals[i]), int(steps[i]), envs.success(info, i)))
                totals[i], steps[i], running[i] = 0, 0, done[i] and len(played[i]) < quota
                was_cut |= not done[i]
            if envs.autoreset == "NextStep":
                resetting = done
            elif envs.autoreset == "Disabled" and done.any():
                observation, info = envs.reset_finished(done, info)
        # A horizon that the user chose for this very time limit is no news.
        if was_cut and (agent.config.horizon is None or _limit(envs) != _limit(agent.envs)):
            advice = (
                "it is the agent's horizon" if agent.config.horizon else "give the environment a TimeLimit"
            )
            warn(f"evaluation cut an episode at {cut:,} steps, before it had ended: {advice}")
        return played


def _cut(agent: VOQL, envs: Environments) -> int:
    """For environments that have just been reset, and so show the limit of this episode."""
    if limit := agent.config.horizon or envs.time_limit():
        return limit
    declared = envs.declared_limit(may_reset=False)
    return max(agent.task.findings.cut, overrun_cut(declared) if declared else 0)


def _limit(envs: Environments) -> int | None:
    return envs.time_limit() or (None if envs.varies_limit() else envs.declared_limit(may_reset=False))


class Evaluator:
    """A callback that evaluates at the first episode's end after each multiple of `every` steps.

    Results go to `history`, as (steps, result), and to the agent's TensorBoard log.

    Args:
        env: an id or an environment. It may be `agent.env`, unless that is a vector.
        target_return: training stops once the mean return reaches this.
        target_success: or once the success rate reaches this, from 0 to 1.
        seed_once: as in `evaluate`.
    """

    def __init__(
        self,
        env: "str | AnyEnv",
        every: int = 2000,
        episodes: int = 20,
        seed: int = 1,
        target_return: float | None = None,
        target_success: float | None = None,
        *,
        seed_once: bool | None = None,
    ) -> None:
        self.seed_once = coerce("seed_once", seed_once, bool | None)
        self.env, self.seed = env, coerce("seed", seed, Count)
        self.every = coerce("every", every, PositiveInt)
        self.episodes = coerce("episodes", episodes, PositiveInt)
        self.target_return = coerce("target_return", target_return, Finite | None)
        self.target_success = coerce("target_success", target_success, Share | None)
        self.history: list[tuple[int, Evaluation]] = []
        self._steps: int | None = None
        self._due = False

    def __call__(self, agent: VOQL, episode: EpisodeSummary) -> bool:
        before = episode.steps - episode.length if self._steps is None else self._steps
        self._steps = episode.steps
        self._due |= episode.steps // self.every != before // self.every
        if not (self._due and self._may_pause(agent)):
            return False
        self._due, result = False, self._evaluate(agent)
        self.history.append((episode.steps, result))
        if agent.logger is not None:
            agent.logger.evaluation(result.returns, result.lengths, result.success_rate)
            agent.latest = Latest(
                result.returns, result.success_rate, self.target_return, self.target_success
            )
        if self.target_success is not None:
            if result.success_rate is None and len(self.history) == 1:
                warn(
                    "target_success cannot be reached while no episode's last info has is_success or "
                    "success: report one of them, or use target_return"
                )
            if result.success_rate is not None and result.success_rate >= self.target_success:
                return True
        return self.target_return is not None and result.mean >= self.target_return

    def _may_pause(self, agent: VOQL) -> bool:
        """Copies that it shares with training first finish their episodes."""
        if self.env is agent.envs.copies:
            return agent.interaction.wind_down()
        return not agent.learner.busy

    def _evaluate(self, agent: VOQL) -> Evaluation:
        return evaluate(agent, self.env, self.episodes, self.seed, seed_once=self.seed_once)
