"""The old gym interface and Stable-Baselines3's vectors, as gymnasium's."""

import copy
import inspect
from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.vector import VectorEnv
from gymnasium.vector.utils import batch_space

from voql_torch.errors import VOQLError

TIMED_OUT = "TimeLimit.truncated"
"""The entry of `info` by which the old interface tells a time limit from a real ending."""
_UNDER_A_WRAPPER = (
    "the environment has the old gym interface, which gymnasium's wrappers and gymnasium.make do not take: "
    "pass it unwrapped, or let reset take a seed and give (observation, info), and step give five values"
)


def adapted(env: Any) -> Any:
    """`env` itself if it is gymnasium's, or is no environment at all."""
    if isinstance(env, gym.Env | VectorEnv | type):
        return env
    if hasattr(env, "possible_agents") and callable(getattr(env, "observation_space", None)):
        raise VOQLError(
            "this is a PettingZoo game for several agents, and VOQL trains one: "
            "wrap it as a gymnasium Env that plays the other agents itself"
        )
    if not all(hasattr(env, name) for name in ("reset", "step", "observation_space", "action_space")):
        return env
    if hasattr(env, "env_method") and hasattr(env, "num_envs"):
        return BaselinesVector(env)
    return env if getattr(env, "is_vector_env", False) else ForeignEnv(env)


def reset(env: Any, seed: int | None, space: spaces.Space[Any]) -> tuple[Any, Any]:
    """(observation, info) from one environment, whichever interface it has."""
    try:
        result = env.reset(seed=seed)
    except TypeError as error:
        if not any(f"unexpected keyword argument '{name}'" in str(error) for name in ("seed", "options")):
            raise
        if isinstance(env, gym.Wrapper):
            raise VOQLError(_UNDER_A_WRAPPER) from error
        if callable(getattr(env, "seed", None)):
            if seed is not None:
                env.seed(seed)
        elif isinstance(env, gym.Env):
            gym.Env.reset(env, seed=seed)
        result = env.reset()
    return (result[0], result[1]) if _has_info(result, space) else (result, {})


def step(env: Any, action: Any) -> tuple[Any, Any, Any, Any, Any]:
    """Gymnasium's five values from one environment, whichever interface it has."""
    try:
        result = env.step(action)
    except ValueError as error:
        if "expected 5, got 4" in str(error):
            raise VOQLError(_UNDER_A_WRAPPER) from error
        raise
    if not isinstance(result, tuple | list) or len(result) not in (4, 5):
        raise VOQLError("step must give five values: observation, reward, terminated, truncated and info")
    if len(result) == 5:
        return tuple(result)
    observation, reward, done, info = result
    timed_out = bool(done) and bool((info or {}).get(TIMED_OUT))
    return observation, reward, bool(done) and not timed_out, timed_out, info


def control_limit(simulation: Any) -> float | None:
    """The steps in an episode of a dm_control environment, which shimmy does not pass on."""
    steps = getattr(simulation, "_step_limit", None)
    if steps is None and hasattr(simulation, "_time_limit"):
        steps = simulation._time_limit / simulation.control_timestep()
    return None if steps is None else float(np.ceil(steps))


class ForeignEnv(gym.Env[Any, Any]):
    """An environment that is not gymnasium's, such as one of the gym package."""

    def __init__(self, source: Any) -> None:
        self.source = source
        self.observation_space = _converted(source.observation_space)
        self.action_space = _converted(source.action_space)
        if limit := getattr(getattr(source, "spec", None), "max_episode_steps", None):
            self.max_episode_steps = limit

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, Any]:
        return reset(self.source, seed, self.observation_space)

    def step(self, action: Any) -> tuple[Any, Any, Any, Any, Any]:
        return step(self.source, action)

    def has_wrapper_attr(self, name: str) -> bool:
        return hasattr(self, name) or hasattr(self.source, name)

    def get_wrapper_attr(self, name: str) -> Any:
        return getattr(self if hasattr(self, name) else self.source, name)


