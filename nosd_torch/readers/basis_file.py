"""Basis files in the formats of NWChem and Gaussian. PySCF's own parsers can evaluate text."""

import re
from pathlib import Path
from typing import Any

from nosd_torch.errors import InputError, warn
from nosd_torch.limits import MAX_XYZ_BYTES
from nosd_torch.readers.atoms import element
from nosd_torch.readers.text import parse_number, read_chunks

_MOMENTA = {letter: k for k, letter in enumerate("spdfghi")}
_Section = tuple[int, list[str], list[list[float]]]  # a line's number, its words, the rows below it


def _refusal(path: Path, number: int, reason: str) -> InputError:
    return InputError(
        f"{path}, line {number}: {reason}. Use the NWChem format of the Basis Set Exchange."
    )


def _sections(path: Path) -> list[_Section]:
    sections: list[_Section] = []
    for number, line in enumerate("".join(read_chunks(path, MAX_XYZ_BYTES)).split("\n"), 1):
        words = re.split("[#!]", line)[0].lower().split()
        row = [x for x in map(parse_number, words) if x is not None]
        if words and parse_number(words[0]) is None:
            sections.append((number, words, []))
        elif len(row) != len(words) or (row and not sections):
            raise _refusal(path, number, f"cannot read {line.strip()[:80]!r}")
        elif row:
            sections[-1][2].append(row)
    return sections


def _shells(path: Path, number: int, kind: str, rows: list[list[float]]) -> list[Any]:
    widths = {len(row) for row in rows}
    if len(widths) != 1 or min(widths) < 2 or min(row[0] for row in rows) <= 0:
        raise _refusal(path, number, "a shell needs rows of a positive exponent and coefficients")
    if kind in ("sp", "l") and widths == {3}:
        return [[k, *([row[0], row[1 + k]] for row in rows)] for k in (0, 1)]
    if kind not in _MOMENTA or not all(any(column) for column in zip(*rows, strict=True)):
        raise _refusal(path, number, f"cannot read this {kind[:9]!r} shell")
    return [[_MOMENTA[kind], *rows]]


def _channel(path: Path, number: int, kind: str, rows: list[list[float]]) -> list[Any]:
    """One channel of a core potential: its terms by the power of r."""
    if kind not in ("ul", *_MOMENTA) or any(len(x) != 3 or x[0] not in range(7) for x in rows):
        raise _refusal(path, number, "a potential needs rows of a power, an exponent and a weight")
    return [_MOMENTA.get(kind, -1), [[x[1:] for x in rows if x[0] == k and x[2]] for k in range(7)]]


def read_basis_file(path: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    """The shells and the core potential of each element, in PySCF's layout."""
    basis: dict[str, Any] = {}
    ecp: dict[str, Any] = {}
    in_ecp = False
    owner = None  # Gaussian names the element once, above its shells
    for number, words, rows in _sections(path):
        symbol = element(words[0].lstrip("-"))
        if words[0] in ("basis", "ecp", "end", "****", "spherical", "cartesian") and not rows:
            owner, in_ecp = None, False
            if "cartesian" in words:
                warn(f"{path} asks for Cartesian functions, but spherical ones are used.")
        elif symbol and words[1:] == ["0"] and not rows:
            owner = symbol
        elif owner and words[1:2] == [str(len(rows))] and parse_number(words[-1]) is not None:
            scale = (parse_number(words[2]) or 1.0) if len(words) > 2 else 1.0
            rows = [[row[0] * scale**2, *row[1:]] for row in rows]
            basis.setdefault(owner, []).extend(_shells(path, number, words[0], rows))
        elif (
            symbol
            and len(words) == 3
            and words[1] == "nelec"
            and re.fullmatch(r"\d{1,3}", words[2], re.A)
        ):
            ecp[symbol], in_ecp = [int(words[2]), []], True
        elif symbol and len(words) == 2 and not owner:
            if in_ecp and symbol in ecp:
                ecp[symbol][1].append(_channel(path, number, words[1], rows))
            else:
                basis.setdefault(symbol, []).extend(_shells(path, number, words[1], rows))
        else:
            raise _refusal(path, number, f"cannot read {' '.join(words)[:80]!r}, or its rows")
    for potential in ecp.values():
        potential[1].sort(key=lambda channel: channel[0])
    return {s: sorted(shells, key=lambda shell: shell[0]) for s, shells in basis.items()}, ecp
