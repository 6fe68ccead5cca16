"""The agent that users hold."""

import copy
import pickle
import secrets
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from voql_torch import checkpoint
from voql_torch.agent.learner import Learner
from voql_torch.agent.policy import Policy
from voql_torch.agent.uncertainty import Uncertainty
from voql_torch.bonus import BonusOracle
from voql_torch.checks import Count, coerce
from voql_torch.config import Config
from voql_torch.environments.logged import read_episode
from voql_torch.environments.task import Findings, Task
from voql_torch.environments.view import AnyEnv, Environments, Info
from voql_torch.errors import VOQLError, warn
from voql_torch.export.file import write_onnx
from voql_torch.features import LinearFeatures
from voql_torch.logs.records import WINDOW, OnMetrics, PlanRecord, success_rate
from voql_torch.measures.outlook import as_text
from voql_torch.measures.plans import plan_record
from voql_torch.seeding import derive
from voql_torch.shield import shielded
from voql_torch.spaces.named import NamedParts
from voql_torch.spaces.observations import SpaceEncoder
from voql_torch.spaces.own_encoders import FrozenEncoder, TrainedEncoder
from voql_torch.training import demonstrations, prediction, records, saving
from voql_torch.training.arguments import Parts, callbacks_of, find_device
from voql_torch.training.callbacks import EpisodeSummary
from voql_torch.training.interaction import Ended, Interaction
from voql_torch.training.journal import Journal, environment_text, settings_text
from voql_torch.training.loop import may_stop, play
from voql_torch.training.saving import PathLike
from voql_torch.training.stateless import StateWatch
from voql_torch.training.summary import Latest, summarise

if TYPE_CHECKING:
    from voql_torch.logs.logger import Logger

Callback = Callable[["VOQL", EpisodeSummary], bool | None]
"""Called after each episode. Returning True stops `learn`."""


