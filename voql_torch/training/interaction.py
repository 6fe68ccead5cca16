"""Turns an environment's observations and results into the learner's episodes."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from voql_torch.acting.episode import Episode
from voql_torch.acting.learner import Learner
from voql_torch.environments.endings import Endings, Trail
from voql_torch.environments.task import Task
from voql_torch.environments.view import Environments, Info
from voql_torch.errors import VOQLError, warn
from voql_torch.experience.store import Array
from voql_torch.measures.regret import Regret, has_model
from voql_torch.shield import shielded


class Ended(NamedTuple):
    episode: Episode
    success: bool | None


class Interaction:
    """Keeps one open episode for each environment.

    Attributes:
        playing: whether `learn` is running, and so relies on the environment's state.
        cut_is_news: whether the user has yet to hear that episodes without a limit are cut.
    """

    def __init__(self, envs: Environments, task: Task, learner: Learner, exact_regret: bool) -> None:
        self.envs, self.task, self.learner = envs, task, learner
        self.regret = Regret.find(envs, task, learner.config) if exact_regret else None
        # With data for each level, nothing follows the last level anyway. A model's endings are exact.
        judged = task.problem.pooled and not has_model(envs)
        limit = (envs.time_limit() or task.findings.horizon) if judged else None
        self.endings = Endings(limit, bool(task.problem.layout.pictures))
        self.playing = self.cut_is_news = False
        self._warned: set[str] = set()
        self.abandon()

    def abandon(self) -> None:
        """Forgets the open episodes. Their steps stay in the store, as if truncated."""
        self.episodes: list[Episode | None] = [None] * self.envs.count
        self._trails: dict[int, Trail] = {}
        # With next-step autoreset, the last observation of each environment that has yet to reset.
        self._finals: dict[int, tuple[Array, int]] = {}
        self._acted = self._masked = False

    @shielded
    def act(self, observation: Any, info: Info, observed: bool = False) -> Any:
        """`observed` promises that the open episodes are where `observe` last saw them."""
        if not observed or any(episode is None for episode in self.episodes):
            self._look(observation, info, observed)
        chosen = iter(self.learner.choose([episode for episode in self.episodes if episode is not None]))
        indices = [0 if episode is None else next(chosen) for episode in self.episodes]
        self._acted = True
        if self.regret is not None and self.episodes[0] is not None:
            self.regret.note(indices[0])
        return self.task.actions.batch(indices) if self.envs.is_vector else self.task.actions[indices[0]]

    @shielded
    def observe(
        self,
        reward: Any,
        observation: Any,
        terminated: Any,
        truncated: Any,
        info: Info,
        cut: float = math.inf,
    ) -> list[Ended]:
        """Returns the episodes that ended, or that reached `cut` steps. A refused step is not stored."""
        if not self._acted:
            raise VOQLError("observe needs an action to follow: call act first, once for each step")
        envs = self.envs
        rewards = envs.numbers("the reward", reward).tolist()
        terminations = envs.numbers("terminated", terminated).tolist()
        truncations = envs.numbers("truncated", truncated).tolist()
        observations = envs.split(observation)
        # Nothing follows a termination, and `action_masks()` need not work there.
        masks = envs.masks(info, ask=not all(terminations))
        if self._masked and info is None and not all(terminations) and all(mask is None for mask in masks):
            self._warn_once("masks", "act was given a mask: pass info to observe too, or planning ignores it")

        steps = []
        for i, episode in enumerate(self.episodes):
            # Without an episode, this step only reset the environment, and is no transition.
            if episode is not None:
                done = bool(terminations[i] or truncations[i])
                if done and envs.autoreset == "SameStep":
                    observations[i], masks[i] = self._before_reset(info, i)
                _check_reward(rewards[i], episode.index, episode.level)
                row = self._encode(observations[i], episode.index, episode.level + 1)
                try:
                    mask = self.task.actions.mask_at(observations[i], masks[i])
                except VOQLError:
                    if not terminations[i]:
                        raise
                    mask = None
                steps.append((i, episode, row, mask, done))

        self._acted, self._finals, ended = False, {}, []
        for i, episode, row, mask, done in steps:
            over = done or episode.level + 1 >= cut
            reported = bool(terminations[i]) and not envs.timed_out(info, i)
            final = self.endings.terminated(reported, episode.level + 1, self._trails[i], row, rewards[i])
            self.learner.record(episode, rewards[i], row, None if final else mask, final, over)
            if over:
                ended.append(Ended(episode, envs.success(info, i)))
                self.episodes[i] = None
                self._check_ending(episode, done)
                if envs.autoreset == "NextStep":
                    self._finals[i] = row, episode.level
        return ended

    @shielded
    def replay(
        self,
        observations: Sequence[Any],
        actions: Sequence[Any],
        rewards: Sequence[float],
        terminated: bool,
        masks: Sequence[Any] | None,
    ) -> None:
        """Stores a logged episode, all of it or none."""
        if not len(observations) - 1 == len(actions) == len(rewards) > 0:
            raise VOQLError(
                f"an episode of n ≥ 1 steps has n + 1 observations, n actions and n rewards, "
                f"not {len(observations)}, {len(actions)} and {len(rewards)}"
            )
        if masks is not None and len(masks) != len(observations):
            raise VOQLError(f"{len(observations)} observations need as many action masks, not {len(masks)}")
        given = [None] * len(observations) if masks is None else masks
        allowed = list(map(self.task.actions.mask_at, observations, given))
        try:
            numbers = np.array(rewards, float).reshape(len(actions)).tolist()
        except (TypeError, ValueError) as error:
            raise VOQLError(f"each reward must be one number: {error}") from error
        index = self.learner.tally.episodes
        rows = [self._encode(observation, index, level) for level, observation in enumerate(observations)]
        for level, reward in enumerate(numbers):
            _check_reward(reward, index, level)
        indices = [self.task.actions.index(action) for action in actions]
        trail, final = Trail(rows[0]), False
        for length, (row, reward) in enumerate(zip(rows[1:], numbers, strict=True), 1):
            final = self.endings.terminated(terminated and length == len(numbers), length, trail, row, reward)
        self.learner.replay(rows, indices, numbers, allowed, final)

    def _look(self, observation: Any, info: Info, observed: bool) -> None:
        """Moves the open episodes to these observations, and begins the others."""
        masks = self.envs.masks(info)
        self._masked = any(mask is not None for mask in masks)
        for i, single in enumerate(self.envs.split(observation)):
            episode, index = self.episodes[i], self.learner.tally.episodes
            if episode is not None:
                if not observed:
                    mask = self.task.actions.mask_at(single, masks[i])
                    if mask is None and masks[i] is None:
                        # `observe` has its mask already, if this call brings none.
                        mask = self.learner.mask(episode)
                    self.learner.move(episode, self._encode(single, episode.index, episode.level), mask)
                continue
            if i in self._finals:
                # Another observation than the last means that the caller has reset the environment.
                row, level = self._finals[i]
                if observed or np.array_equal(row, self._encode(single, index, level)):
                    continue
            row = self._encode(single, index, 0)
            self.episodes[i] = self.learner.begin(row, self.task.actions.mask_at(single, masks[i]))
            self._trails[i] = Trail(row)

    def _before_reset(self, info: Info, member: int) -> tuple[Any, Any]:
        """With same-step autoreset, an episode's last observation and mask."""
        observation = self.envs.entry(info, "final_obs", member)
        if observation is None:
            raise VOQLError("with same-step autoreset, observe needs the step's info, for its final_obs")
        return observation, (self.envs.entry(info, "final_info", member) or {}).get("action_mask")

    def _check_ending(self, episode: Episode, by_itself: bool) -> None:
        if not by_itself and episode.level > self.task.findings.horizon:
            self._warn_once(
                "cut",
                f"episode {episode.index} was cut at {episode.level:,} steps, far beyond the limit of "
                f"{self.task.findings.horizon:,} that the environment seems to declare: set horizon",
            )
        elif not by_itself and self.cut_is_news:
            self._warn_once(
                "cut",
                f"the environment has no time limit, so episodes are cut at the agent's horizon of "
                f"{episode.level:,} steps: give it a TimeLimit to change that",
            )
        if (bounds := self.learner.config.return_range) is not None:
            slack = 1e-6 * (bounds[1] - bounds[0])
            if not bounds[0] - slack <= episode.total <= bounds[1] + slack:
                self._warn_once(
                    "range",
                    f"episode {episode.index} returned {episode.total:g}, outside return_range {bounds}: "
                    "widen it, or leave it unset. Values beyond it are clipped in planning, never in reports",
                )

    def _warn_once(self, kind: str, message: str) -> None:
        if kind not in self._warned:
            self._warned.add(kind)
            warn(message)

    def _encode(self, observation: Any, episode: int, level: int) -> Array:
        try:
            return self.task.encoder(observation, level)
        except ValueError as error:
            raise VOQLError(
                f"episode {episode}, step {level}: the observation cannot be used: {error}"
            ) from error


def _check_reward(reward: float, episode: int, level: int) -> None:
    if not math.isfinite(reward):
        raise VOQLError(f"episode {episode}, step {level + 1}: the reward is {reward}, and must be finite")
