"""How time and memory grow, and how near the backward pass comes to the machine's speed."""

import time
from collections.abc import Callable
from typing import Any
from unittest.mock import patch

import gymnasium as gym
import torch

from bench.measure import peak_mb
from voql_torch import VOQL, Config
from voql_torch.agent import solver
from voql_torch.core.backward import VALUE_HEADS, backward_pass


def run_growth(steps: int, horizon: int, settings: dict[str, Any], seed: int) -> dict[str, Any]:
    """MountainCar with this time limit, and no evaluation."""
    agent = VOQL(gym.make("MountainCar-v0", max_episode_steps=horizon), Config(**settings), seed=seed)
    start = time.process_time()
    agent.learn(steps)
    return {"seconds": time.process_time() - start, "peak_mb": peak_mb()}


def run_backward(steps: int, seed: int) -> dict[str, Any]:
    """Times a MountainCar run's last backward pass, beside the machine's product and reading speeds."""
    calls: list[Any] = []

    def recording(*arguments: Any) -> Any:
        calls[:] = [arguments]
        return backward_pass(*arguments)

    with patch.object(solver, "backward_pass", recording):
        VOQL("MountainCar-v0", seed=seed).learn(steps)
    design = calls[0][0][0].design
    levels = len(backward_pass(*calls[0])[0].weight)
    seconds = _best_seconds(lambda: backward_pass(*calls[0]))
    (states, size), pairs, actions = design.dense.shape, len(design.state), design.slots.shape[1]
    # A level solves four heads on the pairs and reads them at every state and action. The second moment
    # takes three more products on the pairs, in batches of levels, which read little.
    flops = 2 * levels * size * ((VALUE_HEADS + 3) * pairs + VALUE_HEADS * actions * states)
    read = 4 * levels * size * (3 * pairs + states)
    square, same_size = torch.randn(1024, 1024), torch.randn(3 * pairs + states, size)
    return {
        "states": states,
        "levels": levels,
        "seconds": seconds,
        "gflops": flops / seconds / 1e9,
        "machine_gflops": 2 * 1024**3 / _best_seconds(lambda: square @ square) / 1e9,
        "gb_per_second": read / seconds / 1e9,
        "machine_gb_per_second": 4 * same_size.numel() / _best_seconds(same_size.sum) / 1e9,
    }


def _best_seconds(work: Callable[[], Any]) -> float:
    times = []
    for _ in range(5):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)
