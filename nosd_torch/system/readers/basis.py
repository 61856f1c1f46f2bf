"""From the user's choice of a basis and of core potentials to PySCF's tables."""

import logging
import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from pyscf.data import elements

from nosd_torch.errors import InputError, option, warn
from nosd_torch.system.readers import basis_library as library
from nosd_torch.system.readers.atoms import element
from nosd_torch.system.readers.basis_file import Potential, Table, parse_basis
from nosd_torch.system.readers.core_check import core_defect
from nosd_torch.system.readers.text import read_text

logger = logging.getLogger(__name__)

Keyword = Literal["basis", "ecp"]


@dataclass(frozen=True)
class AtomicBasis:
    """The shells of each element and ghost atom, and the core potentials of those that have one."""

    shells: Table = field(default_factory=dict)
    potentials: dict[str, Potential] = field(default_factory=dict)

    def n_electrons(self, symbol: str) -> int:
        """The electrons that a neutral atom brings: none for a ghost, fewer with a potential."""
        return int(elements.charge(symbol)) - _core_size(self.potentials.get(symbol))

    def tables(self) -> dict[str, Table]:
        """The arguments `basis`, `ecp` and `pseudo` of a PySCF molecule."""
        return {
            "basis": self.shells,
            "ecp": {s: x.data for s, x in self.potentials.items() if not x.is_gth},
            "pseudo": {s: x.data for s, x in self.potentials.items() if x.is_gth},
        }


def _core_size(potential: Potential | None) -> int:
    return potential.n_core if potential else 0


def _plain(symbol: str) -> str:
    return symbol.removeprefix("ghost-")


def _is_file(name: str, keyword: Keyword) -> bool:
    if not os.path.isfile(name):
        return False
    if library.is_known(name):
        raise InputError(
            f"{name!r} is both the name of a basis and a file here. Pass "
            f"{option(keyword, './' + name)} for the file, or rename it."
        )
    return True


def names_in(choice: str) -> dict[str, str]:
    """The name or file that a choice gives to each element that it lists, and to "default"."""
    # Names such as 6-31g(d,p) hold commas too, so the list is split at the labels.
    pieces = re.split(r"(?i)(?:^|[,;])\s*([a-z]{1,2}|default|\*)\s*:\s*", choice)
    if pieces[0] or len(pieces) == 1 or os.path.isfile(choice):
        return {"default": choice}
    names: dict[str, str] = {}
    for label, name in zip(pieces[1::2], pieces[2::2], strict=True):
        key = "default" if label.lower() in ("default", "*") else element(label)
        if key is None or key in names:
            raise InputError(
                f"In {choice!r}, {label!r} is no element, or stands twice. Correct it."
            )
        names[key] = name.strip()
    return names


def _by_element(choice: str, symbols: list[str]) -> dict[str, list[str]]:
    """The symbols that take each name or file. A list by element may leave some symbols out."""
    names = names_in(choice)
    groups: dict[str, list[str]] = {}
    for symbol in symbols:
        chosen = names.get(_plain(symbol), names.get("default"))
        if chosen is not None:
            groups.setdefault(chosen, []).append(symbol)
    return groups


def _named_basis(name: str, symbols: list[str]) -> AtomicBasis:
    loaded = {symbol: library.load_basis(name, _plain(symbol)) for symbol in symbols}
    missing = [symbol for symbol, (shells, _) in loaded.items() if not shells]
    if missing and not library.is_known(name):
        raise InputError(
            f"Unknown basis {name[:80]!r}: it is not the name of a basis, nor a file. Pass a name "
            "from PySCF or the Basis Set Exchange, such as cc-pvdz, def2-svp or 6-31g."
        )
    if missing:
        raise InputError(
            f"Basis {name!r} has no functions for {', '.join(missing)}. Choose another; def2-svp "
            "covers H to Rn."
        )
    if library.is_fitting_basis(name):
        warn(f"{name} is an auxiliary basis, made to fit densities. It describes orbitals poorly.")
    return AtomicBasis(
        {symbol: shells for symbol, (shells, _) in loaded.items()},
        {symbol: x for symbol, (_, x) in loaded.items() if x and symbol == _plain(symbol)},
    )


def _file_basis(name: str, symbols: list[str]) -> AtomicBasis:
    shells, potentials = parse_basis(read_text(Path(name)), name)
    missing = [symbol for symbol in symbols if _plain(symbol) not in shells]
    if missing:
        example = option("basis", f"{_plain(missing[0])}:def2-svp,default:{name}")
        raise InputError(
            f"{name} has no functions for {', '.join(missing)}. Add them, or choose by element, "
            f"as in {example}."
        )
    return AtomicBasis({symbol: shells[_plain(symbol)] for symbol in symbols}, potentials)


