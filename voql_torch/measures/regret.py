"""Exact regret, for an environment that has a model."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from itertools import takewhile
from typing import Any

import numpy as np
import torch

from voql_torch.agent.episode import Episode
from voql_torch.agent.explorer import TIE
from voql_torch.config import Config
from voql_torch.core.heads import Head
from voql_torch.data.store import Array
from voql_torch.environments.task import Task
from voql_torch.environments.view import Environments
from voql_torch.errors import warn
from voql_torch.interface.q_function import MarkovQ
from voql_torch.shield import shielded
from voql_torch.system import machine_bytes

MEMORY_SHARE = 0.25
"""Regret is not computed if it needs more than this share of the memory limit."""


def has_model(envs: Environments) -> bool:
    """Whether this is one environment with a model, and no wrapper of the user's."""
    env = envs.env.unwrapped
    if envs.is_vector or not (hasattr(env, "model") and hasattr(env, "observation_of")):
        return False
    return envs.env is env or (envs.env.spec is not None and not envs.env.spec.additional_wrappers)


class Regret:
    """V*(x_1) less the expected return of an episode's policy, by dynamic programming on the model.

    The policy is the one at the episode's start, with its switch and with ties broken evenly. Where the
    model's states emit noisy observations, or the policy depends on the past or is on trial, no such sum
    exists. The result is then the episode's total of V*(x) − Q*(x, a), whose expectation is the regret. Each
    level holds only the states reachable there.
    """

    def __init__(self, env: Any, task: Task, config: Config) -> None:
        self.env, self.model, self.task, self.config = env, env.model, task, config
        self._rows: dict[int, Array] = {}
        self._tables: tuple[MarkovQ, Array, Array] | None = None
        self._results: dict[bytes, float] = {}
        self._gaps = 0.0

    @staticmethod
    def find(envs: Environments, task: Task, config: Config) -> "Regret | None":
        """None unless the environment has a model, and its episodes are not cut."""
        env = envs.env.unwrapped
        applies = has_model(envs) and task.findings.horizon == env.model.horizon
        return Regret(env, task, config) if applies else None

    def note(self, action: int, exact: bool) -> None:
        """Call with each action before the environment takes it. `exact`: no network, no action repeat."""
        markov = self.env.deterministic_observations and exact
        if not markov and self._fits:
            values = self.model.optimal_q()[self.env.level, self.env.state]
            self._gaps = (self._gaps if self.env.level else 0.0) + float(values.max() - values[action])

    def of(self, episode: Episode) -> Callable[[], float | None] | None:
        """For the episode that has just ended: a function that gives its regret, now or later."""
        q = episode.q
        markov = (
            self.env.deterministic_observations and not episode.trial and q.assumptions.action_repeat == 1
        )
        if markov and isinstance(q, MarkovQ):
            return partial(self._expected, q, episode.threshold)
        return partial(float, self._gaps) if self._fits else None

    @cached_property
    def _fits(self) -> bool:
        model, problem, config = self.model, self.task.problem, self.config
        needed = 8 * model.horizon * model.states * model.actions
        if self.env.deterministic_observations:
            places = sum(len(states) for states in model.reachable())
            read = min(places, model.states) * (model.horizon if problem.function_class == "linear" else 1)
            row = problem.row_length * np.dtype(problem.dtype).itemsize
            needed = places * (24 + 200 * model.actions) + read * (3 * row + 2000)
        limit = machine_bytes() if config.memory_limit_gb is None else config.memory_limit_gb * 1e9
        if needed > MEMORY_SHARE * limit:
            warn(
                f"exact regret is left out: it needs about {needed / 1e9:.2g} GB, too much of the memory "
                f"limit of {limit / 1e9:.2g} GB. Raise memory_limit_gb, or pass exact_regret=False"
            )
        return needed <= MEMORY_SHARE * limit

    @cached_property
    def _reachable(self) -> list[Array]:
        return list(self.model.reachable())

    @cached_property
    def _ever_reachable(self) -> Array:
        return np.unique(np.concatenate(self._reachable))

    @shielded
    def _expected(self, q: MarkovQ, threshold: float) -> float | None:
        if not self._fits:
            return None
        if self._tables is None or self._tables[0] is not q:
            self._tables, self._results = self._tabulate(q), {}
        _, policies, gaps = self._tables
        switches = gaps > threshold
        name = np.packbits(switches).tobytes()
        if name not in self._results:
            levels = self._by_level(policies[Head.OPTIMISTIC], policies[Head.OVER_OPTIMISTIC], switches)
            self._results[name] = self.model.optimal_return() - self.model.levelwise_return(levels)
        return self._results[name]

    def _by_level(
        self, played: Array, switched: Array, switches: Array
    ) -> Iterator[tuple[Array, Array, Any]]:
        """Spreads each level's rows over all the states. Those out of reach are never read."""
        first, second = np.zeros((2, self.model.states, self.model.actions))
        switch_at, start, any_switch = np.zeros(self.model.states, bool), 0, switches.any()
        for states in self._reachable:
            own, start = slice(start, start + len(states)), start + len(states)
            first[states] = played[own]
            if any_switch:
                second[states], switch_at[states] = switched[own], switches[own]
            yield first, second, switch_at if any_switch else None

    @torch.no_grad()
    def _tabulate(self, q: MarkovQ) -> tuple[MarkovQ, Array, Array]:
        """Each head's greedy policy (4, N, A), and f_2(x) − f_1(x), (N,), level after level."""
        device, ever = q.heads.weight.device, self._ever_reachable
        places = (
            torch.as_tensor(np.searchsorted(ever, states), device=device)
            if len(states) < len(ever)
            else slice(None)
            for states in takewhile(len, self._reachable)
        )
        values = q.tabulate(lambda level: torch.as_tensor(self._encoded(level), device=device), places)
        clipped = q.bounds.clip(values)
        scores = values if self.config.soft_cap else clipped
        best = (scores >= scores.amax(2, keepdim=True) - TIE).double()
        policies = (best / best.sum(2, keepdim=True)).transpose(0, 1)
        gaps = clipped[:, Head.OVER_OPTIMISTIC].amax(1) - clipped[:, Head.OPTIMISTIC].amax(1)
        return q, policies.cpu().numpy(), gaps.cpu().numpy()

    def _encoded(self, level: int) -> Array:
        level = level if self.task.problem.function_class == "linear" else 0
        if level not in self._rows:
            observations = map(self.env.observation_of, self._ever_reachable.tolist())
            self._rows[level] = np.stack([self.task.encoder(x, level) for x in observations])
        return self._rows[level]
