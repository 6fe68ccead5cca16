"""Every random draw comes from the run's seed, a purpose and a counter, so no generator needs saving."""

import threading
import zlib
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch

_GLOBAL_GENERATORS = threading.RLock()


def derive(seed: int, purpose: str, counter: int = 0) -> int:
    """A seed below 2³¹, which any environment accepts."""
    return (
        int(np.random.SeedSequence([seed, zlib.crc32(purpose.encode()), counter]).generate_state(1)[0]) >> 1
    )


@contextmanager
def seeded_torch(device: torch.device, seed: int, purpose: str, counter: int = 0) -> Iterator[None]:
    """Seeds torch's global generators, which layers draw from, and puts them back afterwards.

    Only a user's trunk needs it. Agents in other threads wait their turn.
    """
    devices = [] if device.type == "cpu" else [device]
    with _GLOBAL_GENERATORS, torch.random.fork_rng(devices, device_type=device.type if devices else "cuda"):
        derived = derive(seed, purpose, counter)
        torch.default_generator.manual_seed(derived)
        if devices:
            state = torch.Generator(device).manual_seed(derived).get_state()
            torch.get_device_module(device).set_rng_state(state, device)
        yield
