"""From a geometry and the name of a basis to a PySCF mean field."""

import os
import re
import warnings
from contextlib import suppress
from typing import Any

from pyscf import gto, scf
from pyscf.data import elements
from pyscf.lib.exceptions import BasisNotFoundError, PointGroupSymmetryError

from nosd_torch.errors import InputError, warn
from nosd_torch.hamiltonian.electrons import split_electrons
from nosd_torch.hamiltonian.point_group import abelian_group
from nosd_torch.hamiltonian.storage import require_memory_for
from nosd_torch.hamiltonian.xyz import Geometry

_UNKNOWN = (BasisNotFoundError, KeyError, OSError, RuntimeError, ValueError, IndexError)


def _load(loader: Any, name: str, element: str) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return loader(name, element)
        except _UNKNOWN:
            return []


def _basis_and_ecp(name: str, symbols: list[str]) -> tuple[dict[str, Any], dict[str, Any]]:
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


def mean_field(geometry: Geometry, basis_name: str) -> Any:
    """Symmetry-adapted RHF or ROHF, with a second-order solver where the plain one stalls."""
    symbols = [symbol for symbol, _ in geometry.atoms]
    basis, ecp = _basis_and_ecp(basis_name, list(dict.fromkeys(symbols)))
    total = (
        sum(elements.charge(s) - (ecp[s][0] if s in ecp else 0) for s in symbols) - geometry.charge
    )
    up, down = split_electrons(total, geometry.spin)
    mol = gto.M(
        atom=geometry.atoms,
        unit="bohr",
        basis=basis,
        ecp=ecp,
        charge=geometry.charge,
        spin=up - down,
        verbose=0,
    )
    split_electrons(total, up - down, mol.nao)
    require_memory_for(mol.nao)
    group = abelian_group(mol, 1e-8)[1]
    if group != "C1":
        with suppress(PointGroupSymmetryError):  # PySCF's two tests of symmetry can disagree
            mol = mol.copy().build(symmetry=True, symmetry_subgroup=group)
    mf = (scf.RHF if up == down else scf.ROHF)(mol).set(conv_tol=1e-11, chkfile=None)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # PySCF's remarks on ill-conditioned overlaps
        mf.kernel()
        if not mf.converged and max(up, down) < mol.nao:
            mf = mf.newton().run(mf.mo_coeff, mf.mo_occ)
    return mf
