"""Basis files in the formats of NWChem and Gaussian.

PySCF's parsers can evaluate text, and that of the Basis Set Exchange merges all blocks of a file.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any, NamedTuple

from pyscf.data import elements

from nosd_torch.errors import InputError, warn
from nosd_torch.system.readers.atoms import LineError, element
from nosd_torch.system.readers.text import parse_number, parse_numbers

Table = dict[str, Any]  # by element, in PySCF's layout
Rows = list[list[float]]

_MOMENTA = {letter: k for k, letter in enumerate("spdfghik")}
_LOCAL = -1  # PySCF's angular momentum for the local channel of a potential
_POWERS = range(7)  # the powers of r that PySCF allows in a potential
_ORBITAL_BLOCK = "ao basis"
_AUXILIARY_BLOCK = re.compile(r"(cd|xc|ri\S*|\S*fit\S*) basis")
_BLOCK_OPTIONS = {"spherical", "cartesian", "print", "noprint", "segment", "nosegment", "rel"}


class _Section(NamedTuple):
    """A line that starts with a word, and the rows of numbers below it."""

    line: int
    words: list[str]
    rows: Rows


class Potential(NamedTuple):
    """One element's core potential."""

    source: str  # the name or the file that it came from
    data: list[Any]  # in PySCF's layout
    n_core: int  # the number of electrons that it replaces
    is_gth: bool = False


def _sections(text: str) -> list[_Section]:
    sections: list[_Section] = []
    for number, line in enumerate(text.split("\n"), 1):
        words = re.split("[#!]", line)[0].lower().split()
        row = parse_numbers(words)
        if words and parse_number(words[0]) is None:
            sections.append(_Section(number, words, []))
        elif len(row) != len(words) or (row and not sections):
            raise LineError(number, f"cannot read {line.strip()[:80]!r}")
        elif row:
            sections[-1].rows.append(row)
    return sections


def _shells(number: int, kind: str, rows: Rows) -> list[Any]:
    """One shell, or the s and the p shell of an SP entry."""
    widths = {len(row) for row in rows}
    if len(widths) != 1 or min(widths) < 2 or min(row[0] for row in rows) <= 0:
        raise LineError(number, "a shell needs rows of a positive exponent and coefficients")
    if kind in ("sp", "l") and widths == {3}:
        return [[k, *([row[0], row[1 + k]] for row in rows)] for k in (0, 1)]
    if kind not in _MOMENTA or not all(any(column) for column in zip(*rows, strict=True)):
        raise LineError(number, f"cannot read this {kind[:9]!r} shell")
    return [[_MOMENTA[kind], *rows]]


def _generally_contracted(shells: list[Any]) -> list[Any]:
    """The same functions in the same order, with neighbours of equal exponents in one shell.

    PySCF then integrates their primitives once, which is several times quicker for a metal.
    """
    joined = []
    for (momentum, exponents), group in groupby(shells, lambda x: (x[0], [r[0] for r in x[1:]])):
        members = list(group)
        rows = [
            [exponent, *(weight for shell in members for weight in shell[1 + k][1:])]
            for k, exponent in enumerate(exponents)
        ]
        joined.append([momentum, *rows])
    return joined


def _channel(number: int, momentum: int | None, rows: Rows) -> list[Any]:
    """One channel of a core potential, with its terms sorted by the power of r."""
    if momentum is None or any(len(x) != 3 or x[0] not in _POWERS or x[1] < 0 for x in rows):
        raise LineError(number, "a potential needs rows of a power, an exponent and a weight")
    return [momentum, [[x[1:] for x in rows if x[0] == k and x[2]] for k in _POWERS]]


def _count(word: str) -> int | None:
    return int(word) if re.fullmatch(r"\d{1,3}", word, re.A) else None


def _block_name(words: list[str]) -> str:
    """The name in NWChem's line BASIS "name" [options]. Without one, it is the orbital basis."""
    quoted = re.search(r'"([^"]*)"', " ".join(words))
    if quoted:
        return quoted[1]
    return next((word for word in words[1:] if word not in _BLOCK_OPTIONS), _ORBITAL_BLOCK)


