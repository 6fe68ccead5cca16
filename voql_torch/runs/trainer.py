"""Trains a run in its folder, from the start or from its checkpoint."""

import shlex
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import asdict
from functools import partial

import gymnasium as gym
import torch

from voql_torch.agent.memory import check_memory
from voql_torch.errors import VOQLError
from voql_torch.runs.folder import Result, RunFolder
from voql_torch.runs.settings import RunSettings
from voql_torch.runs.signals import Interrupted, StopRequest, deferred_signals
from voql_torch.spaces.registry import make_env
from voql_torch.training.callbacks import EpisodeSummary, Evaluator
from voql_torch.training.evaluation import evaluate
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
        # `learn` checks this too, but a budget that is refused must not reach config.toml.
        check_memory(agent.config, agent.task.problem, settings.schedule.steps)
        folder.write_settings(settings)
        schedule, evaluator = settings.schedule, None
        if schedule.eval_every:
            copies = gym.vector.SyncVectorEnv([new_env] * min(schedule.eval_episodes, _EVALUATION_BATCH))
            stack.callback(copies.close)
            evaluator = Evaluator(
                copies, schedule.eval_every, schedule.eval_episodes, target_return=schedule.target_return
            )
        keeper = _Keeper(folder, schedule.checkpoint_seconds, evaluator, request)
        if agent.num_timesteps < schedule.steps:
            agent.learn(schedule.steps - agent.num_timesteps, progress_bar=progress, callback=keeper)
            agent.save(folder.checkpoint)
        if request.number is not None and not keeper.reached_target:
            advice = f"go on with: voql resume {shlex.quote(str(folder.path))}"
            raise Interrupted(f"saved at step {agent.num_timesteps:,}; {advice}", request.number)

        closing_evaluation = evaluate(agent, stack.enter_context(closing(new_env())))
        if agent.logger is not None:
            agent.logger.evaluation(closing_evaluation)
        result = Result(
            agent.num_timesteps,
            agent.learner.tally.episodes,
            keeper.reached_target,
            closing_evaluation.mean,
            closing_evaluation.std,
        )
        folder.write_result(result)
        return result


@contextmanager
def torch_threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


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


def _open_agent(folder: RunFolder, settings: RunSettings, env: gym.Env[object, object]) -> VOQL:
    device = settings.schedule.device
    if not folder.checkpoint.exists():
        folder.drop_events()
        return VOQL(env, settings.agent, seed=settings.seed, device=device, tensorboard_log=folder.path)
    agent = VOQL.load(folder.checkpoint, env, device=device, tensorboard_log=folder.path)
    saved, asked = asdict(agent.config) | {"seed": agent.seed}, settings.to_dict()
    for name, value in saved.items():
        if asked[name] != value:
            raise VOQLError(
                f"{folder.config} has {name} = {asked[name]!r}, but its checkpoint has {value!r}: "
                "undo the edit, or start a new run with voql train --config"
            )
    return agent
