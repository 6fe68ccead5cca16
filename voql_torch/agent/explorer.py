"""The exploring action: greedy on f_1 until the switch, and on f_2 from there on."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from voql_torch.agent.episode import Episode
from voql_torch.config import Config
from voql_torch.core.heads import Head
from voql_torch.core.switching import should_switch
from voql_torch.data.store import Array
from voql_torch.interface.q_function import QFunction
from voql_torch.spaces.actions import Code
from voql_torch.spaces.components import POINTS
from voql_torch.spaces.problem import Problem

TIE = 1e-7
"""Values this close to the best are tied with it."""


@dataclass(frozen=True)
class Randomness:
    """The intrinsic reward does not lead to every action, so some actions are random."""

    epsilon: float = 0.2
    """ε of ε-greedy, which acts with goals, and on each component that has a value of its own."""
    perturbed: float = 0.15
    """Otherwise, until the switch, an action is drawn with this chance from a softmax of the values. After
    it, that would drown the intrinsic value's small differences. On a task that is scored at its end every
    action is drawn so: no choice there can be undone, and only other episodes can try another."""
    temperature: float = 1.0
    """The softmax's temperature, as a multiple of the usual size of b_1. It favours near-best actions."""
    noise: float = 0.2 / 3
    """The standard deviation of the Gaussian noise on a real component, whose range is [−1, 1]."""
    duration_exponent: float = 2.0
    """In εz-greedy (arXiv 2006.01782), a random action lasts n decisions with a chance that falls as n to
    minus this. `Config.random_actions` is its ε."""
    longest: int = 100
    """It lasts at most this many."""
    fewest_per_episode: float = 1.0
    """After a switch, and on a task that is scored at its end, ε is raised to give a short episode this many
    random actions. Otherwise a small reward that ends the episode at once would hide the untried actions."""
    highest_raised_chance: float = 0.5
    """It is raised no higher than this, or episodes of one decision would never use what was learnt."""


RANDOMNESS = Randomness()


