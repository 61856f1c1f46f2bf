"""The text of an FCIDUMP: a Fortran namelist, then lines of a value and four indices."""

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nosd_torch.errors import InputError
from nosd_torch.limits import GIB, MAX_FCIDUMP_BYTES, MAX_LINE, MAX_ORBITALS, available_memory
from nosd_torch.system.readers.foreign import refuse_foreign_text
from nosd_torch.system.readers.text import parse_number, read_chunks

Mask = NDArray[np.bool_]

_START = re.compile(r"[&$]\s?FCI\b", re.I)
_END = re.compile(r"[&$]\s?END\b|/|[&$][ \t]*\n", re.I)
_ROW = np.dtype([("value", "f8"), ("index", "i4", 4)])
_BYTES_PER_ROW = 96  # at the peak of assembly
_MAX_REPEATS = 8  # of a quadruple of indices, over all blocks of spin
_SPARE_LINES = 10_000  # for comments and blank lines


class Header(dict[str, list[str]]):
    """The namelist, with upper-case keys and repeat counts written out."""

    def __init__(self, path: Path, text: str) -> None:
        self.path = path
        pieces = re.split(r"\b([A-Z]\w{0,63})\s*=", text.upper())
        for key, values in zip(pieces[1::2], pieces[2::2], strict=True):
            words: list[str] = []
            for word in re.findall(r"[^\s,;()\[\]]+", values):
                repeat = re.fullmatch(r"(\d{1,4})\*(.+)", word, re.A)
                words += [repeat[2]] * int(repeat[1]) if repeat else [word]
                del words[2 * MAX_ORBITALS + 1 :]
            if self.setdefault(key, words) != words:
                raise InputError(
                    f"{path}: the header gives {key} twice, with different values. Keep one."
                )

    def integers(self, key: str) -> list[int]:
        """The values of a key, or nothing unless all are integers."""
        words = self.get(key, [])
        are_whole = all(re.fullmatch(r"[+-]?\d{1,18}", word, re.A) for word in words)
        return [int(word) for word in words] if are_whole else []

    def integer(self, key: str) -> int:
        """The value of a key that must be there."""
        values = self.integers(key)
        if len(values) != 1:
            raise InputError(
                f"{self.path}: the header needs one whole number for {key}, as in '{key}=4,'."
            )
        return values[0]

    def is_set(self, key: str) -> bool:
        """Whether a key is true, or holds a number other than zero."""
        is_true = any(word.lstrip(".").startswith("T") for word in self.get(key, []))
        return is_true or any(self.integers(key))


@dataclass(frozen=True)
class Entries:
    """The integral lines of a file."""

    path: Path
    values: NDArray[np.float64]  # (n,)
    indices: NDArray[np.int32]  # (n, 4), as in the file
    lines: NDArray[np.int64]  # (n,)

    def kinds(self) -> tuple[Mask, Mask, Mask]:
        """The constants, the one-body integrals, and the two-body integrals."""
        two_body = self.indices[:, 2] > 0
        return self.indices[:, 0] == 0, (self.indices[:, 1] > 0) & ~two_body, two_body

    def refuse(self, bad: Mask, reason: str) -> None:
        """Refuse the file at the first bad line, if there is one."""
        if bad.any():
            raise InputError(f"{self.path}, line {self.lines[bad.argmax()]}: {reason}")


def looks_like_fcidump(path: Path) -> bool:
    """Whether the file starts with an FCIDUMP header."""
    return _START.search(next(read_chunks(path, MAX_FCIDUMP_BYTES), "")[:MAX_LINE]) is not None


def _parse_line(path: Path, number: int, line: str) -> tuple[float, list[int]]:
    words = line.replace(";", " ").split()
    if len(words) != 5 or any(word.endswith(",") for word in words):
        words = line.replace(",", " ").split()
    where = f"{path}, line {number}"
    if "(" in line or (len(words) == 6 and "." in words[1]):
        raise InputError(
            f"{where}: complex integrals (k-points or relativistic spinors) are not supported. "
            "Write the file with real orbitals."
        )
    if len(words) != 5 or not all(re.fullmatch(r"[+-]?\d{1,9}", w, re.A) for w in words[1:]):
        raise InputError(
            f"{where}: expected a value and four indices, not {line.strip()[:80]!r}. The file may "
            "be truncated or damaged; write it again."
        )
    value = parse_number(words[0].replace(",", "."))
    if value is None:
        raise InputError(
            f"{where}: {words[0][:40]!r} is not a finite number. Check the program that wrote the "
            "file."
        )
    return value, [int(w) for w in words[1:]]


def _parse_chunk(path: Path, text: str, first: int) -> tuple[NDArray[Any], ...]:
    """Parse with NumPy, or else line by line, which admits more spellings and locates an error."""
    with suppress(ValueError, Warning), warnings.catch_warnings(action="error"):
        stream = io.StringIO(text.replace("D", "E").replace("d", "e"))
        rows = np.loadtxt(stream, _ROW, comments=None, ndmin=1)
        if len(rows) == text.count("\n") and np.isfinite(rows["value"]).all():
            return rows["value"], rows["index"], first + np.arange(len(rows))
    stripped = ((n, re.split("[!#]", x)[0]) for n, x in enumerate(text.split("\n"), first) if x)
    lines = [(n, line) for n, line in stripped if line.strip()]
    rows = np.array([_parse_line(path, n, line) for n, line in lines], _ROW)
    return rows["value"], rows["index"], np.array([n for n, _ in lines], np.int64)


def read_header(path: Path) -> tuple[Header, Iterator[str], int]:
    """The header, the text after it, and the number of that text's first line."""
    pieces = read_chunks(path, MAX_FCIDUMP_BYTES)
    text = next(pieces, "")
    head = re.sub("[!#].*|'.*?'|\".*?\"", lambda aside: " " * len(aside[0]), text[:MAX_LINE])
    start = _START.search(head)
    end = start and _END.search(head, start.end())
    if not start:
        refuse_foreign_text(path, text[:MAX_LINE])
    if not start or not end:
        raise InputError(
            f"{path}, line 1: no complete FCIDUMP header. It starts with &FCI and ends with &END "
            "or a slash; the file may be truncated."
        )
    header = Header(path, head[start.end() : end.start()])
    body = text[end.end() :]
    if not end[0].endswith("\n") and not re.match(r"[ \t]*[(+-]*\d*\.\d", body):
        body = body[body.find("\n") :]  # as in Fortran, the rest of that line is a comment
    return header, chain([body], pieces), text.count("\n", 0, end.end()) + 1


def read_entries(path: Path, pieces: Iterator[str], line: int, n_orbitals: int) -> Entries:
    """Parse the body. A file may not hold more lines than its orbitals can explain."""
    parsed = []
    memory = available_memory()
    last_line = line + _MAX_REPEATS * (n_orbitals + 1) ** 4 + _SPARE_LINES
    start = line
    for text in pieces:
        body = text.lstrip()
        parsed.append(_parse_chunk(path, body, line + text.count("\n", 0, len(text) - len(body))))
        line += text.count("\n")
        if line > last_line:
            raise InputError(
                f"{path}, line {line}: more lines than NORB={n_orbitals} can explain. Check the "
                "file."
            )
        if (line - start) * _BYTES_PER_ROW > memory:
            raise InputError(
                f"{path}, line {line}: the integrals need more than the {memory / GIB:.1f} GiB of "
                "free memory. Write fewer orbitals, or use a larger machine."
            )
    return Entries(path, *(np.concatenate(column) for column in zip(*parsed, strict=True)))