@dataclass
class _Reader:
    """Collects shells and potentials while it walks through a file's sections."""

    source: str
    remaining: Iterator[_Section]
    blocks: dict[str, Table] = field(default_factory=dict)  # shells, by NWChem's block name
    potentials: dict[str, Potential] = field(default_factory=dict)
    block: str = _ORBITAL_BLOCK
    block_start: int = 0  # the number of the line that opened the present block
    in_potentials: bool = False
    gaussian_element: str | None = None  # Gaussian names an element once, above its shells
    origins: dict[tuple[str, str], tuple[int, str]] = field(default_factory=dict)
    cartesian_blocks: set[str] = field(default_factory=set)

    def read(self) -> None:
        for section in self.remaining:
            first = section.words[0]
            if first in ("basis", "ecp", "end", "****", "spherical", "cartesian"):
                self._start_block(section)
            elif section.words[1:] == ["0"] and element(first.lstrip("-")) and not section.rows:
                self.gaussian_element = element(first.lstrip("-"))
                self.block_start = section.line
            elif self.gaussian_element:
                self._read_gaussian(section, self.gaussian_element)
            else:
                self._read_nwchem(section)

    def _start_block(self, section: _Section) -> None:
        if section.rows:
            raise self._unknown(section)
        first = section.words[0]
        self.block = _block_name(section.words) if first == "basis" else _ORBITAL_BLOCK
        self.block_start = section.line
        self.in_potentials = first == "ecp"
        self.gaussian_element = None
        if "cartesian" in section.words:
            self.cartesian_blocks.add(self.block)

    def _unknown(self, section: _Section) -> LineError:
        return LineError(section.line, f"cannot read {' '.join(section.words)[:80]!r}, or its rows")

    def _add_shells(self, section: _Section, symbol: str, label: str, shells: list[Any]) -> None:
        """Two blocks for one element, or two labels such as H1 and H2, must not be merged."""
        origin = (self.block_start, label)
        if self.origins.setdefault((self.block, symbol), origin) != origin:
            raise LineError(section.line, f"{symbol} has a second set of functions; keep only one")
        self.blocks.setdefault(self.block, {}).setdefault(symbol, []).extend(shells)

    def _start_potential(self, section: _Section, symbol: str, n_core: int) -> None:
        if symbol in self.potentials:
            raise LineError(section.line, f"{symbol} has a second core potential; keep only one")
        if n_core > elements.charge(symbol):
            raise LineError(section.line, f"{symbol} does not have {n_core} electrons")
        self.potentials[symbol] = Potential(self.source, [n_core, []], n_core)

    def _read_nwchem(self, section: _Section) -> None:
        label, *rest = section.words
        symbol = element(label)
        n_core = _count(rest[1]) if len(rest) == 2 and rest[0] == "nelec" else None
        if symbol and n_core is not None and not section.rows:
            self._start_potential(section, symbol, n_core)
            self.in_potentials = True
        elif symbol is None or len(rest) != 1:
            raise self._unknown(section)
        elif not self.in_potentials:
            self._add_shells(section, symbol, label, _shells(section.line, rest[0], section.rows))
        elif symbol in self.potentials:
            momentum = _LOCAL if rest[0] == "ul" else _MOMENTA.get(rest[0])
            self.potentials[symbol].data[1].append(_channel(section.line, momentum, section.rows))
        else:
            raise LineError(section.line, f"the line '{symbol} nelec N' must come before this one")

    def _read_gaussian(self, section: _Section, symbol: str) -> None:
        kind, *rest = section.words
        counts = [x for x in map(_count, rest) if x is not None]
        if not section.rows and len(counts) == len(rest) == 2 and kind not in _MOMENTA:
            self._read_gaussian_potential(section, symbol, *counts)
            return
        if rest[:1] != [str(len(section.rows))] or parse_number(rest[-1]) is None:
            raise self._unknown(section)
        scale = (parse_number(rest[1]) or 1.0) if len(rest) > 1 else 1.0
        rows = [[row[0] * scale**2, *row[1:]] for row in section.rows]
        self._add_shells(section, symbol, symbol, _shells(section.line, kind, rows))

    def _read_gaussian_potential(
        self, header: _Section, symbol: str, n_channels: int, n_core: int
    ) -> None:
        """The local channel comes first. Each has a title, the number of its terms, and those."""
        self._start_potential(header, symbol, n_core)
        for momentum in range(_LOCAL, n_channels):
            section = next(self.remaining, header)
            if section.rows[:1] != [[len(section.rows) - 1]]:
                raise LineError(section.line, "a channel needs a title, a count and as many terms")
            channel = _channel(section.line, momentum, section.rows[1:])
            self.potentials[symbol].data[1].append(channel)

    def orbital_shells(self) -> Table:
        """The block "ao basis", or else the only block that is no auxiliary basis."""
        names = [name for name in self.blocks if not _AUXILIARY_BLOCK.fullmatch(name)]
        if not self.blocks:
            return {}
        if _ORBITAL_BLOCK not in names and len(names) != 1:
            raise InputError(
                f"{self.source} has the blocks {', '.join(map(repr, self.blocks))}, and none is "
                f'clearly the orbital basis. Name that one "{_ORBITAL_BLOCK}".'
            )
        name = _ORBITAL_BLOCK if _ORBITAL_BLOCK in names else names[0]
        others = [other for other in names if other != name]
        if others:
            warn(f'{self.source}: only the block "{name}" is used, and not {others[0]!r}.')
        if name in self.cartesian_blocks:
            warn(f"{self.source} asks for Cartesian functions, but spherical ones are used.")
        return {symbol: _generally_contracted(x) for symbol, x in self.blocks[name].items()}


def parse_basis(text: str, source: str) -> tuple[Table, dict[str, Potential]]:
    """Each element's shells and core potential. Auxiliary bases are left out.

    `source` names the text's file or basis, for messages.
    """
    try:
        reader = _Reader(source, iter(_sections(text)))
        reader.read()
    except LineError as error:
        number, reason = error.args
        raise InputError(
            f"{source}, line {number}: {reason}. Use the NWChem or Gaussian format of the Basis "
            "Set Exchange."
        ) from None
    for symbol, potential in reader.potentials.items():
        if not (channels := potential.data[1]):
            raise InputError(f"{source}: the core potential of {symbol} has no terms. Add them.")
        channels.sort(key=lambda channel: channel[0])
    shells = reader.orbital_shells()
    by_momentum = {s: sorted(found, key=lambda shell: shell[0]) for s, found in shells.items()}
    return by_momentum, reader.potentials
