"""Trains the default, and renews the README's animation and the pictures of TensorBoard and of uncertainty.

It takes about a minute. TensorBoard's picture needs Chromium, and is skipped without it.
"""

import argparse
import os
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from itertools import count, islice
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from matplotlib.figure import Figure
from PIL import Image, ImageDraw, ImageFont
from tensorboard.program import TensorBoard

from voql_torch import VOQL, evaluate

Env = gym.Env[Any, Any]

IMAGES = Path(__file__).resolve().parent.parent / "docs/images"
GRID, GRID_STEPS = "minigrid:MiniGrid-DoorKey-8x8-v0", 15_000
ARM, ARM_STEPS = "voql_envs:voql/Arm-v0", 10_000
CAR, CAR_STEPS = "MountainCar-v0", 4000
SIDE, CAPTION, FRAMES, FRAME_MS = 320, 28, 150, 100
PAUSE = 5
"""Frames for which an episode's last picture stays."""
WINDOW, CHARTS = (1200, 800), (311, 74, 1051, 390)
"""The browser's size, and the part of it that shows the band."""


def trained(env: str, steps: int, log: Path | None = None) -> VOQL:
    agent = VOQL(gym.make(env), seed=0, tensorboard_log=log).learn(steps)
    result = evaluate(agent, gym.make(env))
    print(f"{env}: return {result.mean:.3f} and success rate {result.success_rate} after {steps:,} steps")
    agent.close()
    return agent


def draw_grid(env: Env, _: Any) -> Image.Image:
    pixels: Any = env.render()
    return Image.fromarray(pixels).resize((SIDE, SIDE), Image.Resampling.LANCZOS)


def draw_arm(_: Env, observation: Any) -> Image.Image:
    """From the observation, which has each link's direction. It is drawn large, and then shrunk."""
    side = 3 * SIDE
    picture = Image.new("RGB", (side, side), "#f5f5f0")
    pen, scale, base = ImageDraw.Draw(picture), 0.55 * side, np.array([0.42, 0.68]) * side

    def place(point: Any) -> tuple[float, float]:
        return float(base[0] + scale * point[0]), float(base[1] - scale * point[1])

    def disc(point: Any, radius: float, colour: str) -> None:
        (x, y), pixels = place(point), radius * scale
        pen.ellipse((x - pixels, y - pixels, x + pixels, y + pixels), colour)

    links = observation["observation"].reshape(2, -1).T
    joints = np.vstack([[0, 0], links.cumsum(0) / len(links)])
    disc(observation["desired_goal"], 0.07, "#fac428")
    pen.line([place(joint) for joint in joints], "#184480", 15)
    for joint in joints:
        disc(joint, 0.025, "#184480")
    disc(joints[0], 0.05, "#7d8087")
    disc(joints[-1], 0.028, "#dc322f")
    return picture.resize((SIDE, SIDE), Image.Resampling.LANCZOS)


def frames(agent: VOQL, env: Env, draw: Callable[[Env, Any], Image.Image]) -> Iterator[Image.Image]:
    """One episode after another, whether or not it succeeds. Each is shown until its goal is reached."""
    for seed in count():
        observation, state, done = env.reset(seed=seed)[0], None, False
        while not done:
            yield draw(env, observation)
            action, state = agent.predict(observation, state)
            observation, _, terminated, truncated, info = env.step(action)
            done = terminated or truncated or info.get("is_success", False)
        yield from [draw(env, observation)] * PAUSE


def animate(films: dict[str, Iterator[Image.Image]], path: Path) -> None:
    """The films side by side, each above its caption."""
    font, pictures = ImageFont.load_default(14), []
    for panels in islice(zip(*films.values(), strict=True), FRAMES):
        picture = Image.new("RGB", (SIDE * len(films), SIDE + CAPTION), "white")
        for column, (caption, panel) in enumerate(zip(films, panels, strict=True)):
            picture.paste(panel, (column * SIDE, 0))
            middle = (column + 0.5) * SIDE, SIDE + CAPTION / 2
            ImageDraw.Draw(picture).text(middle, caption, "black", font, "mm")
        pictures.append(picture)
    sample = [np.asarray(picture) for picture in pictures[::PAUSE]]
    palette = Image.fromarray(np.vstack(sample)).quantize(128, Image.Quantize.FASTOCTREE)
    first, *rest = (picture.quantize(palette=palette, dither=Image.Dither.NONE) for picture in pictures)
    first.save(path, save_all=True, append_images=rest, duration=FRAME_MS, loop=0)


