"""What a user passes as `encoder=`: a module of their own, and how it wants its inputs."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from torch import nn

from voql_torch.checks import PositiveInt, coerce
from voql_torch.errors import VOQLError


@dataclass(frozen=True)
class OwnEncoder:
    module: nn.Module
    _: KW_ONLY
    picture_size: int | tuple[int, int] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.module, nn.Module):
            raise VOQLError(f"{type(self).__name__} takes an nn.Module, not {self.module!r}")
        if (size := self.picture_size) is not None:
            sides = size if isinstance(size, Sequence) else (size, size)
            checked = coerce("picture_size", sides, tuple[PositiveInt, PositiveInt])
            object.__setattr__(self, "picture_size", checked)

    def describe(self) -> str:
        """The settings, without the module. An agent must be loaded with an encoder that has the same."""
        given = {name: value for name, value in vars(self).items() if name != "module" and value is not None}
        settings = "".join(f", {name}={value!r}" for name, value in given.items())
        return f"{type(self).__name__}(…{settings})"

    def sides(self, own: tuple[int, int]) -> tuple[int, int]:
        """The height and width that a picture of this height and width is given in."""
        size: Any = self.picture_size
        return own if size is None else size


@dataclass(frozen=True)
class TrainedEncoder(OwnEncoder):
    """The network's first stage. The agent trains a copy of it.

    Args:
        module: maps a batch of observations to a tensor, (n, ·). A Dict arrives as a dict and a Tuple as a
            tuple. A picture is (n, C, H, W) in [0, 1], numbers keep their shape and are scaled to about
            [−1, 1], and codes are one-hot.
        picture_size: a side, or (height, width). By default a picture keeps its size.
    """


@dataclass(frozen=True, kw_only=True)
class FrozenEncoder(OwnEncoder):
    """Runs once on each observation. The agent stores its output in place of what it read.

    Args:
        module: maps a batch to a tensor, (n, ·). A picture is (n, C, H, W) in [0, 1], a Box is float32 as
            the environment gives it, codes are int64, and texts are a list. The agent keeps a copy.
        picture_size: a side, or (height, width). By default a picture keeps its size.
        parts: the key of a Dict observation that it reads, or several keys, which then arrive as a dict. By
            default it reads each picture by itself or, if there is none, the whole observation.
    """

    parts: str | Sequence[str] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.parts is None or isinstance(self.parts, str):
            return
        if not (isinstance(self.parts, Sequence) and self.parts and all(type(p) is str for p in self.parts)):
            raise VOQLError(f"parts must be a key of the observation, or a list of keys, not {self.parts!r}")
        object.__setattr__(self, "parts", tuple(sorted(set(self.parts))))
