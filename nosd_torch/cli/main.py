"""The entry point: exit status and messages."""

import logging
import signal
import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from nosd_torch.cli.arguments import build_parser
from nosd_torch.errors import InputError, on_command_line


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"nosd: warning: {message}", file=sys.stderr)


@contextmanager
def _logging(verbose: bool) -> Iterator[None]:
    """With --verbose, show the package's log on standard error, clear of the progress bar."""
    if not verbose:
        yield
        return
    from tqdm.contrib.logging import logging_redirect_tqdm

    logger = logging.getLogger("nosd_torch")
    level = logger.level
    logger.setLevel(logging.INFO)
    try:
        with logging_redirect_tqdm([logger]):
            yield
    finally:
        logger.setLevel(level)


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command. docs/cli.md lists the values of its exit status."""
    began = time.monotonic()
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        arguments = build_parser().parse_args(argv)
        with warnings.catch_warnings(), on_command_line(), _logging(arguments.verbose):
            warnings.showwarning = _show_warning
            if sys.stderr.isatty():  # the imports and the integrals can take seconds
                print("nosd: reading the input", file=sys.stderr)
            from nosd_torch.cli.commands import dispatch

            return dispatch(arguments, began)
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
