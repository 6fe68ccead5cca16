"""When to plan, and the work before a plan: making room, the recipe, training the trunk, the variances."""

import copy
from contextlib import AbstractContextManager, nullcontext
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from voql_torch.config import Config
from voql_torch.errors import VOQLError
from voql_torch.experience.replay import Replay
from voql_torch.experience.returns import ValueRange
from voql_torch.experience.store import Array, Store
from voql_torch.features.linear import PairFeatures
from voql_torch.features.neural import NeuralFeatures
from voql_torch.features.table import NoFeatures
from voql_torch.features.training import BATCH, Moments, new_moments
from voql_torch.planning.dataset import Dataset
from voql_torch.planning.hindsight import Evidence, hindsight, past_targets
from voql_torch.planning.lessons import Teacher
from voql_torch.planning.memory import HEAD_SAMPLE
from voql_torch.planning.plan import Plan
from voql_torch.planning.recipe import Recipe, earned_trust, find_hold, find_recipe, is_table
from voql_torch.planning.solver import Solver
from voql_torch.planning.width import Oracles
from voql_torch.seeding import derive, seeded_torch
from voql_torch.spaces.problem import Problem

TABLE_NEWS = 0.01
"""A table also plans once this × `plan_growth` of its pairs have seen their visit count grow by half."""
STEADY = 1600
"""Beyond this many steps, the gap between a network's plans grows as their square root."""
SCALE_SAMPLE = 1024
"""The inputs' scales and the Fourier features are fitted on this many observations."""
UNTRUSTED_SHARE = 0.5
"""A trunk that only supplies features replays this share of `replay_ratio`."""
EARLY_DECISIONS, EARLY_BOOST = 16_000, 3.0
"""Before this many decisions a trusted trunk replays more, up to that many times as much."""


def make_features(config: Config, problem: Problem, trunk: nn.Module | None, seed: int) -> nn.Module:
    if problem.function_class != "neural":
        return PairFeatures(problem.actions) if problem.function_class == "linear" else NoFeatures()
    generator = torch.Generator().manual_seed(derive(seed, "network"))
    own = None if trunk is None else copy.deepcopy(trunk).to("cpu", torch.float32)
    with nullcontext() if own is None else seeded_torch(torch.device("cpu"), seed, "lazy layers"):
        sizes = problem.actions, config.fourier_features, config.trunk_features
        return NeuralFeatures(problem.layout, *sizes, config.history, own, generator)


