"""Trial wavefunctions for PyQMC and ipie, exported in memory."""

from typing import Any

import numpy as np
from pyscf import scf

from nosd_torch.ansatz.all_electrons import orbitals_with_core, plain_sum, require_unrestricted
from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.errors import InputError, require_package, warn
from nosd_torch.interop.afqmc import checked_form, require_ipie
from nosd_torch.solver.strategy.compact import compact
from nosd_torch.system.hamiltonian.hamiltonian import Hamiltonian, molecule_of
from nosd_torch.system.hamiltonian.molecule import Molecule
from nosd_torch.vmc.real_space.nuclei import coulomb_difference, has_further_term

_SAME_ENERGY = 1e-6  # hartree
_ROUNDING = 1e-14  # an imaginary part below this does not make a wavefunction complex


def _check_bare_molecule(ham: Hamiltonian, molecule: Molecule, mol: Any) -> None:
    """PyQMC builds its Hamiltonian from `mol` alone, so make sure that it is the one solved."""
    if has_further_term(ham, molecule, mol):
        raise InputError(
            "PyQMC knows only the nuclei and their core potentials, but this Hamiltonian has a "
            "further term, such as point charges, a field, X2C or range separation. Solve without "
            "it, or export to ipie or QMCPACK, which get the Hamiltonian that was solved."
        )
    difference = coulomb_difference(ham, molecule, mol)
    if not abs(difference) < _SAME_ENERGY:
        warn(
            "PyQMC uses the exact Coulomb interaction, in which the mean-field energy differs by "
            f"{difference:+.6f} Ha from that of this Hamiltonian. Density fitting, or integrals "
            "or a constant of your own, would explain that."
        )


def to_pyqmc(
    psi: SlaterSum, ham: Hamiltonian, *, max_dets: int | None = None, max_loss: float | None = None
) -> tuple[Any, Any]:
    """Export a state to PyQMC, for variational and diffusion Monte Carlo (VMC and DMC).

    Unless the state's orbitals are real, the wavefunction is complex, and DMC then fixes its phase
    in place of its nodes. A Hamiltonian with point charges, a field, X2C or range separation is
    refused, because PyQMC would leave that term out.

    Args:
        psi: A state of unrestricted determinants.
        ham: The Hamiltonian that the state belongs to. It must come from a molecule.
        max_dets: The largest number of determinants to export, as for `compact`.
        max_loss: The energy in hartree that a shorter sum may lose, as for `compact`.

    Returns:
        The PySCF molecule and PyQMC's `Slater` wavefunction, whose attribute `energy` is its
            variational energy.

    Examples:
        >>> mol, wavefunction = nosd.to_pyqmc(psi, ham)
        >>> mol.nelec, round(wavefunction.energy, 2)
        ((1, 1), -1.15)
    """
    require_package("pyqmc", "This export")
    from pyqmc.wf import slater

    molecule = molecule_of(ham, "PyQMC")
    require_unrestricted(psi, "PyQMC")
    mol = molecule.build()
    _check_bare_molecule(ham, molecule, mol)
    found = compact(psi, ham, max_dets=max_dets, max_loss=max_loss)
    arrays = [x.numpy() for x in plain_sum(found.state, molecule)]
    if all(np.abs(x.imag).max(initial=0) <= _ROUNDING for x in arrays):
        arrays = [x.real for x in arrays]
    coeffs, *blocks = arrays

    # PyQMC picks each determinant's orbitals from one list, so all of them stand side by side.
    basis = orbitals_with_core(molecule).numpy()
    mf = scf.uhf.UHF(mol)
    mf.mo_coeff = [np.hstack(list(basis @ block)) for block in blocks]
    mf.to_uhf = lambda: mf
    counts = [block.shape[2] for block in blocks]
    terms = [(c, [list(range(k * n, (k + 1) * n)) for n in counts]) for k, c in enumerate(coeffs)]
    wavefunction = slater.Slater(mol, mf, determinants=terms)
    wavefunction.energy = found.energy
    return mol, wavefunction


def to_ipie(
    psi: SlaterSum,
    ham: Hamiltonian,
    *,
    active_only: bool = False,
    full_basis: bool = False,
    max_dets: int | None = None,
    max_loss: float | None = None,
) -> tuple[Any, Any]:
    """Export a state and its Hamiltonian to ipie, for auxiliary-field Monte Carlo (AFQMC).

    The trial wavefunction works on all walkers and determinants at once, on the state's device.
    The call also mends the population control that ipie 0.7.1 has without MPI, for this process.

    Args:
        psi: A state of unrestricted determinants.
        ham: The Hamiltonian that the state belongs to. Its interaction must be repulsive and the
            same for both spins.
        active_only: Whether to leave a core out of the trial and the Hamiltonian.
        full_basis: Whether the active space of a CASCI or CASSCF object gets its external orbitals
            too, with only the `frozen` ones left out. One that `active` chose does by default.
        max_dets: The largest number of determinants to export, as for `compact`.
        max_loss: The energy in hartree that a shorter sum may lose, as for `compact`.

    Returns:
        ipie's Hamiltonian and a `NOCI` trial, ready for `AFQMC.build`. The trial's `num_elec` are
            its numbers of up and down electrons, and its `energy` is its variational energy.

    Examples:
        >>> hamiltonian, trial = nosd.to_ipie(psi, ham)
        >>> trial.num_elec, round(trial.energy, 2)
        ((1, 1), -1.15)
    """
    require_ipie("This export")
    from ipie.hamiltonians import generic

    from nosd_torch.interop.ipie_trial import BatchedNOCI

    require_unrestricted(psi, "ipie")
    found = compact(psi, ham, max_dets=max_dets, max_loss=max_loss)
    form = checked_form(found.state, ham, active_only, full_basis)
    trial = BatchedNOCI(found.state, form)
    trial.energy = found.energy
    return generic.Generic(np.array([form.one_body] * 2), form.vectors, form.core), trial
