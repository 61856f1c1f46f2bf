"""The mean field of a geometry, which is run only once the other options are known to fit."""

import os
from pathlib import Path
from typing import Any

from pyscf import df, lib

from nosd_torch.driver.layouts import RUN
from nosd_torch.limits import require_memory_for, require_room_for_fit
from nosd_torch.system.hamiltonian.from_pyscf import n_correlated_core
from nosd_torch.system.hamiltonian.pyscf_audit import point_charges
from nosd_torch.system.hamiltonian.stored_space import request_for
from nosd_torch.system.meanfield.fitting import auxiliary_basis
from nosd_torch.system.meanfield.scf import build_molecule, run_mean_field
from nosd_torch.system.orbitals.descent import HartreeFock
from nosd_torch.system.orbitals.open_shells import as_mean_field, lowest_restricted, metal_functions
from nosd_torch.system.orbitals.request import Active, Counts, is_run, molden_file, names_orbitals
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
    if is_run(active) and isinstance(active, str | os.PathLike):
        names += [os.path.join(active, x) for x in (RUN.checkpoint, RUN.source)]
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
    request = request_for(active, mol)
    n_active = request.electrons if isinstance(request, Counts) else abs(mol.spin)
    n_correlated_core(mol, (mol.nelectron - n_active) // 2, frozen)
    is_rough = guess is None and bool(metal_functions(mol)) and not names_orbitals(request, mol)
    mf = run_mean_field(
        mol, geometry.point_charges, x2c=x2c, fitting=fitting, guess=guess, is_rough=is_rough
    )
    if is_rough:
        return mf.set(converged=True)
    if guess is not None or not mol.spin:  # a guess is that of a state to be followed
        return mf
    # A count names orbitals of this mean field, so its open shells must be the right ones.
    hf = HartreeFock(mf, point_charges(mf))
    lowest = lowest_restricted(hf)
    if lowest is not hf.start:
        solved = as_mean_field(hf, lowest)
        mf.set(mo_coeff=solved.mo_coeff, mo_energy=solved.mo_energy, mo_occ=solved.mo_occ)
        mf.set(e_tot=lowest.energy, converged=True)
    return mf
