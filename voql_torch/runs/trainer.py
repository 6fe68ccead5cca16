"""Trains a run in its folder, from the start or from its checkpoint."""

import json
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import asdict
from functools import partial
from typing import Any

import gymnasium as gym
import torch

from voql_torch.environments.copies import copies_of
from voql_torch.environments.registry import made_with, make_env
from voql_torch.errors import VOQLError, warn
from voql_torch.measures.regret import has_model
from voql_torch.runs.folder import Result, RunFolder
from voql_torch.runs.outlook import SOLVED_SUCCESS, outlook, unsolved_outlook
from voql_torch.runs.settings import RunSettings, Schedule
from voql_torch.runs.signals import Interrupted, StopRequest, deferred_signals
from voql_torch.system import quoted
from voql_torch.training.callbacks import EpisodeSummary
from voql_torch.training.demonstrations import add_dataset
from voql_torch.training.evaluation import Evaluation, Evaluator, evaluate
from voql_torch.training.saving import Saved
from voql_torch.training.voql import VOQL

_EVALUATION_BATCH = 10
"""Evaluations during training play this many episodes at once, since most of a step's cost is `predict`."""


def train(folder: RunFolder, settings: RunSettings, progress: bool) -> Result:
    """Trains until the agent has taken `steps` in all, evaluates it and saves it. The caller holds the lock.

    Raises:
        Interrupted: after saving, on Ctrl-C or SIGTERM.
    """
    with torch_threads(settings.schedule.threads), deferred_signals() as request, ExitStack() as stack:
        new_env = partial(make_env, settings.env, **settings.env_args)
        agent = _open_agent(folder, settings, stack.enter_context(closing(new_env())))
        stack.callback(agent.close)
        folder.write_settings(settings)
        schedule, evaluator = settings.schedule, None
        if schedule.dataset is not None and not agent.journal.datasets:
            _add_dataset(agent, schedule.dataset, folder, request)
        if schedule.eval_every:
            evaluator = _CopyingEvaluator(agent.env, schedule, new_env, stack)
        keeper = _Keeper(folder, schedule.checkpoint_seconds, evaluator, request)
        if agent.num_timesteps < schedule.steps:
            agent.learn(schedule.steps - agent.num_timesteps, progress_bar=progress, callback=keeper)
            agent.save(folder.checkpoint)
        if request.number is not None and not keeper.reached_target:
            raise Interrupted(f"saved at step {agent.num_timesteps:,}; {_advice(folder)}", request.number)

        closing_evaluation = evaluate(agent, agent.env)
        if agent.logger is not None:
            agent.logger.evaluation(
                closing_evaluation.returns, closing_evaluation.lengths, closing_evaluation.success_rate
            )
        result = Result(
            agent.num_timesteps,
            agent.learner.tally.episodes,
            keeper.reached_target,
            closing_evaluation.mean,
            closing_evaluation.std,
            None if keeper.reached_target else _outlook(agent, closing_evaluation, schedule),
            closing_evaluation.success_rate,
        )
        folder.write_result(result)
        return result


def _add_dataset(agent: VOQL, name: str, folder: RunFolder, request: StopRequest) -> None:
    """On a request to stop, it saves the episodes that are in. Resuming adds the rest."""

    def stop_if_asked() -> None:
        if request.number is not None:
            agent.save(folder.checkpoint)
            added = agent.journal.unfinished.get(name, 0)
            raise Interrupted(
                f"saved with {added:,} of the dataset's episodes; {_advice(folder)}", request.number
            )

    add_dataset(agent.interaction, agent.journal, name, between=stop_if_asked)


def _advice(folder: RunFolder) -> str:
    return f"go on with: voql resume {quoted(folder.path)}"


@contextmanager
def torch_threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


class _CopyingEvaluator(Evaluator):
    """Makes its copies when it first needs them. Without any, it plays between the training episodes."""

    def __init__(
        self, env: Any, schedule: Schedule, new_env: Callable[[], gym.Env[Any, Any]], stack: ExitStack
    ) -> None:
        super().__init__(
            env,
            schedule.eval_every,
            schedule.eval_episodes,
            target_return=schedule.target_return,
            target_success=schedule.target_success,
        )
        self._copies = partial(copies_of, new_env, stack=stack)

    def _evaluate(self, agent: VOQL) -> Evaluation:
        # Scenarios that go in turn must be played one after another anyway.
        count = 1 if agent.interaction.seed_once else min(self.episodes, _EVALUATION_BATCH)
        if not self.history and (copies := self._copies(count)) is not None:
            self.env = copies
        return super()._evaluate(agent)