class Planner:
    """A plan is a function of the store's first `extent` steps, the features, the recipe and the evidence."""

    recipe: Recipe

    def __init__(
        self,
        config: Config,
        problem: Problem,
        store: Store,
        features: nn.Module,
        oracles: Oracles,
        seed: int,
        device: torch.device,
    ) -> None:
        self.config, self.problem, self.store, self.oracles = config, problem, store, oracles
        self.seed, self.device, self.features = seed, device, features.to(device)
        self._moments: Moments = new_moments(features.trunk) if isinstance(features, NeuralFeatures) else []
        self.plans, self.trunk_loss = 0, 0.0
        self.extent = self._recent = self._scaled = 0
        self._unit = 0.0
        table = problem.function_class == "table"
        hold = config.hold if problem.pooled else None
        self.recipe = find_recipe(config, problem, Replay(store, 0), table, hold, 0.0, 1, 1.0)
        self._evidence = Evidence.none(0)
        self._plan: Plan | None = None
        self._outdated: Plan | None = None
        self._counts: Array | None = None

    def forget(self) -> None:
        """For a store that has been emptied. The trunk keeps its weights and its trust."""
        self.extent = self._recent = 0
        self.recipe = replace(self.recipe, episode=1, shortfall=1.0)
        self._evidence, self._plan, self._counts = Evidence.none(0), None, None

    @property
    def plan(self) -> Plan:
        """The current plan. The first, and the first after loading, is solved when it is needed."""
        return self._solve(self.dataset()) if self._plan is None else self._plan

    def dataset(self, replay: Replay | None = None) -> Dataset:
        """The data of the current plan."""
        replay, pooled = replay or self._replay(self.recipe.hold), self.problem.pooled
        most = HEAD_SAMPLE if pooled and not self.recipe.exact else len(replay)
        rows, weights = replay.sample(most, self._recent, self._rng("heads"))
        return Dataset(
            replay,
            rows,
            weights,
            not self.recipe.trust,
            None if pooled else self.problem.horizon,
            self.device,
        )

    def due(self) -> bool:
        """Plans grow further apart, so that their total cost is no more than linear in the steps."""
        steps, growth, planned = self.store.steps, self.config.plan_growth, self.extent
        gap = planned if self.recipe.exact else min(planned, (STEADY * planned) ** 0.5)
        if len(steps) - planned >= growth * gap:
            return True
        if not self.recipe.table:
            return False

        def pairs(part: slice) -> Array:
            return steps["observation"][part].astype(int) * self.problem.actions + steps["action"][part]

        if self._counts is None:
            self._counts = np.append(np.bincount(pairs(slice(planned))), 0)
        seen, added = np.unique(pairs(slice(planned, None)), return_counts=True)
        news = 2 * added >= self._counts[np.minimum(seen, len(self._counts) - 1)]
        return bool(news.sum() >= TABLE_NEWS * growth * self.recipe.pairs)

    def keep(self, steps: Array) -> None:
        """Shrinks the store to these steps. `replan` should follow, and reads the plan from before."""
        self._outdated, self.extent = self.plan, int((steps < self.extent).sum())
        self.store.keep(steps)
        # Should that be interrupted, what is left still makes a plan.
        self._evidence, self._plan, self._counts = Evidence.none(len(self.dataset().count)), None, None

    @torch.no_grad()
    def replan(self, episode: int, shortfall: float = 1.0) -> None:
        """Plans for episode `episode`, counted from 1, on all the data."""
        old, self._outdated = self._outdated or self.plan, None
        config, problem, before = self.config, self.problem, dict(vars(self))
        try:
            self.extent, self._recent, self._counts = (
                len(self.store.steps),
                len(self.store.steps) - self.extent,
                None,
            )
            self.plans += 1
            table = is_table(problem, self.store)
            exact = table or problem.function_class == "linear"
            hold = old.recipe.hold if old.recipe.hold_known else find_hold(config, problem, self.store, exact)
            replay = self._replay(hold or 1)
            learns = not exact and len(replay) > 0
            trust = self._fit_features(replay) if learns else 0.0 if exact else old.recipe.trust
            self.recipe = find_recipe(config, problem, replay, table, hold, trust, episode, shortfall)
            if learns:
                self._train(replay)
            data = self.dataset(replay)
            self._evidence = Evidence.none(len(data.count))
            if config.weights == "replanned" and trust < 1 and len(replay):
                self._evidence = hindsight(old, data, config.second_moment, self.recipe.value_range.span)
            if self.oracles.take_targets and trust < 1 and len(replay) and not table:
                self._evidence = self._evidence._replace(target=past_targets(old, data, self.recipe))
            self._solve(data)
        except BaseException:
            # After Ctrl-C or an error in a user's code, the agent can still be saved or go on.
            vars(self).update(before)
            raise

    def state(self) -> dict[str, Any]:
        return {
            "plans": self.plans,
            "extent": self.extent,
            "recent": self._recent,
            "unit": self._unit,
            "scaled": self._scaled,
            "recipe": asdict(self.recipe),
            "evidence": self._evidence._asdict(),
            "features": dict(self.features.state_dict()),
            "moments": self._moments,
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.plans, self.extent, self._recent, self._unit = (
            state[k] for k in ("plans", "extent", "recent", "unit")
        )
        self._scaled = state["scaled"]
        self.recipe = Recipe(
            **state["recipe"] | {"value_range": ValueRange(**state["recipe"]["value_range"])}
        )
        self._evidence = Evidence(**state["evidence"])
        self.features = self.restored_features(state["features"])
        self._moments = [[tensor.to(self.device) for tensor in part] for part in state["moments"]]
        self._plan = self._counts = None

    def restored_features(self, state: dict[str, Any]) -> nn.Module:
        """A copy of the features with these weights. Those of a table have none."""
        if not state and isinstance(self.features, NeuralFeatures):
            return NoFeatures()
        features = copy.deepcopy(self.features)
        try:
            features.load_state_dict(state)
        except RuntimeError as error:
            raise VOQLError(
                f"the trunk does not match the one that was saved: {' '.join(str(error).split())}"
            ) from error
        return features

    def _replay(self, hold: int) -> Replay:
        return Replay(self.store, self.extent, hold, self.config.remove_deadline and self.problem.pooled)

    def _rng(self, purpose: str) -> np.random.Generator:
        return np.random.default_rng(derive(self.seed, purpose, self.plans))

    def _rows(self, observations: Array) -> Tensor:
        return torch.as_tensor(self.store.observations["row"][observations], device=self.device)

    def _fit_features(self, replay: Replay) -> float:
        """Fits what is not trained to the data, and returns the trust that the trunk has earned."""
        assert isinstance(self.features, NeuralFeatures)
        # A copy, since earlier plans and policies keep their features.
        features = self.features = self.features.clone()
        config, steps, known = self.config, self.store.steps, len(self.store.observations)
        since = 0 if self.recipe.table else self.extent - self._recent
        new = np.union1d(steps["observation"][since:], steps["next_observation"][since:])
        for start in range(0, len(new), SCALE_SAMPLE):
            features.inputs.notice(self._rows(new[start : start + SCALE_SAMPLE]))
        # After `forget`, a few new observations must not upset the scales that a trusted trunk relies on.
        if not features.trust or min(known, SCALE_SAMPLE) >= self._scaled:
            sample, self._scaled = self._rows(_spaced(known)), min(known, SCALE_SAMPLE)
            features.inputs.fit(sample)
            parts = features.inputs(sample)
            features.sketch.fit(parts)
            features.history.fit(parts)
            if features.trust < 1:
                features.fourier.fit(features.sketch(parts), config.bandwidth)
        if not self.problem.pooled or config.scale is not None:
            return 0.0
        if config.trust is not None:
            features.trust = config.trust
        elif features.trust < 1:
            features.trust = max(features.trust, earned_trust(replay))
        return features.trust

    def _train(self, replay: Replay) -> None:
        config, features, span = self.config, self.features, self.recipe.value_range.span
        assert isinstance(features, NeuralFeatures)
        if self._unit:
            features.trunk.rescale(min(self._unit / span, 100))
        # Until a reward is seen there is no unit, and the trunk's values are 0 in any.
        self._unit = span if self._unit or replay.reward.any() else 0.0
        early = float(np.clip((EARLY_DECISIONS / len(replay)) ** 0.5, 1, EARLY_BOOST))
        boost = UNTRUSTED_SHARE + self.recipe.trust * (early - UNTRUSTED_SHARE)
        steps = int(np.ceil(config.replay_ratio * boost * self._recent / BATCH))
        if steps := steps if config.trunk_steps is None else min(steps, config.trunk_steps):
            # A copy, without the denormal numbers that slow some processors.
            self._moments = [[t * (t.abs() > 1e-30) for t in part] for part in self._moments]
            # Only a user's layers, such as dropout, draw from torch's global generator.
            own: AbstractContextManager[None] = nullcontext()
            if not features.inputs.compact:
                own = seeded_torch(self.device, self.seed, "trunk", self.plans)
            with own:
                teacher = Teacher(
                    config, features, replay, self.recipe, self.oracles, self._recent, self._rng("trunk")
                )
                self.trunk_loss = teacher.train(self._moments, steps)

    @torch.no_grad()
    def _solve(self, data: Dataset) -> Plan:
        features = NoFeatures() if self.recipe.table else self.features
        solver = Solver(self.config, self.problem, self.oracles, data, self.recipe)
        self._plan = solver.solve(features, self._evidence)
        return self._plan


def _spaced(size: int) -> Array:
    return np.linspace(0, size - 1, min(size, SCALE_SAMPLE)).astype(int)
