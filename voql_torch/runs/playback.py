"""Evaluates a saved agent, and records it."""

import io
from contextlib import closing
from pathlib import Path
from typing import Any

import gymnasium as gym
from PIL import Image

from voql_torch.environments.frames import frame_of
from voql_torch.environments.registry import make_env, recipe_of
from voql_torch.environments.view import Environments
from voql_torch.errors import VOQLError
from voql_torch.files import write_atomically
from voql_torch.runs.folder import RunFolder
from voql_torch.runs.trainer import torch_threads
from voql_torch.system import quoted
from voql_torch.training.evaluation import Evaluation, evaluate, rollouts
from voql_torch.training.voql import VOQL

_MOST_FRAMES = 300


def load_saved(path: Path, device: str) -> tuple[VOQL, str, dict[str, Any]]:
    """The agent, and the id and the arguments of its environment, which the caller closes.

    `path` is a run folder or a checkpoint. Only a folder's config.toml can name a module to import.
    """
    folder = RunFolder(path)
    if path.is_file():
        agent = VOQL.load(path, device=device)
        recipe = recipe_of(agent.env)
        assert recipe is not None
        name, arguments = recipe["id"], recipe["kwargs"]
    else:
        settings = folder.settings()
        if not folder.checkpoint.exists():
            folder.check_checkpoint()
            raise VOQLError(f"{path} has no checkpoint yet: train it with `voql resume {quoted(path)}`")
        name, arguments = settings.env, settings.env_args
        agent = VOQL.load(folder.checkpoint, make_env(name, **arguments), device=device)
    return agent, name, arguments


def evaluate_saved(
    path: Path, episodes: int, seed: int, device: str, gif: Path | None, seed_once: bool | None = None
) -> Evaluation:
    """`path` is as for `load_saved`.

    Args:
        gif: where to record the first episode.
    """
    with torch_threads(1):
        agent, name, arguments = load_saved(path, device)
        with closing(agent.env):
            result = evaluate(agent, agent.env, episodes, seed, seed_once=seed_once)
        # Only now, since a simulator may allow one instance at a time.
        if gif is not None:
            if "rgb_array" not in agent.env.metadata.get("render_modes", ()):
                raise VOQLError(f"{name} cannot draw itself as an rgb_array, so there can be no GIF")
            with closing(make_env(name, **arguments | {"render_mode": "rgb_array"})) as env:
                write_atomically(gif, _record(agent, env, seed))
    return result


def _record(agent: VOQL, env: gym.Env[Any, Any], seed: int) -> bytes:
    """A long episode keeps every second frame, or every fourth, and so on, and always its last."""
    frames: list[Image.Image] = []
    seen, stride = 0, 1

    def draw() -> Image.Image:
        try:
            return frame_of(env).quantize(method=Image.Quantize.FASTOCTREE)
        except Exception as error:
            # MuJoCo and dm_control each have errors of their own for this.
            if "OpenGL" not in str(error) and "gladLoadGL" not in str(error):
                raise
            raise VOQLError(
                "cannot draw the environment without OpenGL: with no display, set MUJOCO_GL to egl or osmesa"
            ) from error

    def watch() -> None:
        nonlocal frames, seen, stride
        if seen % stride == 0:
            frames.append(draw())
        seen += 1
        if len(frames) > _MOST_FRAMES:
            frames, stride = frames[::2], 2 * stride

    try:
        rollouts(agent, Environments(env), 1, seed, watch, seed_once=False)
        last = draw()
    except gym.error.DependencyNotInstalled as error:
        raise VOQLError(f"cannot draw the environment: {error}") from error
    # Browsers slow down a GIF whose frames last less than 20 ms.
    milliseconds = max(20, round(1000 / (env.metadata.get("render_fps") or 10)))
    file, durations = io.BytesIO(), [milliseconds] * len(frames) + [1000]
    frames[0].save(file, "GIF", save_all=True, append_images=[*frames[1:], last], duration=durations, loop=0)
    return file.getvalue()
