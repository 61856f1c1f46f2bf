"""The files of a job. A record is one of tensors and plain values, with a format number."""

import csv
import hashlib
import io
import json
import pickle
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import torch

from nosd_torch.errors import InputError, option
from nosd_torch.files import open_latest

FORMAT = 5
_DAMAGE = (
    zipfile.BadZipFile, pickle.UnpicklingError, RuntimeError, LookupError, TypeError, ValueError,
    EOFError, AttributeError, OSError,
)  # fmt: skip


class File(NamedTuple):
    """How to write a file. Only rank 0 does, and a constant file only once in a call."""

    write: Callable[[Path], object]
    is_constant: bool = False


Files = dict[str, File]


def within(folder: str, files: Files) -> Files:
    """The same files in a subfolder."""
    return {f"{folder}/{name}": file for name, file in files.items()}


def record_file(record: Callable[[], dict[str, Any]], *, is_constant: bool = False) -> File:
    """A record, which `reading` opens."""

    def write(path: Path) -> None:
        buffer = io.BytesIO()  # torch's own writer would hide a full disk behind a RuntimeError
        torch.save({"format": FORMAT, **record()}, buffer)
        path.write_bytes(buffer.getbuffer())

    return File(write, is_constant)


def text_file(text: str) -> File:
    """Text in UTF-8."""
    return File(lambda path: path.write_text(text, encoding="utf-8", newline=""))


def json_file(summary: Callable[[], dict[str, Any]]) -> File:
    """A summary."""
    return File(lambda path: path.write_text(json.dumps(summary(), indent=2) + "\n"))


def table_file(rows: Sequence[Mapping[str, Any]]) -> File:
    """Comma-separated values, under the keys of the first row."""
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]))
    writer.writeheader()
    writer.writerows(rows)
    return text_file(text.getvalue())


def tensors_of(module: torch.nn.Module) -> dict[str, torch.Tensor]:
    """A state dict as a record holds it."""
    return {name: x.cpu() for name, x in module.state_dict().items()}


def fingerprint(modules: Sequence[torch.nn.Module]) -> str:
    """A checksum of the parameters and the buffers of some modules."""
    tensors = (x for module in modules for x in tensors_of(module).values())
    return hashlib.sha256(b"".join(x.numpy(force=True).tobytes() for x in tensors)).hexdigest()


def is_record(path: Path) -> bool:
    """Whether this is a whole record that this release can read."""
    try:
        with reading(path):
            return True
    except InputError:
        return False


@contextmanager
def reading(path: Path) -> Iterator[dict[str, Any]]:
    """Yield a record. A failure to use it is reported as damage to the file."""
    try:
        with open_latest(path) as file:
            if zipfile.ZipFile(file).testzip() is not None:
                raise ValueError("a checksum is wrong")
            file.seek(0)
            record = torch.load(file, map_location="cpu", weights_only=True)
        if record["format"] > FORMAT:
            raise InputError(
                f"{path} has format {record['format']}, but this release reads up to {FORMAT}. "
                "Upgrade nosd_torch."
            )
        yield record
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(
            f"There is no stored run in {path.parent}: {path.name} is missing. Restore it, or "
            f"pass the folder that the run was given as {option('out')}. A job of several runs has "
            "each in a subfolder."
        ) from None
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(
            f"{path} is damaged or is no nosd_torch file ({type(error).__name__}). Restore it "
            "from a copy, or start again in another folder."
        ) from None
