"""Write a file so that it is either whole or as it was."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from nosd_torch.errors import InputError, option


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path, whose file takes the place of `path` once it is on the disk."""
    temporary = path.parent / f".{path.name}.partial"
    try:
        yield temporary
        with open(temporary, "rb+") as file:
            os.fsync(file.fileno())
        os.replace(temporary, path)
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror or error}. Any earlier version is intact. Check "
            f"the path and the free space; a run goes on with {option('resume', True)}."
        ) from None
    finally:
        with suppress(OSError):
            temporary.unlink()
