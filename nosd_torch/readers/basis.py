"""Basis sets and their core potentials."""

import os
import re
import warnings
from pathlib import Path
from typing import Any

from pyscf import gto
from pyscf.lib.exceptions import BasisNotFoundError

from nosd_torch.errors import InputError, warn
from nosd_torch.readers.atoms import element
from nosd_torch.readers.basis_file import read_basis_file

Table = dict[str, Any]

_UNKNOWN = (BasisNotFoundError, KeyError, OSError, RuntimeError, ValueError, IndexError)


def _load(loader: Any, name: str, symbol: str) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return loader(name, symbol)
        except _UNKNOWN:
            return []


def _named(name: str, symbols: list[str]) -> tuple[Table, Table]:
    # PySCF would parse a file of that name, or the text itself, and its parser can call eval.
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9+*(),_ -]{0,63}", name):
        raise InputError(
            f"{name[:80]!r} is not the name of a basis, nor a file. Pass one such as cc-pvdz."
        )
    if any(os.path.isfile(x) for x in (name, name.removeprefix("unc"))):
        raise InputError(
            f"A file named {name!r} in this folder would be read in place of the basis. Rename it."
        )
    if name.lower().startswith("gth"):
        raise InputError(
            f"Basis {name!r} needs a GTH pseudopotential. Build the molecule in PySCF and use "
            "from_pyscf."
        )
    basis = {s: _load(gto.basis.load, name, s.removeprefix("ghost-")) for s in symbols}
    missing = [symbol for symbol, shells in basis.items() if not shells]
    if missing and not any(_load(gto.basis.load, name, x) for x in ("H", "C", "Fe", "I")):
        raise InputError(
            f"Unknown basis {name!r}. Pass one of PySCF's names, such as cc-pvdz, def2-svp or "
            "6-31g."
        )
    if missing:
        raise InputError(
            f"Basis {name!r} has no functions for {', '.join(missing)}. Choose another; def2-svp "
            "covers H to Rn."
        )
    # These families keep their potentials under one name for all their sizes.
    family = re.search("def2|ccecp|bfd", name.lower().replace("-", ""))
    ecp_name = (
        {"def2": "def2-svp", "ccecp": "ccecp", "bfd": "bfd-pp"}[family[0]]
        if family
        else re.sub("(?i)^aug-?", "", name)
    )
    ecp = {s: _load(gto.basis.load_ecp, ecp_name, s) for s in symbols if not s.startswith("ghost")}
    ecp = {symbol: potential for symbol, potential in ecp.items() if potential}
    if ecp:
        warn(f"Using the effective core potential that belongs to {name} for {', '.join(ecp)}.")
    return basis, ecp


def _from_file(path: Path, symbols: list[str]) -> tuple[Table, Table]:
    shells, potentials = read_basis_file(path)
    missing = [s for s in symbols if s.removeprefix("ghost-") not in shells]
    if missing:
        raise InputError(
            f"{path} has no functions for {', '.join(missing)}. Add them, or choose by element, "
            f"as in --basis {missing[0]}:def2-svp,default:{path}."
        )
    basis = {s: shells[s.removeprefix("ghost-")] for s in symbols}
    return basis, {s: potentials[s] for s in symbols if s in potentials}


def _by_element(choice: str, symbols: list[str]) -> dict[str, list[str]]:
    """The symbols that take each name or file. Names such as 6-31g(d,p) hold commas too."""
    parts = re.split(r"(?i)(?:^|[,;])\s*([a-z]{1,2}|default|\*)\s*:\s*", choice)
    if parts[0] or len(parts) == 1 or os.path.isfile(choice):
        return {choice: symbols}
    names: dict[str | None, str] = {}
    for label, name in zip(parts[1::2], parts[2::2], strict=True):
        key = "default" if label.lower() in ("default", "*") else element(label)
        if key is None or key in names:
            raise InputError(f"In --basis, {label!r} is no element, or stands twice. Correct it.")
        names[key] = name.strip()
    groups: dict[str, list[str]] = {}
    for symbol in symbols:
        plain = symbol.removeprefix("ghost-")
        if plain not in names and "default" not in names:
            raise InputError(f"--basis names none for {plain}. Add {plain}:NAME or default:NAME.")
        groups.setdefault(names.get(plain) or names.get("default", ""), []).append(symbol)
    return groups


def basis_and_ecp(choice: str, symbols: list[str]) -> tuple[Table, Table]:
    """PySCF's tables for a name, a file, or a list such as "Li:sto-3g,H:my.nw"."""
    basis: Table = {}
    ecp: Table = {}
    for name, group in _by_element(choice, symbols).items():
        is_file = os.path.isfile(name)
        if is_file and re.sub("[-_ ]", "", name.lower()) in gto.basis.ALIAS:
            raise InputError(
                f"{name!r} is both the name of a basis and a file here. Write ./{name} for the "
                "file, or rename it."
            )
        shells, potentials = _from_file(Path(name), group) if is_file else _named(name, group)
        basis, ecp = basis | shells, ecp | potentials
    return basis, ecp
