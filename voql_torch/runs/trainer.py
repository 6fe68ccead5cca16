"""Trains a run in its folder, from the start or from its checkpoint."""

import json
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import asdict
from functools import partial
from typing import Any

import gymnasium as gym
import torch

from voql_torch.environments.copies import copies_of
from voql_torch.environments.parallel import Copies, CopyError
from voql_torch.environments.registry import made_with, make_env, portable_maker
from voql_torch.environments.view import AnyEnv
from voql_torch.errors import VOQLError, warn
from voql_torch.measures.outlook import Finding, as_text, outlook
from voql_torch.runs.folder import Result, RunFolder
from voql_torch.runs.settings import RunSettings, Schedule
from voql_torch.runs.signals import Interrupted, StopRequest, deferred_signals
from voql_torch.system import quoted
from voql_torch.training.callbacks import EpisodeSummary
from voql_torch.training.changes import CHANGEABLE, differences
from voql_torch.training.demonstrations import add_dataset
from voql_torch.training.evaluation import Evaluation, Evaluator, evaluate
from voql_torch.training.saving import Saved
from voql_torch.training.summary import Latest, goals_of, summarise
from voql_torch.training.voql import VOQL

_EVALUATION_BATCH = 10
"""Evaluations during training play this many episodes at once, since most of a step's cost is `predict`."""
_CAREFUL_EPISODES = 50
"""The size of an evaluation that is advised once a smaller one has reached the target by luck."""


def train(folder: RunFolder, settings: RunSettings, progress: bool, changed: Collection[str] = ()) -> Result:
    """Trains until the agent has taken `steps` in all, evaluates it and saves it. The caller holds the lock.

    Args:
        changed: the settings that the user has asked to change, and so may differ from the checkpoint's.

    Raises:
        Interrupted: after saving, on Ctrl-C or SIGTERM.
        CopyError: after saving, if a copy of the environment keeps crashing.
    """
    schedule = settings.schedule
    with torch_threads(schedule.threads), deferred_signals() as request, ExitStack() as stack:
        new_env = portable_maker(settings.env, settings.env_args)
        env = new_env() if schedule.num_envs == 1 else Copies(new_env, schedule.num_envs)
        agent = _open_agent(folder, settings, stack.enter_context(closing(env)), changed)
        stack.callback(agent.close)
        assert agent.logger is not None
        agent.logger.wants_summary = False
        folder.write_settings(settings)
        if schedule.dataset is not None and not agent.journal.datasets:
            _add_dataset(agent, schedule.dataset, folder, request)
        evaluator = _CopyingEvaluator(env, schedule, new_env, stack) if schedule.eval_every else None
        keeper = _Keeper(folder, schedule.checkpoint_seconds, evaluator, request)
        with _saving_if_a_copy_fails(agent, folder):
            if agent.num_timesteps < schedule.steps:
                agent.learn(schedule.steps - agent.num_timesteps, progress_bar=progress, callback=keeper)
                agent.save(folder.checkpoint)
            if request.number is not None and not keeper.reached_target:
                raise Interrupted(f"saved at step {agent.num_timesteps:,}; {_advice(folder)}", request.number)
            result = _conclude(agent, schedule, keeper.reached_target)
        folder.write_result(result)
        return result


def _conclude(agent: VOQL, schedule: Schedule, reached_target: bool) -> Result:
    """Makes the closing evaluation and the summary, and logs them."""
    assert agent.logger is not None
    final = evaluate(agent, agent.env)
    latest = Latest(final.returns, final.success_rate, schedule.target_return, schedule.target_success)
    found = summarise(agent.interaction, agent.journal, agent.logger.curves, latest)
    if reached_target and found[0].name != "solved":
        targets = {name: getattr(schedule, name) for name in schedule.targets}
        text = "an evaluation reached the target, but the final one, on more episodes, fell short of it"
        found = [
            Finding(
                "lucky",
                text,
                "train longer, with more episodes in each evaluation",
                targets | {"eval_episodes": _CAREFUL_EPISODES},
            )
        ]
    agent.logger.evaluation(final.returns, final.lengths, final.success_rate)
    agent.logger.summary(as_text(agent.num_timesteps, found))
    return Result(
        steps=agent.num_timesteps,
        episodes=agent.learner.tally.episodes,
        reached_target=reached_target,
        mean_return=final.mean,
        std_return=final.std,
        outlook=outlook(found),
        success_rate=final.success_rate,
        solved=found[0].name == "solved" if goals_of(agent.envs, latest) else None,
        findings=list(map(asdict, found)),
    )


