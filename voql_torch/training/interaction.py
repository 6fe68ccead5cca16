"""Turns an environment's observations and results into the learner's episodes."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from voql_torch.agent.episode import Episode
from voql_torch.agent.learner import Learner
from voql_torch.agent.store import Array
from voql_torch.errors import VOQLError
from voql_torch.spaces.environments import Environments
from voql_torch.spaces.task import Task
from voql_torch.training.regret import Regret

Info = Mapping[str, Any] | None


class Interaction:
    """Keeps one open episode for each environment."""

    def __init__(self, envs: Environments, task: Task, learner: Learner) -> None:
        self.envs, self.task, self.learner = envs, task, learner
        self.regret = Regret.find(envs, task, clip_before_ranking=not learner.config.soft_cap)
        self._warned = False
        self.abandon()

    def abandon(self) -> None:
        """Forgets the open episodes. Their steps stay in the store, as if truncated."""
        self.episodes: list[Episode | None] = [None] * self.envs.count
        self._resetting = [False] * self.envs.count
        self._acted = False

    def act(self, observation: Any, info: Info) -> Any:
        masks = self.envs.masks(info)
        for i, single in enumerate(self.envs.split(observation)):
            episode = self.episodes[i]
            if episode is not None:
                # `observe` has its mask already, if this call brings none.
                mask = (
                    self.task.actions.mask(masks[i]) if masks[i] is not None else self.learner.mask(episode)
                )
                self.learner.move(episode, self._encode(single, episode.index, episode.level), mask)
            elif not self._resetting[i]:
                self.episodes[i] = self.learner.begin(
                    self._encode(single, self.learner.tally.episodes, 0), self.task.actions.mask(masks[i])
                )
        chosen = iter(self.learner.choose([episode for episode in self.episodes if episode is not None]))
        indices = [0 if episode is None else next(chosen) for episode in self.episodes]
        self._acted = True
        if self.regret is not None:
            self.regret.note(indices[0])
        return self.task.actions.batch(indices) if self.envs.is_vector else self.task.actions[indices[0]]

    def observe(
        self,
        reward: Any,
        observation: Any,
        terminated: Any,
        truncated: Any,
        info: Info,
        cut: float = math.inf,
    ) -> list[Episode]:
        """Returns the episodes that ended, or that reached `cut` steps."""
        if not self._acted:
            raise VOQLError("observe needs an action to follow: call act first, once for each step")
        self._acted = False
        rewards, terminations, truncations = (
            np.reshape(x, self.envs.count) for x in (reward, terminated, truncated)
        )
        observations, masks, ended = self.envs.split(observation), self.envs.masks(info), []
        for i, episode in enumerate(self.episodes):
            if episode is None:
                # This step only reset the environment, and is no transition.
                self._resetting[i] = False
                continue
            done = bool(terminations[i] or truncations[i])
            if done and self.envs.autoreset == "SameStep":
                if info is None or "final_obs" not in info:
                    raise VOQLError(
                        "with same-step autoreset, observe needs the step's info, for its final_obs"
                    )
                observations[i], masks[i] = (
                    info["final_obs"][i],
                    self.envs.masks_in(info.get("final_info", {}))[i],
                )
            done = done or episode.level + 1 >= cut
            self._record(episode, rewards[i], observations[i], masks[i], bool(terminations[i]), done)
            if done:
                ended.append(episode)
                self.episodes[i], self._resetting[i] = None, self.envs.autoreset == "NextStep"
        return ended

    def replay(
        self, observations: Sequence[Any], actions: Sequence[Any], rewards: Sequence[float], terminated: bool
    ) -> None:
        """Stores a logged episode, all of it or none."""
        if not len(observations) - 1 == len(actions) == len(rewards) > 0:
            raise VOQLError(
                f"an episode of n ≥ 1 steps has n + 1 observations, n actions and n rewards, "
                f"not {len(observations)}, {len(actions)} and {len(rewards)}"
            )
        index = self.learner.tally.episodes
        rows = [self._encode(observation, index, level) for level, observation in enumerate(observations)]
        checked = [_finite_reward(reward, index, level) for level, reward in enumerate(rewards)]
        self.learner.replay(
            rows, [self.task.actions.index(action) for action in actions], checked, terminated
        )

    def _record(
        self, episode: Episode, reward: Any, observation: Any, mask: Any, terminated: bool, done: bool
    ) -> None:
        reward = _finite_reward(reward, episode.index, episode.level)
        row = self._encode(observation, episode.index, episode.level + 1)
        self.learner.record(episode, reward, row, self.task.actions.mask(mask), terminated, done)
        bounds = self.learner.config.return_range
        if done and bounds is not None and not self._warned:
            slack = 1e-6 * (bounds[1] - bounds[0])
            self._warned = not bounds[0] - slack <= episode.total <= bounds[1] + slack
            if self._warned:
                message = f"episode {episode.index} returned {episode.total:g}, outside return_range {bounds}: widen it, or leave it unset"
                warnings.warn(
                    f"{message}. Values beyond it are clipped in planning, and never in reports", stacklevel=2
                )

    def _encode(self, observation: Any, episode: int, level: int) -> Array:
        try:
            return self.task.encoder(observation, level)
        except ValueError as error:
            raise VOQLError(
                f"episode {episode}, step {level}: the observation cannot be used: {error}"
            ) from error


def _finite_reward(reward: Any, episode: int, level: int) -> float:
    if not math.isfinite(reward):
        raise VOQLError(f"episode {episode}, step {level + 1}: the reward is {reward}, and must be finite")
    return float(reward)
