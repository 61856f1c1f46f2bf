"""Files of tensors and plain values, with a format number. docs/formats.md describes them."""

import io
import pickle
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch

from nosd_torch.errors import InputError, option
from nosd_torch.files import replacing

FORMAT = 4
_DAMAGE = (
    zipfile.BadZipFile, pickle.UnpicklingError, RuntimeError, LookupError, TypeError, ValueError,
    EOFError, AttributeError, OSError,
)  # fmt: skip


def write_record(path: Path, record: dict[str, Any]) -> None:
    """Store tensors and plain values, whole or not at all."""
    buffer = io.BytesIO()  # torch's own writer would hide a full disk behind a RuntimeError
    torch.save({"format": FORMAT, **record}, buffer)
    with replacing(path) as temporary:
        temporary.write_bytes(buffer.getbuffer())


@contextmanager
def reading(path: Path) -> Iterator[dict[str, Any]]:
    """Yield a record. A failure to use it is reported as damage to the file."""
    if not path.is_file():
        raise InputError(
            f"There is no stored run in {path.parent}: {path.name} is missing. Pass the folder "
            f"that the run was given as {option('out')}."
        )
    try:
        with open(path, "rb") as file:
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
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(
            f"{path} is damaged or is no nosd_torch file ({type(error).__name__}). Restore it "
            "from a copy, or start again in another folder."
        ) from None