def photograph(log: Path, browser: str, path: Path) -> None:
    """TensorBoard's Custom Scalars tab."""
    board, shot = TensorBoard(), log.parent / "window.png"
    board.configure(logdir=str(log), host="127.0.0.1", port=0, load_fast="false")
    command = [
        browser,
        "--headless",
        "--disable-gpu",
        "--disable-background-networking",
        "--no-proxy-server",
        "--virtual-time-budget=20000",
        f"--user-data-dir={log.parent / 'browser'}",
        "--window-size={},{}".format(*WINDOW),
        f"--screenshot={shot}",
        # Chromium refuses to start its sandbox as root.
        *(["--no-sandbox"] if os.name == "posix" and os.geteuid() == 0 else []),
        f"{board.launch()}#custom_scalars",
    ]
    subprocess.run(command, check=True, capture_output=True, timeout=180)
    Image.open(shot).crop(CHARTS).save(path)


def draw_uncertainty(agent: VOQL, path: Path) -> None:
    """MountainCar's novelty, also beyond the states that exist, and the band along one episode."""
    env, places, answers = gym.make(CAR), [], []
    observation, state, done = env.reset(seed=0)[0], None, False
    while not done:
        places.append(observation)
        found = agent.uncertainty(observation, state)
        answers.append((found.low, found.value, found.high))
        action, state = agent.predict(observation, state)
        observation, _, terminated, truncated, _ = env.step(action)
        done = terminated or truncated
    grid = np.meshgrid(np.linspace(-1.6, 1.0, 120), np.linspace(-0.1, 0.1, 120))
    novelty = agent.uncertainty(np.stack(grid, 2).reshape(-1, 2)).novelty.reshape(grid[0].shape)

    figure = Figure(figsize=(10, 3.6), layout="constrained")
    plane, episode = figure.subplots(1, 2)
    shades = plane.pcolormesh(*grid, novelty, cmap="Blues", vmin=0, vmax=1)
    plane.contourf(*grid, novelty, [0.99, 2], colors="#f3d3c8")
    plane.plot(*np.transpose(places), color="#dc322f")
    plane.set(xlabel="position", ylabel="velocity", title=f"After {CAR_STEPS:,} steps. Pink is the alarm")
    plane.set(xlim=(grid[0].min(), grid[0].max()), ylim=(grid[1].min(), grid[1].max()))
    figure.colorbar(shades, label="novelty")
    low, value, high = np.transpose(answers)
    episode.fill_between(range(len(value)), low, high, color="#c6dbef", label="low to high")
    episode.plot(value, color="#dc322f", label="value")
    episode.set(xlabel="step", ylabel="discounted return", title="Along the red episode")
    episode.legend(loc="lower right")
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only-uncertainty", action="store_true", help="leave the other pictures alone")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    draw_uncertainty(trained(CAR, CAR_STEPS), IMAGES / "uncertainty.png")
    if arguments.only_uncertainty:
        return
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder, "log")
        grid, arm = trained(GRID, GRID_STEPS, log), trained(ARM, ARM_STEPS)
        films = {
            f"DoorKey-8x8, after {GRID_STEPS:,} steps": frames(
                grid, gym.make(GRID, render_mode="rgb_array"), draw_grid
            ),
            f"An arm with 7 joints, after {ARM_STEPS:,} steps": frames(arm, gym.make(ARM), draw_arm),
        }
        animate(films, IMAGES / "tasks.gif")
        if browser := shutil.which("chromium"):
            photograph(log, browser, IMAGES / "tensorboard.png")
        else:
            print("There is no chromium, so TensorBoard's picture stays as it was.")


if __name__ == "__main__":
    main()
