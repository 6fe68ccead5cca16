"""From an id to an environment, and back."""

import difflib
import importlib
import re
import warnings
from typing import Any

import gymnasium as gym
import numpy as np

from voql_torch.errors import VOQLError

_PROVIDERS = {"voql/": "voql_envs", "MiniGrid-": "minigrid", "BabyAI-": "minigrid"}


def make_env(env_id: str, /, **kwargs: Any) -> gym.Env[Any, Any]:
    """`gymnasium.make`, which also finds this project's and MiniGrid's ids and fails in one line."""
    module, _, name = env_id.rpartition(":")
    module = module or next(
        (provider for prefix, provider in _PROVIDERS.items() if name.startswith(prefix)), ""
    )
    if module:
        try:
            importlib.import_module(module)
        except (ImportError, TypeError) as error:
            advice = (
                "pip install minigrid"
                if module == "minigrid"
                else "install it, or add its folder to PYTHONPATH"
            )
            raise VOQLError(f"{env_id} needs the package {module!r} ({error}): {advice}") from error
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message=".*out of date")
            return gym.make(name, **kwargs)
    except (gym.error.UnregisteredEnv, gym.error.DeprecatedEnv) as error:
        raise VOQLError(f"there is no environment {name!r}{_suggestion(name)}") from error
    except (gym.error.Error, ImportError, TypeError, ValueError, KeyError, AssertionError) as error:
        cause = str(error).split(" was raised from the environment creator")[0].strip().partition("\n")[0]
        given = f" with {kwargs}" if kwargs else ""
        raise VOQLError(f"cannot make {env_id}{given}: {type(error).__name__}: {cause}") from error


def _suggestion(name: str) -> str:
    importlib.import_module("voql_envs")
    stem = re.sub(r"-v\d+$", "", name).lower()
    versions = [spec for spec in gym.registry.values() if spec.name.lower() == stem.rpartition("/")[2]]
    versions.sort(key=lambda spec: (spec.namespace is not None, -(spec.version or 0)))
    nearest = [spec.id for spec in versions] or difflib.get_close_matches(name, gym.registry, n=1)
    return (
        f": did you mean {nearest[0]!r}?"
        if nearest
        else "; write package:Id-v0 for one that a package registers"
    )


def recipe_of(env: Any) -> dict[str, Any] | None:
    """The id and arguments that rebuild `env`, or None if it has wrappers or non-JSON arguments."""
    spec = env.spec
    if not isinstance(env, gym.Env) or spec is None or spec.additional_wrappers:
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


def _plain(value: Any) -> Any:
    """As JSON holds it. Raises TypeError for what would come back as something else."""
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, dict) and all(isinstance(key, str) for key in value):
        return {key: _plain(item) for key, item in value.items()}
    if value is None or type(value) in (bool, int, float, str):
        return value
    raise TypeError
