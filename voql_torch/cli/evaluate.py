"""`voql evaluate`."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from tyro.conf import FlagCreatePairsOff, Positional, arg

from voql_torch.cli.flags import parse
from voql_torch.cli.output import others_to_stderr, show, spread


@dataclass(frozen=True, kw_only=True)
class Evaluate:
    """Plays a saved agent's policy, and reports its returns."""

    path: Annotated[Positional[Path], arg(metavar="DIR")]
    """A run's folder, or a checkpoint file."""
    episodes: int = 20
    """How many to play."""
    seed: int = 1
    """Decides the environment's random draws."""
    seed_once: FlagCreatePairsOff[bool] = False
    """Seed only the first reset, even if training did not."""
    gif: Path | None = None
    """Record the first episode in this file."""
    device: str = "cpu"
    """A torch device."""
    json: FlagCreatePairsOff[bool] = False
    """Print the result as JSON."""


def run(arguments: Sequence[str]) -> int:
    flags = parse("evaluate", Evaluate, arguments)
    with others_to_stderr():
        from voql_torch.runs.playback import evaluate_saved

        result = evaluate_saved(
            flags.path, flags.episodes, flags.seed, flags.device, flags.gif, flags.seed_once or None
        )
    data = {"mean_return": result.mean, "std_return": result.std, "episodes": flags.episodes}
    text = f"Mean return {spread(result.mean, result.std)} over {flags.episodes:,} episodes."
    if result.success_rate is not None:
        text += f"\nSuccess rate {result.success_rate:.0%}."
    if flags.gif is not None:
        text += f"\nThe first is in {flags.gif}."
    details = {"success_rate": result.success_rate, "returns": result.returns, "lengths": result.lengths}
    show(data | details, text, flags.json)
    return 0
