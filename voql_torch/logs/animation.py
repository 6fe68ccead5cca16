"""A GIF of the deployed policy, played in a copy of the environment."""

import io
import os
import random
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager, redirect_stdout
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np
import torch
from PIL import Image
from tensorboard.compat.proto.summary_pb2 import Summary

from voql_torch.environments.frames import frame_of
from voql_torch.environments.registry import make_env, recipe_of
from voql_torch.environments.view import Environments
from voql_torch.logs import summaries

if TYPE_CHECKING:
    from voql_torch.training.voql import VOQL

_STEPS, _FRAMES, _SIDE, _SEED = 500, 16, 350, 0
_FRAME_MS, _LAST_FRAME_MS = 200, 900


def animation(agent: "VOQL") -> list[Summary.Value]:
    """Nothing if the environment cannot be rebuilt or drawn."""
    recipe = recipe_of(agent.env)
    if recipe is None or not _safe_to_draw(agent.env):
        return []
    try:
        with _isolated(), closing(make_env(recipe["id"], **recipe["kwargs"], render_mode="rgb_array")) as env:
            frames = _film(env, _actions(agent, env))
    except Exception:
        # The environment's own drawing code can fail in any way, and a run is worth more than its picture.
        return []
    return [summaries.image("policy/animation", _gif(frames), frames[0].size)]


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


def _actions(agent: "VOQL", env: gym.Env[Any, Any]) -> list[Any]:
    """Played first without drawing, so that the few frames can be spread over the whole episode."""
    envs, state, done = Environments(env), None, False
    actions: list[Any] = []
    observation, info = env.reset(seed=_SEED)
    while not done and len(actions) < min(_STEPS, agent.task.findings.cut):
        action, state = agent.predict(observation, state, not actions, action_masks=envs.masks(info)[0])
        observation, _, terminated, truncated, info = env.step(action)
        actions.append(action)
        done = terminated or truncated
    return actions


def _film(env: gym.Env[Any, Any], actions: list[Any]) -> list[Image.Image]:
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


def _frame(env: gym.Env[Any, Any]) -> Image.Image:
    frame = frame_of(env)
    return frame.reduce(-(-max(frame.size) // _SIDE)).convert("RGB")


def _gif(frames: list[Image.Image]) -> bytes:
    indexed = [frame.quantize(64, Image.Quantize.FASTOCTREE) for frame in frames]
    durations, encoded = [*[_FRAME_MS] * (len(frames) - 1), _LAST_FRAME_MS], io.BytesIO()
    indexed[0].save(
        encoded, "GIF", save_all=True, append_images=indexed[1:], duration=durations, loop=0, optimize=False
    )
    return encoded.getvalue()
