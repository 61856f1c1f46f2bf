"""Files for other programs. docs/formats.md describes them."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from nosd_torch.ansatz.all_electrons import orbitals_with_core, plain_sum
from nosd_torch.ansatz.slater_sum import SlaterSum, unit_form
from nosd_torch.errors import InputError, warn
from nosd_torch.files import replacing
from nosd_torch.hamiltonian.hamiltonian import Hamiltonian, molecule_of
from nosd_torch.hamiltonian.unfrozen import NoCholeskyForm
from nosd_torch.interop.afqmc import checked_form, input_text, write_hamiltonian, write_trial
from nosd_torch.observables.densities import natural_orbitals
from nosd_torch.observables.evaluator import check_fit


def _npz(psi: SlaterSum, ham: Hamiltonian, path: Path) -> None:
    molecule = ham.molecule
    arrays: dict[str, Any] = {"n_frozen": molecule.core_coeff.shape[1] if molecule else 0}
    if molecule:
        arrays["mo_coeff"] = orbitals_with_core(molecule).numpy()
    if len(psi.orbitals) == 2 and not psi.projector.rotates_spin:
        arrays |= {
            name: x.numpy() for name, x in plain_sum(psi, molecule, "This export")._asdict().items()
        }
    else:
        coeffs, (dets,) = unit_form(psi.expand().cpu())
        core, size = arrays["n_frozen"], psi.n_orbitals
        orbitals = np.zeros((len(dets), 2, core + size, 2 * core + dets.shape[2]), complex)
        orbitals[:, :, :core, : 2 * core] = np.eye(2 * core).reshape(2, core, 2 * core)
        orbitals[:, :, core:, 2 * core :] = dets.unflatten(1, (2, size)).numpy()
        arrays |= {
            "coeffs": coeffs.numpy(),
            "orbitals": orbitals.reshape(len(dets), 2 * (core + size), -1),
        }
    with open(path, "wb") as file:
        np.savez(file, **arrays)


def _qmcpack(psi: SlaterSum, ham: Hamiltonian, path: Path, active_only: bool) -> None:
    import h5py

    trial, form = (
        plain_sum(psi, None if active_only else ham.molecule, "QMCPACK's NOMSD trial"),
        None,
    )
    try:
        form = checked_form(psi, ham, active_only)
    except NoCholeskyForm as error:
        warn(f"{path} holds the trial alone. {str(error).partition('. ')[0]}.")
    with replacing(path) as temporary, h5py.File(temporary, "w") as file:
        write_trial(file, trial)
        if form is not None:
            write_hamiltonian(file, form, trial)
    if form is not None and not (beside := path.with_name(f"{path.name}.xml")).exists():
        with replacing(beside) as temporary:
            temporary.write_text(input_text(path, trial))
    elif form is not None and beside.read_text() != input_text(path, trial):
        warn(f"{beside} differs, and is left as it is. Check its sizes, or remove it.")


def _molden(psi: SlaterSum, ham: Hamiltonian, path: Path) -> None:
    from pyscf.tools import molden

    molecule = molecule_of(ham, "A Molden file")
    mol, (occupations, orbitals) = (
        molecule.build(),
        (x.cpu().numpy() for x in natural_orbitals(psi)),
    )
    if any(mol.bas_angular(i) > 4 for i in range(mol.nbas)):
        raise InputError(
            "The Molden format ends at g functions, and this basis has higher ones. Use "
            "nosd.natural_orbitals."
        )
    occupations = np.concatenate([np.full(molecule.core_coeff.shape[1], 2.0), occupations])
    molden.from_mo(
        mol,
        str(path),
        np.hstack([molecule.core_coeff, molecule.mo_coeff @ orbitals]),
        occ=occupations,
        ene=-occupations,
    )


def export(
    psi: SlaterSum,
    ham: Hamiltonian,
    path: str | os.PathLike[str],
    *,
    to: str = "npz",
    active_only: bool = False,
) -> None:
    """Write the plain sum ("npz", "qmcpack") or natural orbitals ("molden"), with the core.

    QMCPACK's file also holds the Hamiltonian, and gets an input file beside it, whose name ends in
    a further ".xml". With `active_only` it leaves a frozen core out.
    """
    if to not in ("npz", "qmcpack", "molden"):
        raise InputError(f"Unknown format {to!r}: use npz, qmcpack, molden.")
    if active_only and to != "qmcpack":
        raise InputError("--active-only is for QMCPACK's file. Leave it out.")
    check_fit(psi, ham)
    if to == "qmcpack":
        return _qmcpack(psi, ham, Path(path), active_only)
    with replacing(Path(path)) as temporary:
        (_npz if to == "npz" else _molden)(psi, ham, temporary)
