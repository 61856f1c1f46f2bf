"""Write files so that they are either whole or as they were, and know our own plots."""

import json
import os
import re
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from nosd_torch.errors import InputError, option

_WRITING = ".nosd-writing"
_WRITTEN = ".nosd-written"
_OBSOLETE = ".obsolete.json"

# How each format stores the creator. A paper that embeds one of our PDFs has it in another place.
PLOT_MARKS = {
    "png": rb"tEXtCreator\x00nosd_torch",
    "pdf": rb"/Creator \(nosd_torch\)[^>]*>>\nendobj\nxref",
    "svg": rb"<cc:Agent>\s*<dc:title>nosd_torch<",
}


def is_own_plot(path: Path) -> bool:
    """Whether this is a file whose metadata name nosd_torch as its creator."""
    mark = PLOT_MARKS.get(path.suffix[1:].lower())
    try:
        return bool(mark and path.is_file() and re.search(mark, path.read_bytes()))
    except OSError:
        return False


def _flush(path: Path) -> None:
    with open(path, "rb+") as file:
        os.fsync(file.fileno())


def _cannot_write(path: Path, error: OSError) -> InputError:
    return InputError(
        f"Cannot write {path}: {error.strerror or error}. What was stored before is intact. Check "
        f"the path and the free space; a stored job goes on with {option('resume', True)}."
    )


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path, whose file takes the place of `path` once it is on the disk."""
    temporary = path.parent / f".{path.name}.partial"
    try:
        yield temporary
        _flush(temporary)
        os.replace(temporary, path)
    except OSError as error:
        raise _cannot_write(path, error) from error
    finally:
        with suppress(OSError):
            temporary.unlink()


@contextmanager
def replacing_together(folder: Path, obsolete: Sequence[str]) -> Iterator[Path]:
    """Yield an empty folder, whose files all take their places in `folder`, or else none does.

    One renaming decides which. After it, the `obsolete` files are removed and the new ones moved,
    by this process or by the next to call `finish_replacing`. `open_latest` finds them meanwhile.
    """
    staging = folder / _WRITING
    shutil.rmtree(staging, ignore_errors=True)
    try:
        staging.mkdir()
        yield staging
        if obsolete:
            (staging / _OBSOLETE).write_text(json.dumps(obsolete))
        for path in filter(Path.is_file, staging.rglob("*")):
            _flush(path)
        staging.rename(folder / _WRITTEN)
    except (OSError, InputError) as error:
        cause = error if isinstance(error, OSError) else error.__cause__
        if not isinstance(cause, OSError):
            raise
        raise _cannot_write(folder, cause) from cause
    finally:
        shutil.rmtree(staging, ignore_errors=True)
    finish_replacing(folder)


def finish_replacing(folder: Path) -> None:
    """Carry out a replacement that has been decided. It can be repeated after a kill."""
    staged = folder / _WRITTEN
    if not staged.is_dir():
        return
    try:
        if (staged / _OBSOLETE).exists():
            for name in json.loads((staged / _OBSOLETE).read_text()):
                if (folder / name).resolve().is_relative_to(folder.resolve()):
                    (folder / name).unlink(missing_ok=True)
                    with suppress(OSError):  # it ends at the first folder that is not empty
                        os.removedirs((folder / name).parent)
            (staged / _OBSOLETE).unlink()
        for path in sorted(filter(Path.is_file, staged.rglob("*"))):
            target = folder / path.relative_to(staged)
            target.parent.mkdir(parents=True, exist_ok=True)
            os.replace(path, target)
        shutil.rmtree(staged)
    except OSError as error:
        raise _cannot_write(folder, error) from error


def open_latest(path: Path) -> BinaryIO:
    """Open a file, or the one which is about to take its place."""
    path = path.absolute()
    for folder in path.parents[:2]:
        with suppress(OSError):
            return open(folder / _WRITTEN / path.relative_to(folder), "rb")
    return open(path, "rb")
