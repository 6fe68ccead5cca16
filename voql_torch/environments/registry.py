"""From an id to an environment, and back."""

import difflib
import importlib.util
import io
import os
import re
import sys
import warnings
from collections.abc import Callable
from contextlib import nullcontext, redirect_stderr, suppress
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from voql_torch.errors import VOQLError

_ROBOTICS = ("PointMaze", "AntMaze", "Fetch", "HandReach", "HandManipulate", "AdroitHand", "FrankaKitchen")
_PROVIDERS = {
    "voql_envs": ("voql/",),
    "minigrid": ("MiniGrid-", "BabyAI-"),
    "minatar": ("MinAtar/",),
    "gymnasium_robotics": _ROBOTICS,
    "shimmy": ("dm_control/",),
    "popgym": ("popgym-",),
}
"""Each package, with how its ids begin."""
_EXTRAS = {
    "minigrid": ("minigrid", "minigrid"),
    "minatar": ("minatar", "minatar"),
    "gymnasium_robotics": ("gymnasium-robotics", "robotics"),
    "shimmy": ("shimmy dm-control", "control"),
    "popgym": ("popgym", "popgym"),
}
"""What pip installs for each, and the extra that does the same."""


def make_env(env_id: str, /, **kwargs: Any) -> gym.Env[Any, Any]:
    """`gymnasium.make`, which also finds the ids of the packages above and fails in one line."""
    module, _, name = env_id.rpartition(":")
    if not module:
        module = next((package for package, starts in _PROVIDERS.items() if name.startswith(starts)), "")
        # An id of the user's own may begin like one of these.
        module = (
            "" if module in ("gymnasium_robotics", "shimmy", "popgym") and name in gym.registry else module
        )
    if module:
        _register(module, env_id)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message=".*out of date")
            return gym.make(name, **kwargs)
    except (gym.error.UnregisteredEnv, gym.error.DeprecatedEnv) as error:
        raise VOQLError(f"there is no environment {name!r}{_suggestion(name)}") from error
    except (gym.error.Error, ImportError, TypeError, ValueError, KeyError, AssertionError) as error:
        cause = str(error).split(" was raised from the environment creator")[0].strip().partition("\n")[0]
        if isinstance(error, AssertionError) and not cause and name.startswith(_ROBOTICS):
            cause = 'gymnasium-robotics may not work with this mujoco: install "voql-torch[robotics]"'
        given = f" with {kwargs}" if kwargs else ""
        raise VOQLError(f"cannot make {env_id}{given}: {type(error).__name__}: {cause}") from error


def portable_maker(env_id: str, kwargs: dict[str, Any]) -> Callable[[], gym.Env[Any, Any]]:
    """`make_env` for another process, which has not run the code that registered the id in this one."""
    return partial(_make_with_spec, env_id, gym.registry.get(env_id), kwargs)


def _make_with_spec(env_id: str, spec: EnvSpec | None, kwargs: dict[str, Any]) -> gym.Env[Any, Any]:
    if spec is not None and not any(env_id.startswith(starts) for starts in _PROVIDERS.values()):
        gym.registry.setdefault(env_id, spec)
    return make_env(env_id, **kwargs)


def _register(module: str, env_id: str) -> None:
    try:
        if module == "shimmy" and "dm_control/" in env_id:
            _import_dm_control()
        # gymnasium-robotics prints its release notes when it is imported.
        with redirect_stderr(io.StringIO()) if module == "gymnasium_robotics" else nullcontext():
            _import(module)
        if module == "minatar" and not any(spec.namespace == "MinAtar" for spec in gym.registry.values()):
            importlib.import_module("minatar.gym").register_envs()
    except (ImportError, TypeError) as error:
        advice = "install it, or add its folder to PYTHONPATH"
        if module in _EXTRAS:
            packages, extra = _EXTRAS[module]
            advice = f'pip install {packages}, or the extra "voql-torch[{extra}]"'
        raise VOQLError(f"{env_id} needs the package {module!r} ({error}): {advice}") from error


