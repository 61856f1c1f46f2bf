"""Text files as people save them: in UTF-8, with any line ending, perhaps gzipped."""

import gzip
import io
import re
import zlib
from collections.abc import Iterator
from pathlib import Path

from nosd_torch.errors import InputError
from nosd_torch.limits import MAX_GZIP_RATIO, MAX_LINE, MAX_XYZ_BYTES
from nosd_torch.system.readers.foreign import SIGNATURE_BYTES, not_text, refuse_binary

_CHUNK = 1 << 22
_MAX_DIGITS = 400
_LOOKALIKES = str.maketrans(
    dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\u2014", "-")
    | dict.fromkeys("\u00a0\u2007\u2009\u202f\u3000\f\v", " ")
    | dict.fromkeys("\ufeff\u200b\x1a", "")
)
_NUMBER = re.compile(
    r"([+-]?(?:\d+\.?\d*|\.\d+))(?:(?:[ed]|\*\^)([+-]?\d+)|([+-]\d{3}))?", re.I | re.A
)


def parse_number(word: str) -> float | None:
    """A finite number in the spelling of C, Fortran or Mathematica, or None."""
    match = _NUMBER.fullmatch(word) if len(word) < _MAX_DIGITS else None
    if match is None:
        return None
    value = float(f"{match[1]}e{match[2] or match[3] or 0}")
    return value if abs(value) != float("inf") else None


def parse_numbers(words: list[str]) -> list[float]:
    """The numbers, or an empty list unless every word is one."""
    numbers = [x for x in map(parse_number, words) if x is not None]
    return numbers if len(numbers) == len(words) else []


def read_text(path: Path, max_bytes: int = MAX_XYZ_BYTES) -> str:
    """The whole text of a file."""
    return "".join(read_chunks(path, max_bytes))


def read_chunks(path: Path, max_bytes: int) -> Iterator[str]:
    """Yield the file in pieces of whole lines, each ending in a line feed, in bounded memory."""
    try:
        with open(path, "rb") as raw:
            packed = raw.peek(2)[:2] == b"\x1f\x8b"
            stream = gzip.GzipFile(fileobj=raw) if packed else raw
            refuse_binary(path, stream.peek(SIGNATURE_BYTES)[:SIGNATURE_BYTES])
            # Bytes of a legacy code page can stand only in comments, so they need no meaning.
            text = io.TextIOWrapper(stream, "utf-8-sig", errors="replace")
            total = 0
            rest = ""
            while piece := text.read(_CHUNK):
                total += len(piece)
                if total > max_bytes:
                    raise InputError(f"{path} is larger than the limit of {max_bytes >> 20} MiB.")
                if packed and total > 4 * _CHUNK + MAX_GZIP_RATIO * raw.tell():
                    raise InputError(
                        f"{path} expands more than {MAX_GZIP_RATIO}-fold, which no real input "
                        "does. If it is sound, unpack it first."
                    )
                if "\0" in piece:
                    raise not_text(path)
                if not piece.isascii() or "\x1a" in piece:
                    piece = piece.translate(_LOOKALIKES)
                lines, newline, rest = (rest + piece).rpartition("\n")
                if len(rest) > MAX_LINE:
                    raise InputError(f"{path} has a line of more than {MAX_LINE} characters.")
                if newline:
                    yield lines + newline
            if rest:
                yield rest + "\n"
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(
            f"{path} is a damaged or truncated gzip file ({error}). Copy it again."
        ) from None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
