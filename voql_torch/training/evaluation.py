"""Playing the deployed policy, without learning."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from voql_torch.checks import Count, Finite, PositiveInt, Share, coerce
from voql_torch.environments.normalisation import lent, statistics_of
from voql_torch.environments.task import match_spaces, overrun_cut
from voql_torch.environments.view import AnyEnv, Environments
from voql_torch.errors import VOQLError, warn
from voql_torch.logs.records import success_rate
from voql_torch.seeding import derive
from voql_torch.spaces.batches import as_one
from voql_torch.training.callbacks import EpisodeSummary
from voql_torch.training.voql import VOQL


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


def evaluate(agent: VOQL, env: "str | AnyEnv", episodes: int = 20, seed: int = 1) -> Evaluation:
    """Plays `episodes` episodes with `agent.predict`. It changes nothing that training does next.

    Args:
        env: an id, an environment, or a vector of them, which plays several episodes at once.
    """
    envs = Environments(env)
    try:
        return rollouts(agent, envs, coerce("episodes", episodes, PositiveInt), coerce("seed", seed, Count))
    finally:
        envs.close()


def rollouts(
    agent: VOQL, envs: Environments, episodes: int, seed: int, watch: Callable[[], Any] | None = None
) -> Evaluation:
    """`watch` is called after each reset and step, to record a frame."""
    match_spaces(agent.task.spaces, agent.task.bounds, envs, "the agent")
    if envs.is_same(agent.envs):
        if envs.is_vector and agent.interaction.playing:
            raise VOQLError("this vector environment is in the middle of training: evaluate on another one")
        agent.interaction.abandon()
    returns: list[float] = []
    lengths: list[int] = []
    successes: list[bool | None] = []
    with lent(statistics_of(agent.envs, agent.task), envs, agent.task):
        while len(returns) < episodes:
            # Each environment plays one episode a round. Taking the first to finish would favour short ones.
            played = _round(agent, envs, seed, len(returns), watch or (lambda: None))
            returns += played.returns
            lengths += played.lengths
            successes += played.successes
    return Evaluation(returns[:episodes], lengths[:episodes], successes[:episodes])


def _round(agent: VOQL, envs: Environments, seed: int, first: int, watch: Callable[[], Any]) -> Evaluation:
    """Episode `first` and, in a vector, those after it."""
    totals, steps, running = np.zeros(envs.count), np.zeros(envs.count, int), np.ones(envs.count, bool)
    observation, info = envs.reset(derive(seed, "evaluation", first), agent.task.actions)
    state, cut = None, _cut(agent, envs)
    successes: list[bool | None] = [None] * envs.count
    watch()
    while running.any() and steps.max() < cut:
        try:
            masks = envs.masks(info)
            if not envs.is_vector:
                observation, masks = as_one(envs.observation_space, observation), masks[0]
            action, state = agent.predict(observation, state, not steps.any(), action_masks=masks)
        except VOQLError as error:
            raise VOQLError(f"evaluation episode {first}, step {steps.max()}: {error}") from error
        observation, reward, terminated, truncated, info = envs.step(action)
        watch()
        totals += np.where(running, envs.numbers("the reward", reward), 0)
        steps += running
        if not (finite := np.isfinite(totals)).all():
            index = first + finite.argmin()
            raise VOQLError(f"evaluation episode {index}, step {steps.max()}: the reward is not finite")
        done = np.logical_or(envs.numbers("terminated", terminated), envs.numbers("truncated", truncated))
        for member in np.flatnonzero(running & (done | (steps >= cut))).tolist():
            successes[member] = envs.success(info, member)
        running &= ~done
        if envs.autoreset == "Disabled" and done.any():
            observation, info = envs.reset_finished(done, info)
    # A horizon that the user chose for this very time limit is no news.
    if running.any() and (agent.config.horizon is None or _limit(envs) != _limit(agent.envs)):
        advice = "it is the agent's horizon" if agent.config.horizon else "give the environment a TimeLimit"
        warn(f"evaluation cut an episode at {cut:,} steps, before it had ended: {advice}")
    return Evaluation(totals.tolist(), steps.tolist(), successes)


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
        env: one that the agent does not train on, or an id.
        target_return: training stops once the mean return reaches this.
        target_success: or once the success rate reaches this, from 0 to 1.
    """

    def __init__(
        self,
        env: "str | AnyEnv",
        every: int = 2000,
        episodes: int = 20,
        seed: int = 1,
        target_return: float | None = None,
        target_success: float | None = None,
    ) -> None:
        self.env, self.seed = env, coerce("seed", seed, Count)
        self.every = coerce("every", every, PositiveInt)
        self.episodes = coerce("episodes", episodes, PositiveInt)
        self.target_return = coerce("target_return", target_return, Finite | None)
        self.target_success = coerce("target_success", target_success, Share | None)
        self.history: list[tuple[int, Evaluation]] = []
        self._steps: int | None = None

    def __call__(self, agent: VOQL, episode: EpisodeSummary) -> bool:
        before = episode.steps - episode.length if self._steps is None else self._steps
        self._steps = episode.steps
        if episode.steps // self.every == before // self.every:
            return False
        result = self._evaluate(agent)
        self.history.append((episode.steps, result))
        if agent.logger is not None:
            agent.logger.evaluation(result.returns, result.lengths, result.success_rate)
        if self.target_success is not None:
            if result.success_rate is None and len(self.history) == 1:
                warn(
                    "target_success cannot be reached while no episode's last info has is_success or "
                    "success: report one of them, or use target_return"
                )
            if result.success_rate is not None and result.success_rate >= self.target_success:
                return True
        return self.target_return is not None and result.mean >= self.target_return

    def _evaluate(self, agent: VOQL) -> Evaluation:
        return evaluate(agent, self.env, self.episodes, self.seed)