def _import_dm_control() -> None:
    """It looks for OpenGL on import, and with no display that can fail in any way. Training needs none."""
    importlib.import_module("dm_control")
    chosen = os.environ.get("MUJOCO_GL")
    try:
        with warnings.catch_warnings(action="ignore"):
            importlib.import_module("dm_control.suite")
    except Exception as error:
        if chosen:
            raise VOQLError(
                f"dm_control cannot be imported with MUJOCO_GL={chosen} ({type(error).__name__}: {error}): "
                "unset it, since training draws nothing"
            ) from error
        # Only for this import: gymnasium's own MuJoCo tasks would refuse the value when they draw.
        os.environ["MUJOCO_GL"] = "disable"
        try:
            importlib.import_module("dm_control.suite")
        finally:
            del os.environ["MUJOCO_GL"]


def _import(module: str) -> None:
    """A user's module that is not installed is also looked for in the current folder."""
    top = module.partition(".")[0]
    here = top not in ("", *_EXTRAS) and (Path(f"{top}.py").is_file() or Path(top).is_dir())
    if here and top not in sys.modules and importlib.util.find_spec(top) is None:
        sys.path.append(str(Path.cwd()))
    importlib.import_module(module)


def _suggestion(name: str) -> str:
    importlib.import_module("voql_envs")
    stem = re.sub(r"-v\d+$", "", name).lower()
    versions = [spec for spec in gym.registry.values() if spec.name.lower() == stem.rpartition("/")[2]]
    versions.sort(key=lambda spec: (spec.namespace is not None, -(spec.version or 0)))
    if versions:
        return f": did you mean {versions[0].id!r}?"
    advice = f"If a package registers it, import that first or write package:{name}"
    nearest = difflib.get_close_matches(name, gym.registry, n=1)
    return f": did you mean {nearest[0]!r}? {advice}" if nearest else f". {advice}"


def recipe_of(env: Any) -> dict[str, Any] | None:
    """The id and arguments that rebuild `env`, or None if it has wrappers or non-JSON arguments."""
    spec = env.spec
    if not isinstance(env, gym.Env):
        return getattr(env, "member_recipe", None)  # The library's own copies have that of one.
    if spec is None or spec.additional_wrappers:
        return None
    registered = gym.registry.get(spec.id)
    if registered is None:
        return None
    kwargs = {}
    for key, value in spec.kwargs.items():
        if key == "render_mode":
            continue
        try:
            kwargs[key] = _plain(value)
        except TypeError:
            # The registry supplies its own arguments again, whatever they are.
            if key not in registered.kwargs or repr(registered.kwargs[key]) != repr(value):
                return None
    # To `make`, None means the registry's limit, and −1 no limit.
    limit = spec.max_episode_steps or (-1 if registered.max_episode_steps else None)
    return {"id": spec.id, "kwargs": kwargs | {"max_episode_steps": _plain(limit)}}


def made_with(env: Any) -> dict[str, Any] | None:
    """The recipe or, if there is none, as much as is known of the id and the arguments."""
    if (recipe := recipe_of(env)) is not None or env.spec is None:
        return recipe
    kwargs = {"max_episode_steps": env.spec.max_episode_steps}
    for key, value in env.spec.kwargs.items():
        with suppress(TypeError):
            kwargs[key] = _plain(value)
    return {"id": env.spec.id, "kwargs": kwargs}


def tuples_in(value: Any, path: tuple[Any, ...] = ()) -> list[list[Any]]:
    """The keys that lead to each tuple in plain data, since JSON turns them into lists."""
    found = [list(path)] if isinstance(value, tuple) else []
    if isinstance(value, dict | list | tuple):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            found += tuples_in(item, (*path, key))
    return found


def with_tuples(value: Any, paths: list[list[Any]], path: tuple[Any, ...] = ()) -> Any:
    """Puts back what `tuples_in` found."""
    if isinstance(value, dict):
        return {key: with_tuples(item, paths, (*path, key)) for key, item in value.items()}
    if isinstance(value, list | tuple):
        items = [with_tuples(item, paths, (*path, i)) for i, item in enumerate(value)]
        return tuple(items) if list(path) in paths else items
    return value


def _plain(value: Any) -> Any:
    """As a checkpoint holds it. Raises TypeError for what would come back as something else."""
    value = value.item() if isinstance(value, np.generic) else value
    if type(value) in (list, tuple):
        return type(value)(_plain(item) for item in value)
    if isinstance(value, dict) and all(isinstance(key, str) for key in value):
        return {key: _plain(item) for key, item in value.items()}
    if value is None or type(value) in (bool, int, float, str):
        return value
    raise TypeError
