"""The `fastecpr` command. A subcommand's module, and with it torch, loads only when it runs."""

from __future__ import annotations

import importlib
import sys
from collections.abc import Sequence

from fastecpr._base._errors import BackendError
from fastecpr._base._memory import is_out_of_memory
from fastecpr._cli import _messages
from fastecpr._cli._experiments import SUBCOMMANDS
from fastecpr._cli._parser import parse

_INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run a subcommand, and return the exit status."""
    try:
        args = parse(list(sys.argv[1:] if argv is None else argv))
        command = "reconstruct" if args.command in SUBCOMMANDS else args.command
        with _messages.printed():
            status: int = importlib.import_module(f"fastecpr._cli._{command}").run(args)
    except Exception as error:
        message = str(error)
        if is_out_of_memory(error) and "allow more memory" not in message:
            reason = message.strip().rpartition("\n")[2][:200] or type(error).__name__
            message = f"out of memory ({reason}); bin the frames, or allow more memory"
        elif not isinstance(error, ValueError | TypeError | OSError | BackendError | MemoryError):
            raise
        print(f"fastecpr: error: {message}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("fastecpr: interrupted", file=sys.stderr)
        return _INTERRUPTED
    return status