class _Keeper:
    """The callback that evaluates, saves at intervals, and stops at the target or on request."""

    def __init__(
        self, folder: RunFolder, seconds: float, evaluator: Evaluator | None, request: StopRequest
    ) -> None:
        self.folder, self.seconds, self.evaluator, self.request = folder, seconds, evaluator, request
        self.reached_target, self._saved = False, time.monotonic()

    def __call__(self, agent: VOQL, episode: EpisodeSummary) -> bool:
        self.reached_target = self.evaluator is not None and self.evaluator(agent, episode)
        if self.reached_target or self.request.number is not None:
            return True
        if time.monotonic() - self._saved >= self.seconds:
            agent.save(self.folder.checkpoint)
            self._saved = time.monotonic()
        return False


def _outlook(agent: VOQL, evaluation: Evaluation, schedule: Schedule) -> str | None:
    """Judged by the user's targets, the registry's threshold, success, or the best that a model allows."""
    journal, rate, goal, wanted = (
        agent.journal,
        evaluation.success_rate,
        schedule.target_return,
        schedule.target_success,
    )
    if goal is None and (wanted is None or rate is None):
        goal = getattr(agent.env.spec, "reward_threshold", None)
    if goal is None and wanted is None:
        wanted = SOLVED_SUCCESS
    if rate is not None and wanted is not None:
        if rate >= wanted:
            return None
        if goal is None:
            return unsolved_outlook(journal.lengths, journal.returns, rate)
    if goal is None and has_model(agent.envs):
        best = agent.env.unwrapped.model.optimal_return()
        goal = best - 0.1 * abs(best) - 2 * evaluation.std / len(evaluation.returns) ** 0.5
    return outlook(journal.lengths, journal.returns, evaluation.returns, goal)


def _open_agent(folder: RunFolder, settings: RunSettings, env: gym.Env[object, object]) -> VOQL:
    schedule = settings.schedule
    options: dict[str, Any] = {"device": schedule.device, "exact_regret": schedule.exact_regret}
    if folder.checkpoint.exists():
        _check_same(folder, settings, env)
        return VOQL.load(folder.checkpoint, env, tensorboard_log=folder.path, **options)
    if moved := folder.set_events_aside():
        warn(f"{folder.path} has no checkpoint, so the run begins again. Its old log is now {moved[0].name}")
    return VOQL(env, settings.agent, seed=settings.seed, tensorboard_log=folder.path, **options)


def check_unedited(folder: RunFolder, settings: RunSettings) -> None:
    """Refuses settings that are not those of the folder's checkpoint."""
    with closing(make_env(settings.env, **settings.env_args)) as env:
        _check_same(folder, settings, env)


def _check_same(folder: RunFolder, settings: RunSettings, env: gym.Env[object, object]) -> None:
    saved, asked = Saved(folder.checkpoint), settings.to_dict()
    trained = asdict(saved.config) | {"seed": saved.seed}
    datasets = [*saved.journal.datasets, *saved.journal.unfinished]
    # A run that was stopped while its dataset was being checked holds nothing yet.
    if saved.journal.unfinished or (asked["dataset"] is not None and (datasets or saved.journal.lengths)):
        trained["dataset"] = next(iter(datasets), None)
    if saved.made_with is not None and (made := made_with(env)) is not None:
        trained["env"], asked["env"] = saved.made_with["id"], made["id"]
        old, new = saved.made_with["kwargs"], made["kwargs"]
        # An argument that only a newer registry adds is no edit.
        for key in sorted({*old, *(key for key in new if key in settings.env_args)} - {"render_mode"}):
            name = f"env_args.{key}"
            trained[name], asked[name] = (json.loads(json.dumps(own.get(key, "unset"))) for own in (old, new))
    for name, value in trained.items():
        if asked[name] != value and repr(asked[name]) != repr(value):
            raise VOQLError(
                f"{folder.config} has {name} = {asked[name]!r}, but its checkpoint has {value!r}: "
                "undo the edit, or start a new run with voql train --config"
            )
