"""Finds the command, and turns how it ends into output and an exit code."""

import io
import os
import signal
import sys
from collections.abc import Sequence
from importlib import import_module

from voql_torch import __version__
from voql_torch.checks import check_keys
from voql_torch.errors import VOQLError
from voql_torch.runs.notices import notify, short_warnings
from voql_torch.runs.signals import Interrupted

_COMMANDS = {
    "train": "Train an agent on a gymnasium environment.",
    "resume": "Continue a run from its checkpoint.",
    "evaluate": "Play a saved agent, and record a GIF.",
    "export": "Write a saved agent's policy as an ONNX file.",
    "sweep": "Train environments × settings × seeds, here or on a Dask cluster.",
    "plot": "Draw return and regret curves across runs.",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Returns 0, 1 for a failed run or write, 2 for wrong input, or 128 plus the number of a signal."""
    arguments = list(sys.argv[1:] if argv is None else argv)
    if argv is None and isinstance(sys.stdout, io.TextIOWrapper):
        # The help has Greek letters, which a Windows pipe cannot encode.
        sys.stdout.reconfigure(errors="replace")
    try:
        with short_warnings():
            return _dispatch(arguments)
    except VOQLError as error:
        notify(f"error: {error}")
        return 2
    except BrokenPipeError:
        return 1
    except OSError as error:
        for traceback in getattr(error, "__notes__", ()):
            print(traceback, file=sys.stderr)  # That of a copy of the environment, from its own process.
        notify(f"error: {error}")
        return 1
    except Interrupted as error:
        notify(error)
        return error.exit_code
    except KeyboardInterrupt:
        notify("interrupted")
        return 128 + signal.SIGINT
    finally:
        if argv is None and "--json" in arguments:
            # C libraries flush their buffers when the process ends, which is after the JSON.
            os.dup2(2, 1)


def _dispatch(arguments: list[str]) -> int:
    match arguments:
        case [] | ["-h" | "--help" | "help"]:
            commands = "\n".join(f"  {name:<10}{purpose}" for name, purpose in _COMMANDS.items())
            print(f"usage: voql COMMAND ...\n\n{commands}\n\n`voql COMMAND --help` lists its options.")
        case ["--version"]:
            print(f"voql-torch {__version__}")
        case [name, *rest]:
            check_keys([name], _COMMANDS, "command")
            try:
                return import_module(f"voql_torch.cli.{name}").run(rest)
            except SystemExit as end:
                if end.code or not {"-h", "--help"} & set(rest):
                    raise
    return 0