def _chosen_potentials(choice: str, symbols: list[str]) -> dict[str, Potential | None]:
    """What `ecp` asks for. None means all electrons; an element that it leaves open is absent."""
    chosen: dict[str, Potential | None] = {}
    for name, group in _by_element(choice, symbols).items():
        if name.lower() == "none":
            chosen |= dict.fromkeys(group)
            continue
        if _is_file(name, "ecp"):
            potentials = parse_basis(read_text(Path(name)), name)[1]
            chosen |= {symbol: potentials.get(symbol) for symbol in group}
        elif library.is_known(name):
            chosen |= {symbol: library.load_potential(name, symbol) for symbol in group}
        else:
            raise InputError(
                f"Unknown core potential {name[:80]!r}: it is not the name of a potential, nor "
                "a file. Pass one such as ccecp, def2-svp, lanl2dz or gth-pbe, or none."
            )
        if not any(chosen[symbol] for symbol in group):
            warn(f"{name} has no core potential for {', '.join(group)}, so none is used.")
    return chosen


def _check_all_electron(name: str, symbol: str, shells: list[Any], relativistic: bool) -> None:
    """Refuse a basis that leaves the core electrons of an atom no place."""
    defect = core_defect(shells, elements.charge(symbol))
    if defect is None or (relativistic and defect.seems_relativistic):
        return
    cause = f"Basis {name!r} cannot describe the core electrons of {symbol}: {defect}."
    if defect.seems_relativistic:
        raise InputError(
            f"{cause} It seems to be contracted for a relativistic Hamiltonian. Pass "
            f"{option('x2c', True)} for X2C, or choose a basis with a core potential, such as "
            "def2-svp."
        )
    raise InputError(
        f"{cause} It seems to be made for a core potential, but none was found for {symbol}. Give "
        f"its name or file with {option('ecp')}, or choose an all-electron basis."
    )


def _check_replacement(
    name: str, symbol: str, shells: list[Any], own: Potential | None, used: Potential | None
) -> None:
    """Compare the potential that the user chose with the one that the basis was made for."""
    n_own, n_used = _core_size(own), _core_size(used)
    if n_used < n_own:
        raise InputError(
            f"Basis {name!r} cannot describe the core electrons of {symbol}: it is made for a core "
            f"potential that replaces {n_own} of them, but {option('ecp')} replaces {n_used}. "
            "Leave that option out, or choose a basis to match."
        )
    is_all_electron = own is None and core_defect(shells, elements.charge(symbol)) is None
    if n_used > n_own and (own is not None or is_all_electron):
        warn(
            f"The core potential replaces {n_used} electrons of {symbol}, but basis {name!r} is "
            f"made for {n_own or 'none'} to be replaced. Its contractions may fit poorly."
        )


def _describe(potentials: dict[str, Potential]) -> str:
    return ", ".join(
        f"{symbol} ({x.source}, in place of {x.n_core} electrons)"
        for symbol, x in potentials.items()
    )


def choose_basis(
    basis: str, ecp: str | None, symbols: list[str], *, relativistic: bool = False
) -> AtomicBasis:
    """Load the shells and core potentials, and check that they can hold each atom's electrons.

    Args:
        basis: A name, a file, or a list by element such as "Li:sto-3g,H:my.nw".
        ecp: A name, a file, "none", or a list of these by element. With None, each element takes
            the potential that belongs to its basis.
        symbols: The distinct elements and ghost atoms.
        relativistic: Whether the Hamiltonian is one that a relativistic contraction suits.
    """
    groups = _by_element(basis, symbols)
    for symbol in symbols:
        if not any(symbol in group for group in groups.values()):
            raise InputError(
                f"{option('basis')} names none for {_plain(symbol)}. Add {_plain(symbol)}:NAME or "
                "default:NAME."
            )
    nuclei = [symbol for symbol in symbols if symbol == _plain(symbol)]
    chosen = {} if ecp is None else _chosen_potentials(ecp, nuclei)
    result = AtomicBasis()
    for name, group in groups.items():
        is_file = _is_file(name, "basis")
        own = _file_basis(name, group) if is_file else _named_basis(name, group)
        result.shells.update(own.shells)
        for symbol in [x for x in group if x in nuclei]:
            potential = own.potentials.get(symbol)
            if symbol in chosen:
                _check_replacement(name, symbol, own.shells[symbol], potential, chosen[symbol])
                potential = chosen[symbol]
            elif not is_file and library.is_gth_basis(name):
                raise InputError(
                    f"Basis {name!r} needs a GTH pseudopotential, and there is one for each "
                    f"density functional. Choose it, as in {option('ecp', 'gth-pbe')} or "
                    f"{option('ecp', 'gth-hf-rev')}."
                )
            if potential is None:
                _check_all_electron(name, symbol, own.shells[symbol], relativistic)
            else:
                result.potentials[symbol] = potential
        implied = {s: x for s, x in own.potentials.items() if s not in chosen}
        if implied and not is_file:
            warn(
                f"Using the effective core potential that belongs to {name} for "
                f"{_describe(implied)}."
            )
    if result.potentials:
        logger.info("Core potentials: %s.", _describe(result.potentials))
    return result
