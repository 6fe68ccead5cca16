"""The exploring action: greedy on f_1 until the switch, and on f_2 from there on."""

from collections.abc import Iterable, Sequence

import numpy as np
import torch
from torch import Tensor

from voql_torch.agent.episode import Episode
from voql_torch.agent.numpy_twin import twin_of
from voql_torch.config import Config
from voql_torch.core.heads import Head
from voql_torch.core.switching import should_switch
from voql_torch.core.variance import paper_sigma_bar, paper_variance
from voql_torch.data.store import Array, Store
from voql_torch.features.neural import NeuralFeatures
from voql_torch.lsvi.plan import Estimate, Plan, Reading
from voql_torch.lsvi.radii import paper_constants
from voql_torch.spaces.actions import Code
from voql_torch.spaces.components import POINTS
from voql_torch.spaces.problem import Problem

TIE = 1e-7
"""Values this close to the best are tied with it."""
DITHER = 0.2
"""With goals, or with a value for each component, each is drawn at random with this chance, and a real one is
otherwise moved by noise of a third of this size. Novelty does not lead to every action for every goal."""


class Explorer:
    def __init__(self, config: Config, problem: Problem, store: Store, device: torch.device) -> None:
        self.config, self.components, self.store, self.device = config, problem.components, store, device
        self._constants = paper_constants(config, problem) if config.weights == "arrival" else None
        self._has_goals, self._horizon = bool(problem.layout.desired_goal), problem.horizon
        self._sizes = np.array(self.components.sizes, int)

    def act(self, plan: Plan, episodes: Sequence[Episode]) -> None:
        """Sets each episode's action, unless it is logged or a trial, and its memory after that.

        The episodes' levels share a group.
        """
        if self._constants is not None or not (twin := twin_of(plan, len(episodes))):
            self._act_in_torch(plan, episodes)
            return
        for episode in episodes:
            (row, key, _), history = episode.state, episode.history
            vector = twin.vector(row)
            if self._decides(plan, episode):
                self._choose(plan, episode, twin.values(row, vector, history, plan.head_of(episode.level)))
            episode.next_history = twin.remember(
                history, row, vector, episode.action, key not in episode.visits
            )

    @torch.no_grad()
    def _act_in_torch(self, plan: Plan, episodes: Sequence[Episode]) -> None:
        deciding = [episode for episode in episodes if self._decides(plan, episode)]
        estimates: dict[int, Estimate] = {}
        reading, places = self._read(plan, deciding) if deciding else (None, ())
        for episode, place in zip(deciding, places, strict=True):
            assert reading is not None
            # Known states are many, and are read one at a time. A batch is read once for each head.
            rows, i = (slice(place, place + 1), 0) if plan.assumptions.exact else (slice(None), place)
            if plan.assumptions.exact or plan.head_of(episode.level) not in estimates:
                estimates[plan.head_of(episode.level)] = plan.estimate(reading, episode.level, rows)
            fit, values = estimates[plan.head_of(episode.level)]
            self._choose(plan, episode, values.cpu().numpy()[i])
            if self._constants is not None:
                assert reading.widths is not None
                episode.sigma = self._sigma(plan, episode, fit[i], values[i], reading.widths[place])
        if isinstance(plan.features, NeuralFeatures) and plan.features.history.size:
            columns = ((e.history, e.state.row, e.action, e.state.key not in e.visits) for e in episodes)
            after = plan.features.remember(*map(self._stack, zip(*columns, strict=True)))
            for episode, history in zip(episodes, after.cpu().numpy(), strict=True):
                episode.next_history = history

    def _decides(self, plan: Plan, episode: Episode) -> bool:
        """Whether the plan is read. An action that is given needs that only for its start and the paper's
        σ̄."""
        if episode.logged or episode.trial:
            return not episode.level or self._constants is not None
        mask, last = episode.state.mask, episode.action_mask
        return not (episode.level % plan.assumptions.hold and (mask is last or np.array_equal(mask, last)))

    def _stack(self, rows: Iterable[Array]) -> Tensor:
        return torch.as_tensor(np.array(list(rows)), device=self.device)

    def _read(self, plan: Plan, episodes: Sequence[Episode]) -> tuple[Reading, Sequence[int]]:
        """A reading, and each episode's row in it. An exact class has read its known states already."""
        group = plan.group_of(episodes[0].level)
        if plan.assumptions.exact:
            known, found = plan.groups[group].observations, [self.store.find(e.state) for e in episodes]
            places = [len(known) if i is None else int(known.searchsorted(i)) for i in found]
            if all(place < len(known) and known[place] == i for place, i in zip(places, found, strict=True)):
                return plan.groups[group].known, places
        rows, history = self._stack(e.state.row for e in episodes), self._stack(e.history for e in episodes)
        return plan.read(rows, group, history), range(len(episodes))

    def _choose(self, plan: Plan, episode: Episode, values: Array) -> None:
        """From the four heads' values, (4, P·M)."""
        mask, rng, (lowest, highest) = episode.state.mask, episode.rng, plan.limits
        values = np.where(mask, values, -np.inf)
        parts, units = self.components.shape[0], plan.assumptions.value_range
        best = np.minimum(np.maximum(values.reshape(4, parts, -1).max(2).sum(1) / parts, lowest), highest)
        if not episode.level:
            episode.start_values = best.astype(float) * units.span + units.offset - plan.tail
        if episode.logged or episode.trial:
            return
        episode.action_mask = mask
        if episode.switch_level is None and should_switch(
            float(best[Head.OPTIMISTIC]), float(best[Head.OVER_OPTIMISTIC]), episode.threshold
        ):
            episode.switch_level = episode.level
        if plan.assumptions.from_trunk and self._wanders(episode):
            return
        head = Head.OPTIMISTIC if episode.switch_level is None else Head.OVER_OPTIMISTIC
        scores = values[head]
        if not self.config.soft_cap:
            scores = np.where(mask, scores.clip(lowest[head], highest[head]), -np.inf)
        if self.components.joint and self._has_goals and rng.random() < DITHER:
            episode.action = self._random(episode)
        elif self.components.joint:
            scores = plan.penalties.lowered(scores, episode.state.key, episode.visits.get(episode.state.key))
            (ties,) = np.nonzero(scores >= scores.max() - TIE)
            episode.action = int(ties[0] if len(ties) == 1 else ties[rng.integers(len(ties))])
        else:
            choices = (scores + TIE * rng.random(len(scores))).reshape(parts, -1).argmax(1)
            finite = len(self._sizes)
            real = choices[finite:] * (2 / (POINTS - 1)) - 1 + rng.normal(0, DITHER / 3, parts - finite)
            action = np.append(np.minimum(choices[:finite], self._sizes - 1), real.clip(-1, 1))
            episode.action = np.where(rng.random(parts) < DITHER, self._random(episode), action).astype(
                np.float32
            )

    def _random(self, episode: Episode) -> Code:
        """Any allowed action. A real component favours its bounds, where it does most."""
        mask, rng = episode.state.mask, episode.rng
        if self.components.joint:
            return int(rng.choice(np.flatnonzero(mask)))
        allowed = mask.reshape(self.components.shape)[: len(self._sizes)]
        allowed = allowed & (np.arange(allowed.shape[1]) < self._sizes[:, None])
        real = np.cos(np.pi * rng.random(self.components.real))
        return np.append((rng.random(allowed.shape) + allowed).argmax(1), real).astype(np.float32)

    def _wanders(self, episode: Episode) -> bool:
        """Now and then holds a random action for a heavy-tailed time, or until it stops leading anywhere new.

        The trunk has no optimism about an action that it has not tried, as a backward pass has.
        """
        state, rng = episode.state, episode.rng
        allowed = state.mask[episode.action or 0] if self.components.joint else state.mask.all()
        if episode.wandering and allowed and state.key not in episode.visits:
            episode.wandering -= 1
            return True
        episode.wandering = 0
        if rng.random() >= self.config.random_actions:
            return False
        episode.action, episode.wandering = self._random(episode), min(int(rng.zipf(2)), self._horizon) - 1
        return True

    def _sigma(self, plan: Plan, episode: Episode, fit: Tensor, values: Tensor, widths: Tensor) -> float:
        """The paper's σ̄ of the chosen pair, from the plan that chose it."""
        assert self._constants is not None
        tensors = fit, plan.bounds.clip(values), widths
        fitted, clipped, width = (tensor[:, episode.action].double() for tensor in tensors)
        moment, pessimistic = fitted[Head.SECOND_MOMENT], fitted[Head.OVER_PESSIMISTIC]
        variance = paper_variance(moment, pessimistic, width[1], self._constants, episode.index + 1)
        # The formula takes f_2 at the paper's clip, whatever the headroom.
        upper = clipped[Head.OVER_OPTIMISTIC].clamp(max=plan.assumptions.value_range.cap + 1)
        return float(
            paper_sigma_bar(variance, upper - clipped[Head.OVER_PESSIMISTIC], width[0], self._constants)
        )