class VOQL:
    """Variance-weighted Optimistic Q-Learning on a gymnasium environment.

    Args:
        env: an id, an environment or a vector of them. It may be reset here, to see an observation.
        seed: decides every random draw, the environment's too. None draws one, kept as `agent.seed`.
        tensorboard_log: the folder for event files.
        trunk: a module that replaces the network's first stage. The agent trains a copy.
        encoder: a module that reads the observation in its own form, with pictures at a size of its
            choosing. It is trained like a trunk, or is frozen and runs once on each observation.
        features: makes the function class linear in these.
        oracle: replaces the oracle that `config.bonus` names.
        exact_regret: whether to work out each episode's regret, if the environment has a model.
        on_metrics: is called with a dict of the scalars that TensorBoard gets, and the step.
    """

    config: Config
    seed: int
    device: torch.device

    # For this package's other modules. They are not public, and any release may change them.
    envs: Environments
    task: Task
    learner: Learner
    interaction: Interaction
    journal: Journal
    logger: "Logger | None"
    latest: Latest
    """The last evaluation during `learn`, for the log's summary."""

    @shielded
    def __init__(
        self,
        env: "str | AnyEnv",
        config: Config | None = None,
        *,
        seed: int | None = None,
        device: str | torch.device = "cpu",
        tensorboard_log: PathLike | None = None,
        trunk: nn.Module | None = None,
        encoder: TrainedEncoder | FrozenEncoder | None = None,
        features: LinearFeatures | None = None,
        oracle: BonusOracle | None = None,
        exact_regret: bool = True,
        on_metrics: OnMetrics | None = None,
    ) -> None:
        seed = secrets.randbits(31) if seed is None else coerce("seed", seed, Count)
        config = coerce("config", config, Config | None) or Config()
        parts = Parts(trunk, features, oracle, encoder)
        self._build(Environments(env), config, seed, device, parts, None, exact_regret)
        self.journal = Journal(settings_text(seed, config.to_dict()), environment_text(self.env))
        self._open_log(tensorboard_log, on_metrics, loaded=False)

    def _build(
        self,
        envs: Environments,
        config: Config,
        seed: int,
        device: str | torch.device,
        parts: Parts,
        findings: Findings | None,
        exact_regret: bool,
    ) -> None:
        self.config, self.seed, self.device, self.envs = config, seed, find_device(device), envs
        self.task = Task(
            envs, config, parts.features, parts.has_first_stage, findings, parts.encoder, self.device
        )
        trunk = parts.trunk
        if isinstance(parts.encoder, TrainedEncoder):
            assert isinstance(self.task.encoder, SpaceEncoder)
            trunk = NamedParts(parts.encoder.module, self.task.observation_space, self.task.encoder)
        self.learner = Learner(config, self.task.problem, parts.oracle, trunk, seed, self.device)
        self._parts, self._exact_regret = parts, coerce("exact_regret", exact_regret, bool)
        self.interaction = Interaction(envs, self.task, self.learner, self._exact_regret)
        self._watch = StateWatch(self.task.findings.horizon, self.learner.store)
        self._sampler = np.random.default_rng(derive(seed, "predict"))
        self.latest = Latest()

    def _open_log(self, folder: PathLike | None, on_metrics: OnMetrics | None, loaded: bool) -> None:
        self.logger = None
        if folder is not None or on_metrics is not None:
            from voql_torch.logs.logger import Logger

            run = records.run_record(self.interaction, self.journal, self.predict, loaded)
            self.logger = Logger(run, folder, on_metrics)

    def _plan_record(self) -> PlanRecord | None:
        """For `voql_torch.logs.eluder_curve`."""
        return plan_record(self.learner)

    @property
    def env(self) -> Any:
        """The training environment."""
        return self.envs.env

    @property
    def num_timesteps(self) -> int:
        """Steps taken in the environment. Those from `add_episode` do not count."""
        return self.learner.tally.steps

    @property
    def log_folder(self) -> Path | None:
        """Where the event files go: `tensorboard_log` or, if that holds another run, a folder inside it."""
        return None if self.logger is None else self.logger.folder

    @shielded
    def flush_log(self) -> None:
        """Writes what is waiting, and brings the means up to date. `learn`, `save` and `close` do so too."""
        if self.logger is not None:
            self.logger.flush()

    @shielded
    def log_pictures(self) -> None:
        """Writes TensorBoard's pictures, histograms and animation now, however long that takes."""
        if self.logger is None or self.logger.folder is None:
            raise VOQLError("there is no log folder for pictures: give tensorboard_log to VOQL or to load")
        self.logger.snapshot()

    @property
    @shielded
    def policy(self) -> Policy:
        """The deployed policy, a frozen `nn.Module`: `policy(agent.encode(obs), levels)` gives its values."""
        return self.learner.policy

    @shielded
    def encode(self, observation: Any, level: int = 0) -> Tensor:
        """One observation or a batch as the rows that `policy` takes, (n, row length)."""
        return torch.as_tensor(prediction.encode(self.task, observation, level), device=self.device)

    def learn(
        self,
        total_timesteps: int,
        *,
        progress_bar: bool = False,
        callback: Callback | Sequence[Callback] | None = None,
    ) -> Self:
        """Trains for whole episodes, at least this many more steps.

        Args:
            callback: a function of (agent, EpisodeSummary), or several, called in order after each
                episode. Training stops early if any returns True.
        """
        steps = coerce("total_timesteps", total_timesteps, Count)
        callbacks, start, stop = callbacks_of(callback), self.num_timesteps, False
        successes: deque[bool | None] = deque(maxlen=WINDOW)
        self.latest = Latest()
        with ExitStack() as stack:
            stack.callback(self.flush_log)
            episodes = stack.enter_context(closing(play(self.interaction)))
            # Even a disabled bar would start a thread.
            bar = stack.enter_context(tqdm(total=steps, unit="step")) if progress_bar else None
            while not ((stop or self.num_timesteps >= start + steps) and may_stop(self.interaction)):
                for summary in self._report(next(episodes)):
                    successes.append(summary.success)
                    results = [function(self, summary) for function in callbacks]
                    stop |= any(isinstance(result, bool | np.bool_) and result for result in results)
                if bar is not None:
                    shown = {"episode_return": f"{summary.total_reward:.4g}"}
                    if (rate := success_rate(successes)) is not None:
                        shown["success_rate"] = f"{rate:.2f}"
                    bar.set_postfix(shown, refresh=False)
                    bar.update(min(steps, self.num_timesteps - start) - bar.n)
        if self.learner.tally.episodes <= self.envs.count and not (stop or self.interaction.used_a_plan):
            warn(
                f"a budget of {steps:,} steps is too small: no episode has been played with a plan (the "
                "result of an update) yet"
            )
        if self.logger is not None and self.logger.wants_summary and self.num_timesteps > start:
            found = summarise(self.interaction, self.journal, self.logger.curves, self.latest)
            self.logger.summary(as_text(self.num_timesteps, found))
        return self

    def act(self, observation: Any, info: Info = None) -> Any:
        """The exploring action, for a loop of your own. With a vector, all arguments are batches."""
        return self.interaction.act(observation, self.envs.standard(info))

    def observe(
        self, reward: Any, next_observation: Any, terminated: Any, truncated: Any, info: Info = None
    ) -> None:
        """Takes the result of the step after `act`, and makes an update when one is due."""
        info = self.envs.standard(info)
        self._report(self.interaction.observe(reward, next_observation, terminated, truncated, info))

    def add_episode(
        self,
        observations: Any,
        actions: Any,
        rewards: Sequence[float],
        terminated: bool | Sequence[bool],
        action_masks: Any = None,
        infos: Any = None,
        *,
        normalised: bool | None = None,
    ) -> None:
        """Warm-starts from a logged episode of n steps, with its n + 1 observations and their masks.

        Each argument lists the steps, or is a dict or a tuple of arrays with a row for each.

        Args:
            terminated: whether the last step terminated, or a flag for each step.
            infos: each step's `info`, with or without that of `reset` in front.
            normalised: under running normalisation, whether the episode has been through it already. By
                default its numbers tell.
        """
        logged = read_episode(self.envs, observations, actions, rewards, terminated, action_masks, infos)
        demonstrations.add_episode(self.interaction, logged, coerce("normalised", normalised, bool | None))

    def add_dataset(self, dataset: Any, *, normalised: bool | None = None) -> Self:
        """Adds every episode of a Minari dataset or, if any of them is refused, none.

        After Ctrl-C, the same call adds the rest.

        Args:
            dataset: a `MinariDataset`, the id of one on this machine, or its folder.
            normalised: as in `add_episode`.
        """
        normalised = coerce("normalised", normalised, bool | None)
        demonstrations.add_dataset(self.interaction, self.journal, dataset, normalised)
        return self

    @shielded
    def learn_offline(self, gradient_steps: int = 2000) -> Self:
        """Learns from the stored episodes without stepping the environment, and deploys the result.

        The exception is a champion from LSVI, which has done well in trials and stays until it is
        beaten. A table or a linear class needs no gradient steps, and is simply refitted.
        """
        gradient_steps = coerce("gradient_steps", gradient_steps, Count)
        if not len(self.learner.store.steps):
            raise VOQLError("there is nothing to learn from: call add_episode or add_dataset first")
        self.learner.learn_offline(gradient_steps)
        return self

    @shielded
    def forget(self) -> Self:
        """Keeps the network's weights and drops all the data, for a task that has changed.

        `predict` and `uncertainty` answer as before until the next update. The step count and the log go on.
        """
        if self.interaction.playing:
            raise VOQLError("forget cannot be called during learn: stop it first, by returning True")
        self.interaction.abandon()
        self.learner.forget()
        if self.task.goals is not None:
            self.task.goals.forget()
            self.interaction.offer_goals()
        return self

    @shielded
    def predict(
        self,
        observation: Any,
        state: prediction.State | None = None,
        episode_start: Any = None,
        deterministic: bool = True,
        action_masks: Any = None,
    ) -> tuple[Any, prediction.State]:
        """The deployed policy's action for one observation or a batch, as in Stable-Baselines3.

        Pass `state` back at each step: it carries each episode's level and memory. None, or a true
        `episode_start`, begins an episode.
        """
        policy = self.policy

        def act(state: prediction.State | None, rng: np.random.Generator | None = None) -> Any:
            return prediction.predict(policy, self.task, observation, state, episode_start, action_masks, rng)

        result = act(state, None if deterministic else self._sampler)
        greedy = (lambda carried: result if carried is None else act(carried)) if deterministic else act
        self._watch.see(state, episode_start, self.num_timesteps, greedy)
        return result

    @shielded
    def uncertainty(
        self, observation: Any, state: prediction.State | None = None, action_masks: Any = None
    ) -> Uncertainty:
        """The `value` of one observation or a batch, the band from `low` to `high`, and the `novelty`.

        `novelty > 0.99` means that it is less familiar than 99% of the training data. The arguments are those
        that `predict` gets at the same step. No call changes training.
        """
        return prediction.uncertainty(self.learner, self.task, observation, state, action_masks)

    @shielded
    def save(self, path: PathLike, *, replay: bool = True) -> None:
        """Writes one safetensors file, atomically. An open episode counts as truncated after loading.

        Args:
            replay: if false, the file holds only what `predict`, `uncertainty` and `export` need. An agent
                that is loaded from it continues training as after `forget`.
        """
        replay = coerce("replay", replay, bool)
        if self.logger is not None:
            self.logger.flush()
        checkpoint.write(path, saving.state_of(self.interaction, self._parts, self.journal, replay))

    @shielded
    def export(self, path: PathLike, *, masks: bool | None = None, uncertainty: bool = False) -> None:
        """Writes the deployed policy as an ONNX file that plays as `predict` does, atomically.

        The file takes a batch of observations and a `state`, which is zeros at an episode's start. It gives
        the actions and `next_state`. LinearFeatures, OneOf actions and text that varies are refused.

        Args:
            masks: whether it also takes an `action_mask`. By default it does if training met a mask that
                forbade something, and that was not part of the observation.
            uncertainty: whether it also gives `value`, `low`, `high` and `novelty`, as `uncertainty` does.
        """
        masks, uncertainty = coerce("masks", masks, bool | None), coerce("uncertainty", uncertainty, bool)
        write_onnx(path, self.learner, self.task, self.envs, masks, uncertainty)

    @classmethod
    @shielded
    def load(
        cls,
        path: PathLike,
        env: "str | AnyEnv | None" = None,
        *,
        device: str | torch.device = "cpu",
        tensorboard_log: PathLike | None = None,
        trunk: nn.Module | None = None,
        encoder: TrainedEncoder | FrozenEncoder | None = None,
        features: LinearFeatures | None = None,
        oracle: BonusOracle | None = None,
        exact_regret: bool = True,
        on_metrics: OnMetrics | None = None,
        settings: Mapping[str, Any] | None = None,
    ) -> Self:
        """An agent that predicts as the saved one did, and continues training exactly where that stopped.

        Args:
            env: may be left out if it was registered and had no wrappers of your own.
            trunk, encoder, features, oracle: pass again whichever of them the agent was made with.
            settings: fields of `Config` to change for the rest of the run. One that cannot change is refused.
        """
        agent, saved = cls.__new__(cls), saving.Saved(path)
        if settings is not None:
            saved.change(settings)
        agent._restore(saved, env, device, Parts(trunk, features, oracle, encoder), exact_regret)
        agent._open_log(tensorboard_log, on_metrics, loaded=True)
        return agent

    def _restore(
        self, saved: saving.Saved, env: Any, device: str | torch.device, parts: Parts, exact_regret: bool
    ) -> None:
        saved.check_parts(parts)
        envs = saved.environments(env)
        self._build(envs, saved.config, saved.seed, device, parts, saved.findings, exact_regret)
        saved.restore(self.interaction)
        self.journal, self.logger = saved.journal, None

    @shielded
    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds what `save` would write, with the environment and the user's parts, but no log."""
        # As bytes, or multiprocessing would move each tensor into shared memory.
        saved = pickle.dumps(saving.state_of(self.interaction, self._parts, self.journal))
        return {"saved": saved, "arguments": (self.env, self.device, self._parts, self._exact_regret)}

    @shielded
    def __setstate__(self, state: dict[str, Any]) -> None:
        self._restore(saving.Saved("the pickled agent", pickle.loads(state["saved"])), *state["arguments"])

    @shielded
    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """Everything but the log, which stays with the original."""
        twin = memo[id(self)] = type(self).__new__(type(self))
        vars(twin).update(copy.deepcopy(vars(self) | {"logger": None}, memo))
        if twin.interaction.playing:
            # Taken in a callback. It is the original that goes on with those episodes.
            twin.interaction.playing = False
            twin.interaction.abandon()
        return twin

    @shielded
    def close(self) -> None:
        """Ends the TensorBoard log, and closes the environment if the agent made it."""
        if self.logger is not None:
            self.logger.close()
            self.logger = None
        if self.task.goals is not None:
            self.task.goals.close()
        self.envs.close()

    @shielded
    def _report(self, ended: list[Ended]) -> list[EpisodeSummary]:
        summaries, meter = [], self.interaction.regret
        for one in ended:
            episode, success, total_reward = one
            self.journal.add(episode.level, total_reward)
            regret = None if meter is None else meter.of(episode)
            summaries.append(
                EpisodeSummary(
                    episode.index,
                    self.num_timesteps,
                    episode.level,
                    total_reward,
                    episode.trial,
                    episode.switch_level,
                    regret,
                    success,
                )
            )
            if self.logger is not None:
                self.logger.episode(records.episode_record(one, summaries[-1].regret))
        return summaries
