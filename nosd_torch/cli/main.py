"""The entry point: exit status and messages."""

import signal
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from nosd_torch.cli.arguments import build_parser
from nosd_torch.errors import InputError, on_command_line


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"nosd: warning: {message}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command. The status is 0 for a result, 2 for bad input, and 130 if cut short."""
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        arguments = build_parser().parse_args(argv)
        with warnings.catch_warnings(), on_command_line():
            warnings.showwarning = _show_warning
            from nosd_torch.cli.commands import dispatch

            return dispatch(arguments)
    except InputError as error:
        print(f"nosd: error: {error}", file=sys.stderr)
        return 2
    except MemoryError:
        print(
            "nosd: error: out of memory. Lower --dets or the basis, or set --memory.",
            file=sys.stderr,
        )
        return 2
    except KeyboardInterrupt:
        print("nosd: interrupted. Any checkpoint is intact.", file=sys.stderr)
        return 130
    finally:
        signal.signal(signal.SIGTERM, previous)
