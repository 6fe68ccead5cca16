"""The `voql` command. Nothing here imports torch until a command needs it."""

from voql_torch.cli.entry import main

__all__ = ["main"]
