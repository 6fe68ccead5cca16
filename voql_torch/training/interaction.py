"""Turns an environment's observations and results into the learner's episodes."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from voql_torch.agent.episode import Episode
from voql_torch.agent.learner import Learner, Outcome
from voql_torch.data.store import Array
from voql_torch.environments.endings import Endings, Trail
from voql_torch.environments.goals import normalisation_obstacle, warn_off
from voql_torch.environments.logged import Logged
from voql_torch.environments.normalisation import statistics_of
from voql_torch.environments.own_rewards import OwnRewards
from voql_torch.environments.task import Task, longer_limit
from voql_torch.environments.view import Environments, Info
from voql_torch.errors import VOQLError, warn
from voql_torch.measures.regret import Regret, has_model
from voql_torch.shield import shielded

_LONGEST_WAIT = 2
"""An update that has been put off for this many horizons gets a warning."""


class Ended(NamedTuple):
    episode: Episode
    success: bool | None
    total_reward: float
    """In the environment's own units. The episode's is in those that the agent learns from."""


class Interaction:
    """Keeps one open episode for each environment.

    Attributes:
        playing: whether `learn` is running, and so relies on the environment's state.
        cut_is_news: whether the user has yet to be warned that episodes without a limit are cut.
        seed_once: whether `learn` seeds only its first reset, or None while that has to be found out.
        seeded: whether it has made that reset.
        used_a_plan: whether any action has been chosen after the first update.
        abandoned: whether `act` has not been called since `abandon`, so that `learn` has to reset.
    """

    def __init__(self, envs: Environments, task: Task, learner: Learner, exact_regret: bool) -> None:
        self.envs, self.task, self.learner = envs, task, learner
        self._exact_regret = exact_regret
        self.regret = self._find_regret()
        # With data for each level, nothing follows the last level anyway. A model's endings are exact.
        judged = task.problem.pooled and not has_model(envs)
        limit = (envs.time_limit() or task.findings.horizon) if judged else None
        self.endings = Endings(limit, bool(task.problem.layout.pictures))
        self.playing = self.cut_is_news = self.seeded = self.used_a_plan = False
        self.seed_once: bool | None = learner.config.seed_once or None
        self._own_rewards = OwnRewards(envs)
        # What is asked of workers now can still be answered when they have gone.
        self._normalised = bool(statistics_of(envs, task))
        self._warned: set[str] = set()
        self.abandon()

    def abandon(self) -> None:
        """Forgets the open episodes. Their steps stay in the store, as if truncated."""
        self.episodes: list[Episode | None] = [None] * self.envs.count
        self._trails: dict[int, Trail] = {}
        self._own_totals: dict[int, float] = {}
        # With next-step autoreset, the last observation of each environment that has yet to reset, its level,
        # and whether the environment itself shows that.
        self._finals: dict[int, tuple[Array, int, bool]] = {}
        self._acted = self._masked = self.learner.busy = False
        self.abandoned = True
        # While winding down, the indices of the episodes to wait for.
        self._awaited: set[int] | None = None
        self._steps_put_off = 0

    @property
    def winding_down(self) -> bool:
        return self._awaited is not None

    def wind_down(self) -> bool:
        """Lets the episodes that were open at the first call finish, and says whether they have.

        Then it abandons any later episodes. The members of `Copies` begin none, since only they can wait.
        """
        open_now = {episode.index for episode in self.episodes if episode is not None}
        self._awaited = open_now if self._awaited is None else self._awaited & open_now
        if self._awaited:
            return False
        self.abandon()
        return True

    def drop(self, member: int) -> None:
        """Forgets one open episode, whose environment has crashed. Its steps stay, as if truncated."""
        self.episodes[member] = None

    @shielded
    def rest(self) -> None:
        """If no episode is open, does what `update_between_episodes` has put off."""
        learner = self.learner
        if (learner.busy or learner.put_off) and all(episode is None for episode in self.episodes):
            learner.busy, self._steps_put_off = False, 0
            self._review_goals()
            learner.rest()

    @shielded
    def act(self, observation: Any, info: Info, observed: bool = False) -> Any:
        """`observed` promises that the open episodes are where `observe` last saw them."""
        if self.abandoned:
            self.rest()
        if not observed or any(episode is None for episode in self.episodes):
            self._look(observation, info, observed)
        self.abandoned, self.learner.busy = False, self.learner.config.update_between_episodes
        chosen = iter(self.learner.choose([episode for episode in self.episodes if episode is not None]))
        idle = self.task.actions.first_allowed()
        indices = [idle if episode is None else next(chosen) for episode in self.episodes]
        self._acted, self.used_a_plan = True, self.learner.planner.plans > 0
        self._own_rewards.before_step()
        if self.regret is not None and self.episodes[0] is not None:
            assumed = self.learner.planner.assumptions
            self.regret.note(indices[0], assumed.exact and assumed.action_repeat == 1)
        return self.task.actions.batch(indices) if self.envs.is_vector else self.task.actions[indices[0]]

    @shielded
    def observe(
        self,
        reward: Any,
        observation: Any,
        terminated: Any,
        truncated: Any,
        info: Info,
        may_cut: bool = False,
    ) -> list[Ended]:
        """Returns the episodes that ended or, with `may_cut`, were cut. A refused step is not stored."""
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
            self._warn_once("masks", "act was given a mask: pass info to observe too, or updates ignore it")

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
        own_rewards = self._own_rewards.of(rewards, terminations).tolist()
        for i, episode, row, mask, done in steps:
            if episode.level + 1 == self.task.findings.horizon and not done:
                self.follow_limit()
            over = done or (may_cut and episode.level + 1 >= self.task.findings.cut)
            reported = bool(terminations[i]) and not envs.timed_out(info, i)
            final = self.endings.terminated(reported, episode.level + 1, self._trails[i], row, rewards[i])
            own_info = envs.info_of(info, i) if self.task.goals else {}
            kept = self._check_goal(observations[i], rewards[i], own_info, episode.state.row, row)
            self.learner.record(episode, Outcome(rewards[i], row, None if final else mask, final, over, kept))
            self._review_goals()
            self._own_totals[i] += own_rewards[i]
            if reported:
                self._revise_endings()
            if over:
                ended.append(Ended(episode, envs.success(info, i), self._own_totals[i]))
                self.episodes[i] = None
                self._check_ending(episode, done)
                if episode.level > self.task.findings.horizon:
                    self.follow_limit(episode.level)
                if envs.autoreset == "NextStep":
                    self._finals[i] = row, episode.level, not may_cut and envs.awaits_reset(i)
        if ended and self._normalised and envs.is_vector:
            statistics_of(envs, self.task)  # A checkpoint gets these, should the workers go.
        self.rest()
        if self.learner.put_off and not may_cut:
            self._check_wait()
        return ended

    @shielded
    def follow_limit(self, played: int = 0) -> None:
        """Lengthens a horizon that was found, and not set, to a raised limit or to an episode so long."""
        task = self.task
        if self.learner.config.horizon or not (longer := longer_limit(task.findings, self.envs, played)):
            return
        if task.lengthen(*longer):
            self.learner.lengthen(task.findings.horizon)
            self.endings.lengthen(self.envs.time_limit() or task.findings.horizon)
            self.regret = self._find_regret()
        else:
            self._warn_once(
                "longer",
                f"this environment's episodes can last {longer[0]:,} steps, but the agent's values keep "
                f"the horizon of {task.findings.horizon:,} that it began with: set a longer horizon",
            )

    def encoded(self, logged: Logged) -> tuple[list[Array], list[Any], list[Any]]:
        """A logged episode's rows, actions and masks. It refuses what does not fit, and stores nothing."""
        index = self.learner.tally.episodes
        allowed = list(map(self.task.actions.mask_at, logged.observations, logged.masks))
        rows = [self._encode(single, index, level) for level, single in enumerate(logged.observations)]
        for level, reward in enumerate(logged.rewards):
            _check_reward(reward, index, level)
        return rows, [self.task.actions.index(action) for action in logged.actions], allowed

    @shielded
    def replay(self, logged: Logged) -> None:
        """Stores a logged episode, all of it or none."""
        (rows, indices, allowed), steps = self.encoded(logged), len(logged.rewards)
        if steps > self.task.findings.horizon:
            # The log may come from under another time limit, which says nothing of this one.
            self.follow_limit(0 if self.envs.time_limit() else steps)
        trail = Trail(rows[0])
        outcomes, infos = [], logged.infos or [{}] * steps
        for length, (reward, info) in enumerate(zip(logged.rewards, infos, strict=True), 1):
            last, row = length == steps, rows[length]
            final = self.endings.terminated(logged.terminated and last, length, trail, row, reward)
            kept = self._check_goal(logged.observations[length], reward, info, rows[length - 1], row)
            outcomes.append(Outcome(reward, row, allowed[length], final, last, kept))
        self.learner.replay(rows[0], allowed[0], indices, outcomes)
        self._revise_endings()

    def _revise_endings(self) -> None:
        if (terminated := self.endings.revised(self.learner.store)) is not None:
            self.learner.store.steps["terminated"][:] = terminated
            self.learner.lengthen(self.task.findings.horizon)  # The same horizon, to force an update.
        self._review_goals()

    def offer_goals(self) -> None:
        """Turns hindsight goals on or off, by what the steps have shown of `compute_reward`."""
        goals = self.task.goals
        self.learner.planner.goal_reward = goals if goals is not None and goals.usable else None

    def _check_goal(
        self, observation: Any, reward: float, info: Mapping[str, Any], before: Array, after: Array
    ) -> Array | None:
        """What must be stored with a step between these rows, for its reward under another goal."""
        task = self.task
        if task.goal_obstacle is not None:
            obstacle, task.goal_obstacle = task.goal_obstacle, None
            warn_off(obstacle)
        if (goals := task.goals) is None or goals.verdict.wrong:
            return None
        if not goals.verdict.steps and (reason := normalisation_obstacle(statistics_of(self.envs, task))):
            goals.turn_off(reason)
        kept = goals.check(observation, reward, info, before, after)
        self.offer_goals()
        return kept

    def _review_goals(self) -> None:
        if self.task.goals is not None and not self.learner.busy:
            self.task.goals.review(self.learner.store, self.task.problem.layout)
            self.offer_goals()

    def _find_regret(self) -> Regret | None:
        return Regret.find(self.envs, self.task, self.learner.config) if self._exact_regret else None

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
            if self.winding_down and self.envs.copies is not None:
                continue
            if i in self._finals:
                # The caller has reset the environment if that says so, or if the observation is another.
                row, level, shown = self._finals[i]
                same = observed or np.array_equal(row, self._encode(single, index, level))
                if same and (not shown or self.envs.awaits_reset(i)):
                    continue
            row = self._encode(single, index, 0)
            self.episodes[i] = self.learner.begin(row, self.task.actions.mask_at(single, masks[i]))
            self._trails[i], self._own_totals[i] = Trail(row), 0.0

    def _before_reset(self, info: Info, member: int) -> tuple[Any, Any]:
        """With same-step autoreset, an episode's last observation and mask."""
        observation = self.envs.entry(info, "final_obs", member)
        if observation is None:
            raise VOQLError("with same-step autoreset, observe needs the step's info, for its final_obs")
        return observation, (self.envs.entry(info, "final_info", member) or {}).get("action_mask")

    def _check_wait(self) -> None:
        """In a loop of the user's own, the moment for an update may never come."""
        self._steps_put_off += 1
        if self._steps_put_off > _LONGEST_WAIT * self.task.findings.horizon:
            what = (
                "all the vector's episodes end in the same step"
                if self.envs.is_vector
                else "the episode ends"
            )
            self._warn_once(
                "wait",
                f"an update has waited for {self._steps_put_off:,} steps: with update_between_episodes, "
                f"nothing is learnt until {what}. Pass truncated=True when the agent may pause, and reset",
            )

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
                    "widen it, or leave it unset. Values beyond it are clipped in updates, never in reports",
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
