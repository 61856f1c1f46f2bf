"""The exception and the warning that users are expected to meet, and how they name an option."""

import importlib
import shlex
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_ON_COMMAND_LINE = ContextVar("on_command_line", default=False)
_FLAGS_WITH_OTHER_NAMES = {"n_dets": "--dets"}


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and the way out."""


class NosdWarning(UserWarning):
    """Something that may make a result other than the one intended."""


def warn(message: str) -> None:
    """Issue a `NosdWarning`."""
    warnings.warn(message, NosdWarning, stacklevel=3)


class MissingPackage(InputError, ImportError):
    """An optional package that the call needs is not installed."""


def require_package(name: str, purpose: str) -> None:
    """Refuse, and say how to install it, if an optional package is missing."""
    try:
        importlib.import_module(name)
    except ImportError:
        raise MissingPackage(
            f"{purpose} needs the optional package {name}. Install it with: pip install {name}"
        ) from None


@contextmanager
def on_command_line() -> Iterator[None]:
    """Within this block, `option` spells flags in place of Python keywords."""
    token = _ON_COMMAND_LINE.set(True)
    try:
        yield
    finally:
        _ON_COMMAND_LINE.reset(token)


def option(keyword: str, value: object = None) -> str:
    """An option as the user would type it, for use in a message.

    `option("max_time", 60)` is "max_time=60" in Python and "--max-time 60" on the command line.
    Without a value they are "`max_time`" and "--max-time". The value True stands for a switch.
    """
    if not _ON_COMMAND_LINE.get():
        return f"`{keyword}`" if value is None else f"{keyword}={value!r}"
    flag = _FLAGS_WITH_OTHER_NAMES.get(keyword, "--" + keyword.replace("_", "-"))
    return flag if value is None or value is True else f"{flag} {shlex.quote(str(value))}"
