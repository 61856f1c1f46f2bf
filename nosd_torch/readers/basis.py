"""Basis sets and their core potentials."""

import os
import re
import warnings
from typing import Any

from pyscf import gto
from pyscf.lib.exceptions import BasisNotFoundError

from nosd_torch.errors import InputError, warn

_UNKNOWN = (BasisNotFoundError, KeyError, OSError, RuntimeError, ValueError, IndexError)


def _load(loader: Any, name: str, element: str) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return loader(name, element)
        except _UNKNOWN:
            return []


def basis_and_ecp(name: str, symbols: list[str]) -> tuple[dict[str, Any], dict[str, Any]]:
    # PySCF would parse a file of that name, or the text itself, and its parser can call eval.
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9+*(),_ -]{0,63}", name):
        raise InputError(
            f"{name[:80]!r} is not the name of a basis. Pass one such as cc-pvdz or 6-31g*."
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