@contextmanager
def _saving_if_a_copy_fails(agent: VOQL, folder: RunFolder) -> Iterator[None]:
    try:
        yield
    except CopyError as error:
        agent.save(folder.checkpoint)
        error.args = (f"{error}; saved at step {agent.num_timesteps:,}; {_advice(folder)}",)
        raise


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
    """Makes its copies when it first needs them. Without any, it plays between the training episodes.

    A run that trains on several copies evaluates on those.
    """

    def __init__(
        self, env: Any, schedule: Schedule, new_env: Callable[[], gym.Env[Any, Any]], stack: ExitStack
    ) -> None:
        super().__init__(
            env,
            schedule.eval_every,
            schedule.episodes_to_evaluate,
            target_return=schedule.target_return,
            target_success=schedule.target_success,
        )
        self._copies = partial(copies_of, new_env, stack=stack)

    def _evaluate(self, agent: VOQL) -> Evaluation:
        # Scenarios that go in turn must be played one after another anyway.
        count = 1 if agent.interaction.seed_once else min(self.episodes, _EVALUATION_BATCH)
        if not (self.history or agent.envs.is_vector) and (copies := self._copies(count)) is not None:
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
        # One environment still evaluates, so that its log is that of a run which never stopped.
        if self.evaluator is not None and not (agent.envs.is_vector and self.request.number is not None):
            self.reached_target |= self.evaluator(agent, episode)
        if self.reached_target or self.request.number is not None:
            return True
        if time.monotonic() - self._saved >= self.seconds and not agent.learner.busy:
            agent.save(self.folder.checkpoint)
            self._saved = time.monotonic()
        return False


def _open_agent(folder: RunFolder, settings: RunSettings, env: AnyEnv, changed: Collection[str]) -> VOQL:
    schedule = settings.schedule
    options: dict[str, Any] = {"device": schedule.device, "exact_regret": schedule.exact_regret}
    if folder.checkpoint.exists():
        changes = _check_same(folder, settings, env, changed)
        agent = VOQL.load(folder.checkpoint, env, tensorboard_log=folder.path, settings=changes, **options)
        if changes:
            agent.save(folder.checkpoint)  # config.toml is about to take them, and the two must agree.
        return agent
    if moved := folder.set_events_aside():
        warn(f"{folder.path} has no checkpoint, so the run begins again. Its old log is now {moved[0].name}")
    return VOQL(env, settings.agent, seed=settings.seed, tensorboard_log=folder.path, **options)


def check_unedited(folder: RunFolder, settings: RunSettings, changed: Collection[str] = ()) -> None:
    """Refuses settings that are not those of the folder's checkpoint, unless they may be `changed`."""
    with closing(make_env(settings.env, **settings.env_args)) as env:
        _check_same(folder, settings, env, changed)


def _check_same(
    folder: RunFolder, settings: RunSettings, env: AnyEnv, changed: Collection[str]
) -> dict[str, Any]:
    """Returns those of the agent's settings that do change."""
    saved, asked = Saved(folder.checkpoint), settings.to_dict()
    changes = {
        name: new for name, (_, new) in differences(saved.config, settings.agent).items() if name in changed
    }
    saved.change(changes)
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
            flag = f"give --{name.replace('_', '-')} to voql resume, " if name in CHANGEABLE else ""
            raise VOQLError(
                f"{folder.config} has {name} = {asked[name]!r}, but its checkpoint has {value!r}: "
                f"undo the edit, {flag}or start a new run with voql train --config"
            )
    return changes
