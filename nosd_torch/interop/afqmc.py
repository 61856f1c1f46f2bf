"""The Hamiltonian that an AFQMC program gets together with a trial wavefunction."""

import torch

from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.errors import InputError, option
from nosd_torch.hamiltonian.hamiltonian import Hamiltonian
from nosd_torch.hamiltonian.unfrozen import Cholesky, cholesky_form
from nosd_torch.observables.energy import energy

_AGREEMENT = 1e-6  # hartree


@torch.no_grad()
def checked_form(psi: SlaterSum, ham: Hamiltonian, active_only: bool) -> Cholesky:
    """The Hamiltonian in Cholesky form, after a check that the trial has the same energy in it.

    Args:
        psi: The trial wavefunction.
        ham: The Hamiltonian that was solved.
        active_only: Whether to leave a frozen core out. Otherwise its orbitals come first.

    Returns:
        The constant, the one-body matrix and the Cholesky vectors.
    """
    form = cholesky_form(ham, active_only=active_only)
    difference = float(energy(psi, form.active(ham)) - energy(psi, ham))
    if not abs(difference) < _AGREEMENT:
        raise InputError(
            f"With the frozen core put back, the trial's energy changes by {difference:+.6f} Ha, "
            "as the interaction that was solved is not the molecule's own. Export the active "
            f"space alone, with {option('active_only', True)}."
        )
    return form
