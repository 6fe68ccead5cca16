"""Frames of the deployed policy, played in a copy of the environment."""

import io
import os
import random
import warnings
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, redirect_stdout
from typing import Any

import gymnasium as gym
import numpy as np
import torch

from voql_torch.data.store import Array
from voql_torch.environments.frames import frame_of
from voql_torch.environments.registry import make_env, recipe_of
from voql_torch.environments.view import Environments
from voql_torch.shield import shielded

_STEPS, _FRAMES, _SIDE, _SEED = 500, 16, 350, 0


@shielded
def film(original: gym.Env[Any, Any], predict: Callable[..., Any], cut: int) -> list[Array]:
    """One episode of at most `cut` steps, or nothing if the environment cannot be rebuilt or drawn."""
    recipe = recipe_of(original)
    if recipe is None or not _safe_to_draw(original):
        return []
    try:
        with _isolated(), closing(make_env(recipe["id"], **recipe["kwargs"], render_mode="rgb_array")) as env:
            return _frames(env, _actions(env, predict, cut))
    except Exception:
        # The environment's own drawing code can fail in any way, and a run is worth more than its picture.
        return []


def _safe_to_draw(env: gym.Env[Any, Any]) -> bool:
    """Closing a copy would close pygame's one window, and OpenGL with no display can abort the process."""
    return (
        "rgb_array" in env.metadata.get("render_modes", ())
        and env.render_mode != "human"
        and "depth_array" not in env.metadata["render_modes"]
        and not hasattr(env.unwrapped, "mujoco_renderer")
    )


@contextmanager
def _isolated() -> Iterator[None]:
    """Whatever the copy prints, warns of or draws from the global generators leaves no trace."""
    python, numpy, no_driver = random.getstate(), np.random.get_state(), "SDL_VIDEODRIVER" not in os.environ
    os.environ.setdefault("SDL_VIDEODRIVER", "dummy")
    try:
        with (
            torch.random.fork_rng([]),
            redirect_stdout(io.StringIO()),
            warnings.catch_warnings(action="ignore"),
        ):
            yield
    finally:
        random.setstate(python)
        np.random.set_state(numpy)
        if no_driver:
            del os.environ["SDL_VIDEODRIVER"]


def _actions(env: gym.Env[Any, Any], predict: Callable[..., Any], cut: int) -> list[Any]:
    """Played first without drawing, so that the few frames can be spread over the whole episode."""
    envs, state, done = Environments(env), None, False
    actions: list[Any] = []
    observation, info = env.reset(seed=_SEED)
    while not done and len(actions) < min(_STEPS, cut):
        action, state = predict(observation, state, not actions, action_masks=envs.masks(info)[0])
        observation, _, terminated, truncated, info = env.step(action)
        actions.append(action)
        done = terminated or truncated
    return actions


def _frames(env: gym.Env[Any, Any], actions: list[Any]) -> list[Array]:
    shown = set(np.linspace(0, len(actions), _FRAMES).round().astype(int).tolist())
    env.reset(seed=_SEED)
    frames = [_frame(env)]
    for step, action in enumerate(actions, 1):
        _, _, terminated, truncated, _ = env.step(action)
        if step in shown:
            frames.append(_frame(env))
        if terminated or truncated:
            break
    return frames


def _frame(env: gym.Env[Any, Any]) -> Array:
    frame = frame_of(env)
    return np.asarray(frame.reduce(-(-max(frame.size) // _SIDE)).convert("RGB"))
