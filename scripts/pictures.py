"""Trains the default, and renews the README's animation and the pictures of TensorBoard and of uncertainty.

It takes about three minutes. TensorBoard's picture needs Chromium, and is skipped without it.
"""

import argparse
import os
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from itertools import count, islice
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import torch
from matplotlib.figure import Figure
from PIL import Image, ImageDraw, ImageFont
from tensorboard.program import TensorBoard

from voql_torch import VOQL, evaluate

Env = gym.Env[Any, Any]

IMAGES = Path(__file__).resolve().parent.parent / "docs/images"
CAR, CAR_STEPS = "MountainCar-v0", 4000
SIDE, GAP, CAPTION, FRAMES, FRAME_MS = 200, 12, 44, 150, 120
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


def draw_rendered(env: Env, _: Any) -> Image.Image:
    pixels: Any = env.render()
    return Image.fromarray(pixels).resize((SIDE, SIDE), Image.Resampling.LANCZOS)


def draw_schedule(env: Env, _: Any) -> Image.Image:
    """The chart's left part, since it has room for schedules twice as long as a good one."""
    pixels: Any = env.render()
    return Image.fromarray(pixels[:, : 3 * pixels.shape[1] // 5]).resize(
        (SIDE, SIDE), Image.Resampling.NEAREST
    )


def draw_observation(_: Env, observation: Any) -> Image.Image:
    return Image.fromarray(observation).resize((SIDE, SIDE), Image.Resampling.NEAREST)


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


class Panel(NamedTuple):
    caption: str
    env: str
    steps: int
    draw: Callable[[Env, Any], Image.Image]


PANELS = [
    Panel("A key and a door", "minigrid:MiniGrid-DoorKey-8x8-v0", 15_000, draw_rendered),
    Panel("An arm with 7 joints", "voql_envs:voql/Arm-v0", 10_000, draw_arm),
    Panel("A job shop", "voql_envs:voql/JobShop-v0", 20_000, draw_schedule),
    Panel("A camera", "voql_envs:voql/CameraReach-v0", 10_000, draw_observation),
]
"""TensorBoard's picture is of the first one's run."""


def frames(agent: VOQL, panel: Panel) -> Iterator[Image.Image]:
    """One episode after another, whether or not it succeeds. Each is shown until its goal is reached."""
    env = gym.make(panel.env) if panel.draw is draw_arm else gym.make(panel.env, render_mode="rgb_array")
    for seed in count():
        observation, state, done = env.reset(seed=seed)[0], None, False
        while not done:
            yield panel.draw(env, observation)
            masks = env.get_wrapper_attr("action_masks")() if env.has_wrapper_attr("action_masks") else None
            action, state = agent.predict(observation, state, action_masks=masks)
            observation, _, terminated, truncated, info = env.step(action)
            done = terminated or truncated or info.get("is_success", False)
        yield from [panel.draw(env, observation)] * PAUSE


def animate(agents: list[VOQL], path: Path) -> None:
    """The panels side by side, each above its caption."""
    font, pictures = ImageFont.load_default(14), []
    for views in islice(zip(*map(frames, agents, PANELS), strict=True), FRAMES):
        picture = Image.new("RGB", ((SIDE + GAP) * len(PANELS) - GAP, SIDE + CAPTION), "white")
        for column, (panel, view) in enumerate(zip(PANELS, views, strict=True)):
            left, caption = column * (SIDE + GAP), f"{panel.caption}\nafter {panel.steps:,} steps"
            picture.paste(view, (left, 0))
            middle = left + SIDE / 2, SIDE + CAPTION / 2
            ImageDraw.Draw(picture).text(middle, caption, "black", font, "mm", align="center")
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
        agents = [trained(panel.env, panel.steps, None if i else log) for i, panel in enumerate(PANELS)]
        animate(agents, IMAGES / "tasks.gif")
        if browser := shutil.which("chromium"):
            photograph(log, browser, IMAGES / "tensorboard.png")
        else:
            print("There is no chromium, so TensorBoard's picture stays as it was.")


if __name__ == "__main__":
    main()
