"""What a checkpoint holds of an agent, and whether it fits what it is loaded with."""

import os
from dataclasses import asdict
from typing import Any

import gymnasium as gym

from voql_torch import __version__, checkpoint
from voql_torch.agent.learner import Learner
from voql_torch.config import Config
from voql_torch.errors import VOQLError
from voql_torch.spaces.environments import AnyEnv, Environments
from voql_torch.spaces.registry import make_env, recipe_of
from voql_torch.spaces.task import Findings, Task, check_spaces
from voql_torch.training.arguments import Parts

PathLike = str | os.PathLike[str]


def save(path: PathLike, envs: Environments, task: Task, parts: Parts, learner: Learner) -> None:
    state = {
        "library": __version__,
        "config": learner.config.to_dict(),
        "seed": learner.seed,
        "env": recipe_of(envs.env),
        "spaces": task.spaces,
        "findings": asdict(task.findings),
        "parts": parts.names(),
        "row_length": task.problem.row_length,
        "learner": learner.state(),
    }
    checkpoint.write(path, state)


class Saved:
    """A checkpoint that has been read."""

    def __init__(self, path: PathLike) -> None:
        state = checkpoint.read(path)
        try:
            self.config, self.findings = Config.from_dict(state["config"]), Findings(**state["findings"])
            self.seed, self._recipe, self._spaces = state["seed"], state["env"], state["spaces"]
            self._parts, self._row_length, self._learner = (
                state["parts"],
                state["row_length"],
                state["learner"],
            )
        except (KeyError, TypeError, VOQLError) as error:
            raise VOQLError(f"{path} does not hold an agent that this version can read: {error}") from error
        self._path = path

    def check_parts(self, parts: Parts) -> None:
        path, saved, given = self._path, self._parts, parts.names()
        if missing := [f"{name}=… ({kind})" for name, kind in saved.items() if name not in given]:
            raise VOQLError(
                f"{path} was trained with parts of your own, which it cannot hold: "
                f"pass {' and '.join(missing)} to VOQL.load"
            )
        if extra := [name for name in given if name not in saved]:
            raise VOQLError(f"{path} was trained without your own {' and '.join(extra)}: leave that out")
        if given.get("features") != saved.get("features"):
            raise VOQLError(f"{path} was trained with {saved['features']}, and these are {given['features']}")

    def environments(self, env: "str | AnyEnv | None") -> Environments:
        """The given environment, or else the one that was trained on."""
        envs = Environments(self._rebuild(), owned=True) if env is None else Environments(env)
        check_spaces(self._spaces, envs, str(self._path))
        return envs

    def restore(self, learner: Learner) -> None:
        if learner.problem.row_length != self._row_length:
            raise VOQLError(f"{self._path} was trained with features of another dimension")
        try:
            learner.restore(self._learner)
        except (KeyError, TypeError) as error:
            raise VOQLError(f"{self._path} is damaged: {error!r}") from error

    def _rebuild(self) -> gym.Env[Any, Any]:
        """Only from the registry: a colon in an id would import the module that the file names."""
        recipe = self._recipe
        if recipe is None or ":" in recipe["id"]:
            raise VOQLError(f"{self._path} cannot rebuild its environment: pass env=… to VOQL.load")
        try:
            return make_env(recipe["id"], **recipe["kwargs"])
        except VOQLError as error:
            raise VOQLError(
                f"{self._path} cannot rebuild its environment ({error}): import its package, or pass env=…"
            ) from error
