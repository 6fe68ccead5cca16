"""Exact regret, for an environment that has a model."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch

from voql_torch.agent.episode import Episode
from voql_torch.agent.learner import TIE
from voql_torch.agent.plan import Plan
from voql_torch.agent.store import Array
from voql_torch.core.heads import Head
from voql_torch.spaces.environments import Environments
from voql_torch.spaces.task import Task


class Regret:
    """V*(x_1) less the expected return of an episode's policy, by dynamic programming on the model.

    The policy is the plan at the episode's start, with its switch and with ties broken evenly. Where the
    model's states emit noisy observations no such sum exists, and the result is the episode's total of
    V*(x) − Q*(x, a), whose expectation is the regret.
    """

    def __init__(self, env: Any, task: Task, clip_before_ranking: bool) -> None:
        self.env, self.model, self.task, self.clip_before_ranking = env, env.model, task, clip_before_ranking
        self._rows: dict[int, Array] = {}
        self._tables: tuple[Plan, Array, Array] | None = None
        self._results: dict[tuple[bool, bytes], float] = {}
        self._gaps = 0.0

    @staticmethod
    def find(envs: Environments, task: Task, clip_before_ranking: bool) -> "Regret | None":
        """None unless this is one environment with a model, no wrapper of the user's, and no cut."""
        env = envs.env.unwrapped
        if envs.is_vector or not (hasattr(env, "model") and hasattr(env, "observation_of")):
            return None
        plain = envs.env is env or (envs.env.spec is not None and not envs.env.spec.additional_wrappers)
        return (
            Regret(env, task, clip_before_ranking)
            if plain and task.findings.horizon == env.model.horizon
            else None
        )

    def note(self, action: int) -> None:
        """Call with each action before the environment takes it."""
        if not self.env.deterministic_observations:
            values = self.model.optimal_q()[self.env.level, self.env.state]
            self._gaps = (self._gaps if self.env.level else 0.0) + float(values.max() - values[action])

    def of(self, episode: Episode) -> Callable[[], float]:
        """For the episode that has just ended: a function that gives its regret, now or later."""
        return (
            partial(self._expected, episode)
            if self.env.deterministic_observations
            else partial(float, self._gaps)
        )

    def _expected(self, episode: Episode) -> float:
        if self._tables is None or self._tables[0] is not episode.plan.plan:
            self._tables, self._results = self._tabulate(episode.plan.plan), {}
        _, policies, gaps = self._tables
        switches = gaps > episode.threshold
        name = episode.trial, np.packbits(switches).tobytes()
        if name not in self._results:
            played = policies[Head.GREEDY if episode.trial else Head.OPTIMISTIC]
            switch = (policies[Head.OVER_OPTIMISTIC], switches) if switches.any() else ()
            self._results[name] = self.model.optimal_return() - self.model.policy_return(played, *switch)
        return self._results[name]

    def _tabulate(self, plan: Plan) -> tuple[Plan, Array, Array]:
        """Each head's greedy policy (4, H, S, A), and f_2(x) − f_1(x), (H, S)."""
        readings, levels = {}, []
        for level in range(self.model.horizon):
            if (group := plan.group_of(level)) not in readings:
                readings[group] = plan.read(
                    torch.as_tensor(self._encoded(level), device=plan.heads.weight.device), group
                )
            levels.append(plan.estimate(readings[group], level).values)
        values = torch.stack(levels)
        clipped = plan.bounds.clip(values)
        scores = clipped if self.clip_before_ranking else values
        best = (scores >= scores.amax(3, keepdim=True) - TIE).double()
        policies = (best / best.sum(3, keepdim=True)).permute(2, 0, 1, 3)
        gaps = clipped[:, :, Head.OVER_OPTIMISTIC].amax(2) - clipped[:, :, Head.OPTIMISTIC].amax(2)
        return plan, policies.cpu().numpy(), gaps.cpu().numpy()

    def _encoded(self, level: int) -> Array:
        level = level if self.task.problem.function_class == "linear" else 0
        if level not in self._rows:
            states = range(self.model.states)
            self._rows[level] = np.stack(
                [self.task.encoder(self.env.observation_of(s), level) for s in states]
            )
        return self._rows[level]
