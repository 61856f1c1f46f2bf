"""The mean field of a geometry, which is run only once the other options are known to fit."""

import os
from pathlib import Path
from typing import Any

from pyscf import df, lib

from nosd_torch.limits import require_memory_for, require_room_for_fit
from nosd_torch.system.hamiltonian.from_pyscf import n_correlated_core
from nosd_torch.system.meanfield.fitting import auxiliary_basis
from nosd_torch.system.meanfield.scf import build_molecule, run_mean_field
from nosd_torch.system.orbitals.request import Active, Counts, molden_file, read_request
from nosd_torch.system.readers.basis import names_in
from nosd_torch.system.readers.geometry import Geometry

MAX_EXACT_FUNCTIONS = 200
"""An active space in a larger basis is density-fitted. The exact integrals take 1.6 GB here."""


def named_files(
    basis: str | os.PathLike[str] | None = None,
    ecp: str | os.PathLike[str] | None = None,
    active: Active | None = None,
) -> tuple[Path, ...]:
    """The existing files that these arguments of `Hamiltonian.from_xyz` name."""
    names = [name for x in (basis, ecp) if x for name in names_in(os.fspath(x)).values()]
    return tuple(dict.fromkeys(Path(x) for x in [*names, molden_file(active)] if os.path.isfile(x)))


def checked_mean_field(
    geometry: Geometry,
    basis: str | os.PathLike[str],
    ecp: str | os.PathLike[str] | None,
    *,
    active: Active | None,
    frozen: int | str,
    x2c: bool,
    guess: Any = None,
) -> Any:
    """Run RHF or ROHF. The arguments are those of `Hamiltonian.from_xyz`.

    `guess` holds the density matrices of the two spins at a nearby geometry.
    """
    basis = os.fspath(basis)
    mol = build_molecule(geometry, basis, None if ecp is None else os.fspath(ecp), x2c=x2c)
    if active is None:
        require_memory_for(mol.nao)
        return run_mean_field(mol, geometry.point_charges, x2c=x2c, guess=guess)
    fitting = auxiliary_basis(mol, basis) if mol.nao > MAX_EXACT_FUNCTIONS else None
    if fitting is not None:
        require_room_for_fit(mol.nao, df.make_auxmol(mol, fitting).nao, lib.param.TMPDIR)
    request = read_request(active, mol)
    n_active = request.electrons if isinstance(request, Counts) else abs(mol.spin)
    n_correlated_core(mol, (mol.nelectron - n_active) // 2, frozen)
    # An active space is made from the mean field's orbitals, so its state matters here. A guess
    # is that of a state to be followed.
    return run_mean_field(
        mol,
        geometry.point_charges,
        x2c=x2c,
        fitting=fitting,
        guess=guess,
        tries_metal_spin=guess is None,
    )