class Explorer:
    def __init__(self, config: Config, problem: Problem) -> None:
        self.config, self.components = config, problem.components
        self._has_goals = bool(problem.layout.desired_goal)
        self._sizes = np.array(self.components.sizes, int)

    def act(self, q: QFunction, episodes: Sequence[Episode]) -> None:
        """Sets each episode's action, unless it is logged or a trial, and its memory after that."""
        deciding = [episode for episode in episodes if self._decides(q, episode)]
        if deciding:
            situations = [episode.situation for episode in deciding]
            for episode, situation, values in zip(deciding, situations, q.values(situations), strict=True):
                self._choose(q, episode, values)
                episode.sigma = q.sigma_on_arrival(situation, episode.action, episode.index + 1)
        histories = q.remember(
            [episode.situation for episode in episodes],
            [episode.action for episode in episodes],
            [episode.key not in episode.visits for episode in episodes],
        )
        for episode, history in zip(episodes, histories, strict=True):
            episode.next_history = history

    def _decides(self, q: QFunction, episode: Episode) -> bool:
        """Whether the values are read. A given action needs them only at its start, or for the paper's σ̄."""
        if episode.logged or episode.trial:
            return not episode.level or self.config.weights == "arrival"
        if episode.level % q.assumptions.action_repeat == 0:
            return True
        mask, last = episode.state.mask, episode.action_mask
        return not (mask is last or np.array_equal(mask, last))

    def _choose(self, q: QFunction, episode: Episode, values: Array) -> None:
        """From the four value heads, (4, P·M)."""
        mask, (lowest, highest), parts = episode.state.mask, q.limits, self.components.shape[0]
        values = np.where(mask, values, -np.inf)
        best = values.reshape(len(values), parts, -1).max(2).sum(1) / parts
        best = np.minimum(np.maximum(best, lowest), highest)
        if not episode.level:
            episode.start_values = q.start_returns(best)
        if episode.logged or episode.trial:
            return

        episode.action_mask = mask
        optimistic, over_optimistic = float(best[Head.OPTIMISTIC]), float(best[Head.OVER_OPTIMISTIC])
        episode.peak_gap = max(episode.peak_gap, over_optimistic - optimistic)
        if episode.switch_level is None and should_switch(optimistic, over_optimistic, episode.threshold):
            episode.switch_level = episode.level
        if not q.values_untried_actions and self._epsilon_z(q, episode):
            return
        head = Head.OPTIMISTIC if episode.switch_level is None else Head.OVER_OPTIMISTIC
        scores = values[head]
        if not self.config.soft_cap:
            scores = np.where(mask, scores.clip(lowest[head], highest[head]), -np.inf)
        if self.components.joint:
            episode.action = self._joint_action(q, episode, scores)
        else:
            episode.action = self._action_by_component(episode, scores)

    def _joint_action(self, q: QFunction, episode: Episode, scores: Array) -> Code:
        """Greedy, less the penalty for repeats, with some randomness."""
        rng, key = episode.rng, episode.key
        if self._has_goals and rng.random() < RANDOMNESS.epsilon:
            return self._random(episode)
        scores = q.penalties.lowered(scores, key, episode.visits.get(key))
        if self._draws_from_softmax(q, episode):
            scores = scores + RANDOMNESS.temperature * q.tolerance * rng.gumbel(size=len(scores))
        (ties,) = np.nonzero(scores >= scores.max() - TIE)
        return int(ties[0] if len(ties) == 1 else ties[rng.integers(len(ties))])

    def _draws_from_softmax(self, q: QFunction, episode: Episode) -> bool:
        if q.tolerance <= 0 or self._has_goals or episode.guided:
            return False
        if q.assumptions.scored:
            return True
        return episode.switch_level is None and episode.rng.random() < RANDOMNESS.perturbed

    def _action_by_component(self, episode: Episode, scores: Array) -> Code:
        """ε-greedy in each component, with Gaussian noise on the real ones."""
        rng, parts, finite = episode.rng, self.components.shape[0], len(self._sizes)
        choices = (scores + TIE * rng.random(len(scores))).reshape(parts, -1).argmax(1)
        real = choices[finite:] * (2 / (POINTS - 1)) - 1 + rng.normal(0, RANDOMNESS.noise, parts - finite)
        action = np.append(np.minimum(choices[:finite], self._sizes - 1), real.clip(-1, 1))
        drawn = rng.random(parts) < RANDOMNESS.epsilon
        return np.where(drawn, self._random(episode), action).astype(np.float32)

    def _random(self, episode: Episode) -> Code:
        """Any allowed action. A real component favours its bounds, where it does most."""
        mask, rng = episode.state.mask, episode.rng
        if self.components.joint:
            return int(rng.choice(np.flatnonzero(mask)))
        allowed = mask.reshape(self.components.shape)[: len(self._sizes)]
        allowed = allowed & (np.arange(allowed.shape[1]) < self._sizes[:, None])
        real = np.cos(np.pi * rng.random(self.components.real))
        return np.append((rng.random(allowed.shape) + allowed).argmax(1), real).astype(np.float32)

    def _random_chance(self, q: QFunction, episode: Episode) -> float:
        chance = self.config.random_actions
        if episode.switch_level is None and (episode.guided or not q.assumptions.scored):
            return 0.0 if episode.guided else chance
        raised = RANDOMNESS.fewest_per_episode / q.assumptions.episode_length
        return chance and max(chance, min(raised, RANDOMNESS.highest_raised_chance))

    def _epsilon_z(self, q: QFunction, episode: Episode) -> bool:
        """Now and then repeats a random action for a heavy-tailed time, or until it leads nowhere new.

        Returns whether it has set the action.
        """
        state, rng = episode.state, episode.rng
        allowed = state.mask[episode.action or 0] if self.components.joint else state.mask.all()
        if episode.random_repeats and allowed and episode.key not in episode.visits:
            episode.random_repeats -= 1
            return True
        episode.random_repeats = 0
        if rng.random() >= self._random_chance(q, episode):
            return False
        episode.action = self._random(episode)
        episode.random_repeats = min(int(rng.zipf(RANDOMNESS.duration_exponent)), RANDOMNESS.longest) - 1
        return True
