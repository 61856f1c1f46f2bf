"""Files for other programs. docs/formats.md describes them."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from nosd_torch.ansatz.all_electrons import (
    orbitals_with_core,
    plain_sum,
    require_unrestricted,
    with_core,
)
from nosd_torch.ansatz.slater_sum import SlaterSum, unit_form
from nosd_torch.errors import InputError, warn
from nosd_torch.files import replacing
from nosd_torch.hamiltonian.hamiltonian import Hamiltonian, molecule_of
from nosd_torch.hamiltonian.unfrozen import NoCholeskyForm
from nosd_torch.interop.afqmc import checked_form
from nosd_torch.interop.qmcpack import input_text, write_hamiltonian, write_trial
from nosd_torch.observables.densities import natural_orbitals
from nosd_torch.observables.evaluator import check_fit
from nosd_torch.strategy.compact import Compact, compact


def _npz(psi: SlaterSum, ham: Hamiltonian, path: Path, value: float, both: bool) -> None:
    """With `both`, unrestricted determinants are written as generalised ones too."""
    molecule = ham.molecule
    n_frozen = molecule.core_coeff.shape[1] if molecule else 0
    arrays = {"mo_coeff": orbitals_with_core(molecule)} if molecule else {}
    if len(psi.orbitals) == 2:
        plain = plain_sum(psi, molecule)
        arrays |= plain._asdict()
    if len(psi.orbitals) == 1:
        arrays["coeffs"], dets = unit_form(psi.expand().cpu())
        arrays["orbitals"] = with_core(dets, n_frozen)[0]
    elif both:
        arrays["orbitals"] = plain.generalised()
    named: dict[str, Any] = {name: x.numpy() for name, x in arrays.items()}
    with replacing(path) as temporary, open(temporary, "wb") as file:
        np.savez(file, n_frozen=n_frozen, energy=value, **named)


def _qmcpack(psi: SlaterSum, ham: Hamiltonian, path: Path, value: float, active_only: bool) -> None:
    import h5py

    trial, form = plain_sum(psi, None if active_only else ham.molecule), None
    try:
        form = checked_form(psi, ham, active_only)
    except NoCholeskyForm as error:
        warn(f"{path} holds the trial alone. {str(error).partition('. ')[0]}.")
    with replacing(path) as temporary, h5py.File(temporary, "w") as file:
        write_trial(file, trial)
        file["Wavefunction"].attrs["energy"] = value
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
    max_dets: int | None = None,
    max_loss: float | None = None,
) -> Compact | None:
    """Write the plain sum ("npz", "qmcpack") or natural orbitals ("molden"), with the core.

    QMCPACK's file also holds the Hamiltonian, and gets an input file beside it, whose name ends in
    a further ".xml". With `active_only` it leaves a frozen core out. A sum is what `compact` makes
    of the state with `max_dets` and `max_loss`, and is returned with its energy.
    """
    if to not in ("npz", "qmcpack", "molden"):
        raise InputError(f"Unknown format {to!r}: use npz, qmcpack, molden.")
    if active_only and to != "qmcpack":
        raise InputError("--active-only is for QMCPACK's file. Leave it out.")
    check_fit(psi, ham)
    if to == "molden":
        if (max_dets, max_loss) != (None, None):
            raise InputError("A Molden file holds no sum. Leave out --max-dets and --max-loss.")
        with replacing(Path(path)) as temporary:
            _molden(psi, ham, temporary)
        return None
    if to == "qmcpack":
        require_unrestricted(psi, "QMCPACK's NOMSD trial")
    found = compact(psi, ham, max_dets=max_dets, max_loss=max_loss)
    if to == "qmcpack":
        _qmcpack(found.state, ham, Path(path), found.energy, active_only)
    else:
        _npz(found.state, ham, Path(path), found.energy, psi.projector.rotates_spin)
    return found
