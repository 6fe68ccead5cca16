"""The exploring action: greedy on f_1 until the switch, and on f_2 from there on."""

from collections.abc import Iterable, Sequence

import numpy as np
import torch
from torch import Tensor

from voql_torch.acting.episode import Episode
from voql_torch.acting.quick import QuickPlan
from voql_torch.config import Config
from voql_torch.core.heads import Head
from voql_torch.core.switching import should_switch
from voql_torch.core.variance import paper_sigma_bar, paper_variance
from voql_torch.experience.store import Array, Store
from voql_torch.features.neural import NeuralFeatures
from voql_torch.planning.plan import Estimate, Plan, Reading
from voql_torch.planning.radii import paper_constants
from voql_torch.spaces.problem import Problem

TIE = 1e-7
"""Values this close to the best are tied with it."""
LONGEST_WANDER = 100
FEWEST_BATCHED = 6
"""From this many episodes on, one pass through torch is faster than one each through numpy."""


def _needs_bonuses(episode: Episode) -> bool:
    """A trial plays the greedy head, and needs the others only to report its start."""
    return not (episode.trial and episode.level)


class Explorer:
    def __init__(self, config: Config, problem: Problem, store: Store, device: torch.device) -> None:
        self.config, self.store, self.device = config, store, device
        self._constants = paper_constants(config, problem) if config.weights == "arrival" else None
        self._quick: dict[int, QuickPlan] = {}

    def act(self, plan: Plan, episodes: Sequence[Episode], penalty: float, given: int | None = None) -> None:
        """Sets each episode's action, and its memory after that. The episodes' levels share a group.

        Args:
            penalty: for each repeat of a pair within the episode.
            given: an action that someone else chose.
        """
        if len(episodes) < FEWEST_BATCHED and (quick := self._quick_plan(plan)) is not None:
            for episode in episodes:
                (row, key, _), history = episode.state, episode.history
                vector = quick.vector(row)
                if given is not None or self._decides(plan, episode):
                    values = quick.values(row, vector, history, episode.level, _needs_bonuses(episode))
                    episode.action = self._choose(plan, episode, values, penalty, given)
                episode.next_history = quick.remember(
                    history, row, vector, episode.action, key not in episode.visits.counts
                )
        else:
            self._act_in_torch(plan, episodes, penalty, given)

    def keep_only(self, plans: Iterable[Plan]) -> None:
        """Lets go of all other plans. In a vector several are played at once, since a trial keeps its own."""
        self._quick = {id(plan): self._quick[id(plan)] for plan in plans if id(plan) in self._quick}

    def _quick_plan(self, plan: Plan) -> QuickPlan | None:
        if id(plan) not in self._quick and self._constants is None and QuickPlan.covers(plan):
            self._quick[id(plan)] = QuickPlan(plan)
        return self._quick.get(id(plan))

    @torch.no_grad()
    def _act_in_torch(
        self, plan: Plan, episodes: Sequence[Episode], penalty: float, given: int | None
    ) -> None:
        reading, places = self._read(plan, episodes)
        estimates: dict[int, Estimate] = {}
        for episode, place in zip(episodes, places, strict=True):
            if given is None and not self._decides(plan, episode):
                continue
            # Known states are many, and are read one at a time. A batch is read once for each head.
            rows, i = (slice(place, place + 1), 0) if plan.recipe.exact else (slice(None), place)
            if plan.recipe.exact or plan.head_of(episode.level) not in estimates:
                estimates[plan.head_of(episode.level)] = plan.estimate(reading, episode.level, rows)
            fit, values = estimates[plan.head_of(episode.level)]
            episode.action = self._choose(plan, episode, values.cpu().numpy()[i], penalty, given)
            if self._constants is not None:
                assert reading.widths is not None
                episode.sigma = self._sigma(plan, episode, fit[i], values[i], reading.widths[place])
        if isinstance(plan.features, NeuralFeatures):
            actions = torch.tensor([episode.action for episode in episodes], device=self.device)
            new = torch.tensor([e.state.key not in e.visits.counts for e in episodes], device=self.device)
            observed = self._stack(e.state.row for e in episodes)
            after = plan.features.remember(self._stack(e.history for e in episodes), observed, actions, new)
            for episode, history in zip(episodes, after.cpu().numpy(), strict=True):
                episode.next_history = history

    def _decides(self, plan: Plan, episode: Episode) -> bool:
        return not (episode.level % plan.recipe.hold and episode.state.mask[episode.action])

    def _stack(self, rows: Iterable[Array]) -> Tensor:
        return torch.as_tensor(np.stack(list(rows)), device=self.device)

    def _read(self, plan: Plan, episodes: Sequence[Episode]) -> tuple[Reading, Sequence[int]]:
        """A reading, and each episode's row in it. An exact class has read its known states already."""
        group = plan.group_of(episodes[0].level)
        if plan.recipe.exact:
            known, found = plan.groups[group].observations, [self.store.find(e.state) for e in episodes]
            places = [len(known) if i is None else int(known.searchsorted(i)) for i in found]
            if all(place < len(known) and known[place] == i for place, i in zip(places, found, strict=True)):
                return plan.groups[group].known, places
        rows, history = self._stack(e.state.row for e in episodes), self._stack(e.history for e in episodes)
        bonuses = self._constants is not None or any(map(_needs_bonuses, episodes))
        return plan.read(rows, group, history, bonuses), range(len(episodes))

    def _choose(self, plan: Plan, episode: Episode, values: Array, penalty: float, given: int | None) -> int:
        """From the four heads' values, (4, A)."""
        mask, rng = episode.state.mask, episode.rng
        clipped = np.minimum(np.maximum(values, plan.limits[0]), plan.limits[1])
        best = clipped[:, mask].max(1).tolist()
        if not episode.level:
            episode.start_values = np.array(best) * plan.recipe.value_range.span
        if given is not None:
            return given
        if episode.switch_level is None and should_switch(
            best[Head.OPTIMISTIC], best[Head.OVER_OPTIMISTIC], episode.threshold
        ):
            episode.switch_level = episode.level
        repeats = episode.visits.counts.get(episode.state.key)
        if not episode.trial and self._wanders(plan, episode, repeats):
            return episode.action

        head = Head.OPTIMISTIC if episode.switch_level is None else Head.OVER_OPTIMISTIC
        scores = np.where(
            mask,
            (values if self.config.soft_cap else clipped)[Head.GREEDY if episode.trial else head],
            -np.inf,
        )
        if repeats is not None:
            scores = scores - penalty * repeats
        (ties,) = np.nonzero(scores >= scores.max() - TIE)
        return int(ties[0] if len(ties) == 1 else ties[rng.integers(len(ties))])

    def _wanders(self, plan: Plan, episode: Episode, repeats: Array | None) -> bool:
        """Now and then holds a random action for a heavy-tailed time, or until it stops leading anywhere new.

        The trunk has no optimism about an action that it has not tried, as the heads have.
        """
        rate, rng = self.config.random_actions * plan.recipe.trust, episode.rng
        if episode.wandering and repeats is None and episode.state.mask[episode.action]:
            episode.wandering -= 1
            return True
        episode.wandering = 0
        if not rate or rng.random() >= rate:
            return False
        episode.action = int(rng.choice(np.flatnonzero(episode.state.mask)))
        episode.wandering = min(int(rng.zipf(2)), LONGEST_WANDER) - 1
        return True

    def _sigma(self, plan: Plan, episode: Episode, fit: Tensor, values: Tensor, widths: Tensor) -> float:
        """The paper's σ̄ of the chosen pair, from the plan that chose it."""
        assert self._constants is not None
        tensors = fit, plan.bounds.clip(values), widths
        fitted, clipped, width = (tensor[:, episode.action].double() for tensor in tensors)
        moment, pessimistic = fitted[Head.SECOND_MOMENT], fitted[Head.OVER_PESSIMISTIC]
        variance = paper_variance(moment, pessimistic, width[1], self._constants, episode.index + 1)
        # The formula takes f_2 at the paper's clip, whatever the headroom.
        upper = clipped[Head.OVER_OPTIMISTIC].clamp(max=plan.recipe.value_range.cap + 1)
        return float(
            paper_sigma_bar(variance, upper - clipped[Head.OVER_PESSIMISTIC], width[0], self._constants)
        )
