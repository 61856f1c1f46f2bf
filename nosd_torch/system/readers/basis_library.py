"""Named basis sets and core potentials: those of PySCF, and then those of the Basis Set Exchange.

PySCF's loaders read a file in preference to a name, and parse an unknown name as text. Both
parsers can evaluate what they read. Every call to them therefore goes through `_load`.
"""

import os
import re
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

from pyscf import gto
from pyscf.lib.exceptions import BasisNotFoundError

from nosd_torch.system.readers.basis_file import Potential, parse_basis

_LANTHANIDES = range(58, 72)
_NOT_FOUND = (BasisNotFoundError, KeyError, OSError, RuntimeError, ValueError, IndexError)
_POPLE = re.compile(r"(6311?|321|431)\+{0,2}g(\*{1,2}|s{1,2})?(\([a-z0-9,]+\))?")
_CP2K_BASIS = re.compile(r"[A-Za-z][A-Za-z0-9-]*-GTH(-[A-Za-z0-9]+)*")
_GTH_POTENTIAL = re.compile(r"(gth[a-z0-9]+?)(q\d+)?")

# Basis sets whose potential is stored under another name. Each pattern matches a whole key.
_POTENTIAL_OF_FAMILY = {
    r"ccecp(he|reg|28|36)(aug)?ccpv.z": r"ccecp-\1",
    r"ccecp(aug)?ccpv.z": "ccecp",
    r"(aug)?ccp(wc)?v.zpp": "cc-pvdz-pp",
    r"(ma)?def2.*": "def2-svp",
    r"bfdv.z": "bfd-pp",
    r"qavgvszps": "ecp-q-vszp",
}


def _key(name: str) -> str:
    """The spelling under which PySCF lists a name."""
    return re.sub("[-_ ]", "", name.lower())


@cache
def _exchange() -> dict[str, tuple[str, list[str]]]:
    """The Exchange's spelling of each key, and the atomic numbers that this basis covers."""
    import basis_set_exchange

    return {
        _key(x["display_name"]): (name, x["versions"][x["latest_version"]]["elements"])
        for name, x in basis_set_exchange.get_metadata().items()
    }


def _from_exchange(name: str, symbol: str) -> tuple[list[Any], Potential | None]:
    """The Exchange's shells and potential for an element, as far as it has them."""
    import basis_set_exchange

    spelling, covered = _exchange().get(_key(name), ("", []))
    if str(gto.charge(symbol)) not in covered:
        return [], None
    text = basis_set_exchange.get_basis(spelling, [symbol], fmt="nwchem")
    shells, potentials = parse_basis(text, name)
    return shells.get(symbol, []), potentials.get(symbol)


def is_gth_basis(name: str) -> bool:
    """Whether this names a basis for the pseudopotentials of Goedecker, Teter and Hutter."""
    return _key(name) in gto.basis.GTH_ALIAS or _CP2K_BASIS.fullmatch(name) is not None


def _is_gth_potential(name: str) -> bool:
    """Whether this names a GTH pseudopotential, which PySCF takes as `pseudo` and not as `ecp`."""
    match = _GTH_POTENTIAL.fullmatch(_key(name))
    return match is not None and match[1] in gto.basis.PP_ALIAS


def is_fitting_basis(name: str) -> bool:
    """Whether this names an auxiliary basis, which is made for densities and not for orbitals."""
    return re.search(r"(fit|ri)$|^(weigend|demon|ahlrichs|sapgrasp)", _key(name)) is not None


def _in_pyscf(name: str) -> bool:
    return (
        _key(name) in gto.basis.ALIAS
        or _key(name) in getattr(gto.basis, "USER_BASIS_ALIAS", {})
        or _POPLE.fullmatch(_key(name)) is not None
        or is_gth_basis(name)
        or _is_gth_potential(name)
    )


def is_known(name: str) -> bool:
    """Whether either library has this name."""
    return _in_pyscf(name) or _key(name) in _exchange()


def _load(loader: Callable[[str, str], Any], name: str, symbol: str) -> list[Any]:
    """An entry of PySCF's library, or an empty list. No file in the working folder is ever read."""
    if not _in_pyscf(name):
        return []
    # PySCF ignores underscores in a name. The file system does not, and nor does the Exchange,
    # from which PySCF would take an element's shells without their potential.
    name += "" if is_gth_basis(name) or _is_gth_potential(name) else "_"
    while os.path.lexists(name):
        name += "_"
    # PySCF's warning is advice to install basis_set_exchange.
    with warnings.catch_warnings(action="ignore"), suppress(*_NOT_FOUND):
        return list(loader(name, symbol))
    return []


def _family(name: str) -> str:
    """The name under which the potentials that belong to a basis are stored, if it has any."""
    for pattern, potential in _POTENTIAL_OF_FAMILY.items():
        if match := re.fullmatch(pattern, _key(name)):
            return match.expand(potential)
    return name


def _pyscf_potential(name: str, symbol: str) -> Potential | None:
    if _is_gth_potential(name):
        data = _load(gto.basis.load_pseudo, name, symbol)  # data[0] has the valence electrons
        return Potential(name, data, gto.charge(symbol) - sum(data[0]), True) if data else None
    # `load_ecp` fails on a basis that PySCF joins from several files, whose entry is a tuple.
    is_one_file = isinstance(gto.basis.ALIAS.get(_key(name)), str)
    data = _load(gto.basis.load_ecp, name, symbol) if is_one_file else []
    return Potential(name, data, data[0]) if data else None


def load_potential(name: str, symbol: str) -> Potential | None:
    """An element's ECP or GTH pseudopotential of this name, or that of the basis of this name."""
    return _pyscf_potential(_family(name), symbol) or _from_exchange(name, symbol)[1]


def load_basis(name: str, symbol: str) -> tuple[list[Any], Potential | None]:
    """An element's shells, if any, with their potential: PySCF's, or else the Exchange's."""
    family = _family(name)
    potential = _pyscf_potential(family, symbol)
    if not potential and family != name and gto.charge(symbol) in _LANTHANIDES:
        potential = _from_exchange(family, symbol)[1]  # PySCF lacks def2's potentials for these
    if not _is_gth_potential(name) and (shells := _load(gto.basis.load, name, symbol)):
        return shells, potential
    shells, own = _from_exchange(name, symbol)
    return shells, own or potential
