"""Writes the plain records of a run for TensorBoard and other trackers, and reads them back."""

from typing import TYPE_CHECKING, Any

from voql_torch.logs.records import eluder_curve

if TYPE_CHECKING:
    from voql_torch.logs.events import read_scalars

__all__ = ["eluder_curve", "read_scalars"]


def __getattr__(name: str) -> Any:
    """An agent without a log does not import TensorBoard."""
    if name != "read_scalars":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from voql_torch.logs.events import read_scalars

    return read_scalars
