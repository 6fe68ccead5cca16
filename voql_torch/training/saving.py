"""What a checkpoint holds of an agent, and whether it fits what it is loaded with."""

import os
from dataclasses import asdict, replace
from typing import Any

import gymnasium as gym

from voql_torch import __version__, checkpoint
from voql_torch.config import RETIRED, Config, upgraded
from voql_torch.environments import normalisation
from voql_torch.environments.registry import made_with, make_env, recipe_of, tuples_in, with_tuples
from voql_torch.environments.task import Findings, match_spaces
from voql_torch.environments.view import AnyEnv, Environments
from voql_torch.errors import VOQLError
from voql_torch.legacy import defaults, migration
from voql_torch.legacy.format1 import is_format_1
from voql_torch.training.arguments import Parts
from voql_torch.training.changes import changed_config, differences
from voql_torch.training.interaction import Interaction
from voql_torch.training.journal import Change, Journal, settings_text

PathLike = str | os.PathLike[str]


def state_of(interaction: Interaction, parts: Parts, journal: Journal, replay: bool = True) -> dict[str, Any]:
    env, task, learner = interaction.envs.env, interaction.task, interaction.learner
    recipe = recipe_of(env)
    return {
        "library": __version__,
        "config": learner.config.to_dict(),
        "seed": learner.seed,
        "env": recipe,
        "env_tuples": [] if recipe is None else tuples_in(recipe["kwargs"]),
        "made_with": made_with(env) if recipe is None else None,
        "spaces": task.spaces,
        "bounds": task.bounds,
        "findings": asdict(task.findings),
        "parts": parts.names(),
        "frozen_encoder": task.frozen and task.frozen.state(),
        "row_length": task.problem.row_length,
        "endings": interaction.endings.state(),
        "goals": task.goals and task.goals.state(),
        "normalisation": normalisation.statistics_of(interaction.envs, task),
        "journal": journal.state(),
        "learner": learner.state() if replay else learner.state_without_replay(),
    }


class Saved:
    """A checkpoint that has been read. `state` is given where it comes from a pickle and not from a file."""

    def __init__(self, path: PathLike, state: dict[str, Any] | None = None) -> None:
        state = checkpoint.read(path) if state is None else state
        try:
            state = defaults.agent(state)
            self.journal = Journal.of_checkpoint(state)
            settings = upgraded(state["config"]) if is_format_1(state["learner"]) else state["config"]
            settings = {name: value for name, value in settings.items() if name not in RETIRED}
            self.config, self.findings = Config.from_dict(settings), Findings(**state["findings"])
            self.seed, self._recipe, self._spaces = state["seed"], state["env"], state["spaces"]
            self._parts, self._row_length, self._learner = (
                state["parts"],
                state["row_length"],
                state["learner"],
            )
        except (KeyError, TypeError, VOQLError) as error:
            raise VOQLError(f"{path} does not hold an agent that this version can read: {error}") from error
        self._path, self._tuples = path, state["env_tuples"]
        self._bounds, self._endings = state["bounds"], state["endings"]
        self._goals, self._frozen = state["goals"], state["frozen_encoder"]
        self._statistics = state["normalisation"]
        self.made_with = self._recipe or state["made_with"]

    def change(self, settings: Any) -> None:
        """Takes up these settings for the rest of the run, and notes that in the journal."""
        pooled = self.config.pool_levels and "level-dependent" not in self._parts.get("features", "")
        new = changed_config(self.config, settings, self.findings.horizon, pooled)
        if not (changed := differences(self.config, new)):
            return
        if "horizon" in changed and new.horizon is not None:
            self.findings = replace(self.findings, horizon=new.horizon, cut=new.horizon)
        text = ", ".join(f"{name} = {after}, from {before}" for name, (before, after) in changed.items())
        step = self._learner["tally"]["steps"]
        self.journal.changes.append(Change(step, text, settings_text(self.seed, new.to_dict())))
        self.config = new

    def check_parts(self, parts: Parts) -> None:
        path, saved, given = self._path, self._parts, parts.names()
        if missing := [f"{name}=… ({kind})" for name, kind in saved.items() if name not in given]:
            raise VOQLError(
                f"{path} was trained with parts of your own, which it cannot hold: "
                f"pass {' and '.join(missing)} to VOQL.load"
            )
        if extra := [name for name in given if name not in saved]:
            raise VOQLError(f"{path} was trained without your own {' and '.join(extra)}: leave that out")
        if given.get("encoder") != saved.get("encoder"):
            raise VOQLError(f"{path} was trained with {saved['encoder']}, and this is {given['encoder']}")
        if given.get("features") != saved.get("features"):
            raise VOQLError(f"{path} was trained with {saved['features']}, and these are {given['features']}")

    def environments(self, env: "str | AnyEnv | None") -> Environments:
        """The given environment, or else the one that was trained on."""
        envs = Environments(self._rebuild(), owned=True) if env is None else Environments(env)
        normalised = "observation" in (self._statistics or {})
        match_spaces(self._spaces, self._bounds, envs, str(self._path), normalised)
        return envs

    def restore(self, interaction: Interaction) -> None:
        learner, interaction.cut_is_news = interaction.learner, self.config.horizon is None
        if learner.problem.row_length != self._row_length:
            raise VOQLError(f"{self._path} was trained with features of another dimension")
        # While the learner is empty, so that it does not plan.
        interaction.follow_limit()
        try:
            if interaction.task.frozen is not None:
                interaction.task.frozen.restore(self._frozen)
            migration.restore(learner, self._learner)
            if (goals := interaction.task.goals) is not None and self._goals:
                goals.restore(self._goals)
                interaction.offer_goals()
            interaction.endings.restore(self._endings)
            if self._statistics is not None:
                normalisation.restore(self._statistics, interaction.envs, interaction.task)
        except (KeyError, TypeError) as error:
            raise VOQLError(f"{self._path} is damaged: {error!r}") from error
        if self._statistics is None:
            normalisation.warn_if_fresh(interaction.envs)

    def _rebuild(self) -> gym.Env[Any, Any]:
        """Only from the registry: a colon in an id would import the module that the file names."""
        recipe = self._recipe
        if recipe is None or ":" in recipe["id"]:
            raise VOQLError(f"{self._path} cannot rebuild its environment: pass env=… to VOQL.load")
        tuples = self._tuples
        if tuples is None:
            # Format 1 did not note them, so the registry's own arguments are the only guide.
            tuples = tuples_in(getattr(gym.registry.get(recipe["id"]), "kwargs", {}))
        try:
            return make_env(recipe["id"], **with_tuples(recipe["kwargs"], tuples))
        except VOQLError as error:
            raise VOQLError(
                f"{self._path} cannot rebuild its environment ({error}): import its package, or pass env=…"
            ) from error
