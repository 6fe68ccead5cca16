"""The agent that users hold."""

import os
import secrets
import warnings
from collections.abc import Sequence
from dataclasses import asdict
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from voql_torch import __version__, checkpoint
from voql_torch.agent.episode import Episode
from voql_torch.agent.learner import Learner
from voql_torch.agent.memory import check_memory
from voql_torch.agent.policy import Policy
from voql_torch.agent.seeding import derive
from voql_torch.bonus import BonusOracle
from voql_torch.checks import Count, coerce
from voql_torch.config import Config
from voql_torch.errors import VOQLError
from voql_torch.features import LinearFeatures
from voql_torch.spaces.environments import AnyEnv, Environments
from voql_torch.spaces.registry import recipe_of
from voql_torch.spaces.task import Findings, Task, describe
from voql_torch.training import arguments, prediction
from voql_torch.training.callbacks import Callback, EpisodeSummary
from voql_torch.training.interaction import Info, Interaction
from voql_torch.training.loop import play

if TYPE_CHECKING:
    from voql_torch.logs.logger import Logger

PathLike = str | os.PathLike[str]


class VOQL:
    """Variance-weighted Optimistic Q-Learning on a gymnasium environment.

    Args:
        env: an id, an environment or a vector of them. It may be reset here, to see an observation.
        seed: decides every random draw, the environment's too. None draws one, kept as `agent.seed`.
        tensorboard_log: the folder for event files.
        trunk: a module to train under the heads in place of the default one. The agent trains a copy.
        features: makes the function class linear in these.
        oracle: replaces the oracle that `config.bonus` names.
    """

    def __init__(
        self,
        env: "str | AnyEnv",
        config: Config | None = None,
        *,
        seed: int | None = None,
        device: str | torch.device = "cpu",
        tensorboard_log: PathLike | None = None,
        trunk: nn.Module | None = None,
        features: LinearFeatures | None = None,
        oracle: BonusOracle | None = None,
    ) -> None:
        seed = secrets.randbits(31) if seed is None else coerce("seed", seed, Count)
        self._build(
            env,
            coerce("config", config, Config | None) or Config(),
            seed,
            device,
            arguments.Parts(trunk, features, oracle),
            None,
        )
        self._open_log(tensorboard_log)

    def _build(
        self,
        env: "str | AnyEnv",
        config: Config,
        seed: int,
        device: str | torch.device,
        parts: arguments.Parts,
        findings: Findings | None,
    ) -> None:
        self.config, self.seed, self.device = config, seed, arguments.find_device(device)
        self.envs = Environments(env)
        self.task = Task(self.envs, config, parts.features, parts.trunk is not None, findings)
        check_memory(config, self.task.problem, 0)
        self.learner = Learner(config, self.task.problem, parts.oracle, parts.trunk, seed, self.device)
        self._parts, self._interaction = parts, Interaction(self.envs, self.task, self.learner)
        self._sampler = np.random.default_rng(derive(seed, "predict"))

    def _open_log(self, folder: PathLike | None) -> None:
        self.logger: Logger | None = None
        if folder is not None:
            from voql_torch.logs.logger import Logger as TensorBoardLogger

            self.logger = TensorBoardLogger(self, folder)

    @property
    def env(self) -> Any:
        """The training environment."""
        return self.envs.env

    @property
    def num_timesteps(self) -> int:
        """Steps taken in the environment. Those from `add_episode` do not count."""
        return self.learner.tally.steps

    @property
    def policy(self) -> Policy:
        """The deployed policy, a frozen `nn.Module`: `policy(agent.encode(obs), levels)` gives its values."""
        return self.learner.deployment.policy()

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
        check_memory(self.config, self.task.problem, len(self.learner.store.steps) + steps)
        callbacks = [] if callback is None else [callback] if callable(callback) else list(callback)
        start, stop, episodes = self.num_timesteps, False, play(self._interaction)
        try:
            with tqdm(total=steps, unit="step", disable=not progress_bar) as bar:
                while self.num_timesteps < start + steps and not stop:
                    for summary in self._report(next(episodes)):
                        stop |= any([function(self, summary) for function in callbacks])
                    if progress_bar:
                        bar.set_postfix(episode_return=f"{summary.total_reward:.4g}", refresh=False)
                        bar.update(min(steps, self.num_timesteps - start) - bar.n)
        finally:
            self._interaction.abandon()
            if self.logger is not None:
                self.logger.flush()
        if self.learner.tally.episodes <= self.envs.count and not stop:
            message = f"a budget of {steps:,} steps is too small to play one plan: it ended within the first episode"
            warnings.warn(message, stacklevel=2)
        return self

    def act(self, observation: Any, info: Info = None) -> Any:
        """The exploring action, for a loop of your own. With a vector environment, all arguments are batches."""
        return self._interaction.act(observation, info)

    def observe(
        self, reward: Any, next_observation: Any, terminated: Any, truncated: Any, info: Info = None
    ) -> None:
        """Takes the result of the step after `act`, and plans when a plan is due."""
        self._report(self._interaction.observe(reward, next_observation, terminated, truncated, info))

    def add_episode(
        self, observations: Sequence[Any], actions: Sequence[Any], rewards: Sequence[float], terminated: bool
    ) -> None:
        """Warm-starts from a logged episode of n steps, with its n + 1 observations."""
        self._interaction.replay(observations, actions, rewards, bool(terminated))

    def predict(
        self,
        observation: Any,
        state: prediction.State | None = None,
        episode_start: Any = None,
        deterministic: bool = True,
        action_masks: Any = None,
    ) -> tuple[Any, prediction.State]:
        """The deployed policy's action for one observation or a batch, as in Stable-Baselines3.

        Pass `state` back at each step: it carries each episode's level and repeats. None, or a true
        `episode_start`, begins an episode.
        """
        rng = None if deterministic else self._sampler
        return prediction.predict(
            self.policy, self.task, observation, state, episode_start, action_masks, rng
        )

    def save(self, path: PathLike) -> None:
        """Writes one safetensors file, atomically. An open episode counts as truncated after loading."""
        state = {
            "library": __version__,
            "config": self.config.to_dict(),
            "seed": self.seed,
            "env": recipe_of(self.env),
            "spaces": _spaces(self.envs),
            "findings": asdict(self.task.findings),
            "parts": self._parts.names(),
            "row_length": self.task.problem.row_length,
            "learner": self.learner.state(),
        }
        if self.logger is not None:
            self.logger.flush()
        checkpoint.write(path, state)

    @classmethod
    def load(
        cls,
        path: PathLike,
        env: "str | AnyEnv | None" = None,
        *,
        device: str | torch.device = "cpu",
        tensorboard_log: PathLike | None = None,
        trunk: nn.Module | None = None,
        features: LinearFeatures | None = None,
        oracle: BonusOracle | None = None,
    ) -> Self:
        """An agent that predicts, and learns on exactly where it stopped.

        Args:
            env: may be left out if it was registered and had no wrappers of your own.
            trunk, features, oracle: pass again whichever of them the agent was made with.
        """
        state, parts, agent = (
            checkpoint.read(path),
            arguments.Parts(trunk, features, oracle),
            cls.__new__(cls),
        )
        try:
            parts.check_against(state["parts"], path)
            envs = Environments(arguments.rebuild_env(state["env"], path) if env is None else env)
            _check_spaces(state["spaces"], envs, str(path))
            config, findings = Config.from_dict(state["config"]), Findings(**state["findings"])
            agent._build(envs.env, config, state["seed"], device, parts, findings)
            if agent.task.problem.row_length != state["row_length"]:
                raise VOQLError(f"{path} was trained with features of another dimension")
            agent.learner.restore(state["learner"])
        except (KeyError, TypeError) as error:
            raise VOQLError(f"{path} is damaged: {error!r}") from error
        agent._open_log(tensorboard_log)
        return agent

    def check_spaces(self, envs: Environments) -> None:
        _check_spaces(_spaces(self.envs), envs, "the agent")

    def _report(self, ended: list[Episode]) -> list[EpisodeSummary]:
        summaries, meter = [], self._interaction.regret
        for episode in ended:
            regret = None if meter is None else partial(meter.of, episode)
            summaries.append(
                EpisodeSummary(
                    episode.index,
                    self.num_timesteps,
                    episode.level,
                    episode.total,
                    episode.trial,
                    episode.switch_level,
                    regret,
                )
            )
            if self.logger is not None:
                self.logger.episode(summaries[-1], episode)
        return summaries


def _spaces(envs: Environments) -> dict[str, str]:
    return {"observation": describe(envs.observation_space), "action": describe(envs.action_space)}


def _check_spaces(expected: dict[str, str], envs: Environments, owner: str) -> None:
    for kind, found in _spaces(envs).items():
        if found != expected[kind]:
            raise VOQLError(
                f"{owner} is for the {kind} space {expected[kind]}, but this environment has {found}"
            )