class BaselinesVector(VectorEnv[Any, Any, Any]):
    """A Stable-Baselines3 VecEnv, which resets a member in the step that ends its episode."""

    autoreset_mode = "SameStep"

    def __init__(self, source: Any) -> None:
        self.source, self.num_envs = source, source.num_envs
        self.single_observation_space = _converted(source.observation_space)
        for wrapper in _baselines_layers(source)[:-1]:
            if vars(wrapper).get("norm_obs"):
                self.single_observation_space = _in_reals(self.single_observation_space, wrapper)
        self.single_action_space = _converted(source.action_space)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)

    def __getstate__(self) -> dict[str, Any]:
        """Its wrappers are taken apart here: VecNormalize would drop its vector, and others recurse."""
        *wrappers, base = _baselines_layers(self.source)
        own = {name: value for name, value in vars(self).items() if name != "source"}
        return {"own": own, "base": base, "wrappers": [(type(one), _settings(one)) for one in wrappers]}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state["own"], source=state["base"])
        for kind, settings in reversed(state["wrappers"]):
            wrapper = object.__new__(kind)
            vars(wrapper).update(settings, venv=self.source, class_attributes=dict(inspect.getmembers(kind)))
            self.source = wrapper

    def __deepcopy__(self, memo: dict[int, Any]) -> "BaselinesVector":
        """Whatever else refers to one of the wrappers gets the same copy of it."""
        twin = memo[id(self)] = object.__new__(type(self))
        twin.__setstate__(copy.deepcopy(self.__getstate__(), memo))
        memo.update(zip(map(id, _baselines_layers(self.source)), _baselines_layers(twin.source), strict=True))
        return twin

    def reset(self, *, seed: Any = None, options: Any = None) -> tuple[Any, Any]:
        if seed is not None:
            self.source.seed(seed)
        return self.source.reset(), self._reset_infos()

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, Any]:
        observation, reward, done, infos = self.source.step(actions)
        timed_out = np.logical_and(done, [bool(info.get(TIMED_OUT)) for info in infos])
        return observation, reward, np.logical_and(done, ~timed_out), timed_out, self.translated(infos)

    def translated(self, infos: Any) -> list[Any]:
        """A step's infos as gymnasium lays them out: the new episode's, with the old one's inside."""
        return [
            {**fresh, "final_obs": info["terminal_observation"], "final_info": info}
            if "terminal_observation" in info
            else info
            for info, fresh in zip(infos, self._reset_infos(), strict=True)
        ]

    def call(self, name: str, *arguments: Any) -> list[Any]:
        if arguments or name == "action_masks":
            return self.source.env_method(name, *arguments)
        return [value() if callable(value) else value for value in self.source.get_attr(name)]

    def _reset_infos(self) -> list[Any]:
        return list(getattr(self.source.unwrapped, "reset_infos", None) or [{}] * self.num_envs)


def workers_are_gone(vector: Any) -> bool:
    """Whether a vector of processes cannot be asked: it is closed, has lost one, or was stopped in a step."""
    own = vars(_baselines_layers(vector.source)[-1] if isinstance(vector, BaselinesVector) else vector)
    if "processes" not in own:
        return False
    waiting = own.get("waiting") or getattr(own.get("_state"), "value", "default") != "default"
    lost = None in own.get("parent_pipes", ())
    return bool(own.get("closed") or waiting or lost) or not all(one.is_alive() for one in own["processes"])


def _baselines_layers(source: Any) -> list[Any]:
    """From the outermost VecEnvWrapper to the vector inside."""
    found = [source]
    while (inner := vars(found[-1]).get("venv")) is not None:
        found.append(inner)
    return found


def _settings(wrapper: Any) -> dict[str, Any]:
    return {name: value for name, value in vars(wrapper).items() if name not in ("venv", "class_attributes")}


def _in_reals(space: spaces.Space[Any], normaliser: Any) -> spaces.Space[Any]:
    """VecNormalize keeps a space of whole numbers, and gives fractions."""
    if isinstance(space, spaces.Dict):
        keys = normaliser.norm_obs_keys
        return spaces.Dict(
            [(key, _in_reals(own, normaliser) if key in keys else own) for key, own in space.items()]
        )
    if isinstance(space, spaces.Box) and space.dtype.kind != "f":
        return spaces.Box(-normaliser.clip_obs, normaliser.clip_obs, space.shape, np.float32)
    return space


def _has_info(result: Any, space: spaces.Space[Any]) -> bool:
    if not (isinstance(result, tuple | list) and len(result) == 2 and isinstance(result[1], Mapping | None)):
        return False
    # The observation itself may be a pair that ends in a dict.
    last = space[1] if isinstance(space, spaces.Tuple) and len(space) == 2 else None
    return not (isinstance(last, spaces.Dict) and set(result[1] or ()) == set(last.spaces))


def _converted(space: Any) -> spaces.Space[Any]:
    """The gym package's spaces have the same names and attributes as gymnasium's."""
    if isinstance(space, spaces.Space):
        return space
    match type(space).__name__:
        case "Discrete":
            return spaces.Discrete(space.n, start=getattr(space, "start", 0))
        case "Box":
            return spaces.Box(space.low, space.high, space.shape, space.dtype)
        case "MultiDiscrete":
            return spaces.MultiDiscrete(space.nvec)
        case "MultiBinary":
            return spaces.MultiBinary(space.n)
        case "Tuple":
            return spaces.Tuple(map(_converted, space.spaces))
        case "Dict":
            return spaces.Dict({key: _converted(child) for key, child in space.spaces.items()})
    raise VOQLError(f"the space {space!r} is none of gymnasium's: describe it with gymnasium.spaces")
