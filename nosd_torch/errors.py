"""The exception and the warning that users are expected to meet."""

import warnings


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and the way out."""


class NosdWarning(UserWarning):
    """Something that may make a result other than the one intended."""


def warn(message: str) -> None:
    """Issue a `NosdWarning`."""
    warnings.warn(message, NosdWarning, stacklevel=3)
