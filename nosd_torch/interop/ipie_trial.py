"""ipie's NOCI trial, batched over walkers and determinants in torch. Importing this needs ipie."""

from typing import Any

import numpy as np
import torch
from ipie.estimators.energy import local_energy
from ipie.hamiltonians.generic import GenericRealChol
from ipie.systems.generic import Generic
from ipie.trial_wavefunction.noci import NOCI
from ipie.utils.backend import arraylib, to_host
from ipie.utils.mpi import MPIHandler
from ipie.walkers.uhf_walkers import UHFWalkers
from torch import Tensor

from nosd_torch.ansatz.all_electrons import PlainSum
from nosd_torch.errors import InputError
from nosd_torch.observables.mixed import Mixed

LEAST_OVERLAP = 1e-6  # of the largest coefficient; one that symmetry forbids is rounding noise


def _tensor(array: Any) -> Tensor:
    return torch.from_numpy(np.asarray(to_host(array)))


def _orbitals(walkers: Any) -> tuple[Tensor, ...]:
    """Of restricted walkers, ipie propagates the up block alone."""
    return _tensor(walkers.phia), _tensor(walkers.phia if walkers.rhf else walkers.phib)


def _array(tensor: Tensor) -> Any:
    return arraylib.array(tensor.cpu().numpy())


class BatchedNOCI(NOCI):
    """It fills the walkers' `Ga` and `Gb`, from which ipie takes the force bias."""

    def __init__(self, trial: PlainSum, density: Any, device: torch.device) -> None:
        """`density` (2, m, m) is the trial's own."""
        self.G = density
        (coeffs, up, down), orbitals = trial, torch.cat(trial[1:], dim=2)
        super().__init__(
            (coeffs.numpy(), orbitals.numpy()), (up.shape[2], down.shape[2]), up.shape[1]
        )
        self.mixed, self._uses = Mixed(trial, device), lambda _: False
        self.half_rotated = True  # nothing here reads half-rotated vectors

    def build_one_rdm(self) -> Any:
        """ipie's own skips pairs of negative overlap, which spoils its mean-field shift."""
        return self.G

    def restricted_walkers(self, num_walkers: int) -> UHFWalkers:
        """Walkers of pure spin |M| for `AFQMC.build`, in the trial's leading natural orbitals.

        The propagator keeps their spin, so other spins in the trial need no time to die out.
        """
        up, down = self.num_elec
        natural = np.linalg.eigh(self.G.sum(0).real)[1][:, ::-1]
        start = np.hstack([natural[:, :up], natural[:, :down]])
        walkers = UHFWalkers(start, up, down, self.nbasis, num_walkers, MPIHandler())
        walkers.rhf = up == down
        walkers.build(self)
        if not abs(walkers.ovlp[0]) > LEAST_OVERLAP * abs(self.coeffs).max():
            raise InputError(
                "The trial has no overlap with the restricted determinant of its natural orbitals, "
                "as for an open-shell singlet. Leave out `walkers=`: ipie then starts from the "
                "trial's first determinant."
            )
        return walkers

    def calc_overlap(self, walkers: Any) -> Any:
        """<trial|walker> for each walker."""
        return _array(self.mixed.greens(_orbitals(walkers))[0])

    def calc_greens_function(self, walkers: Any) -> Any:
        """Store the Green's functions in the walkers, and return the overlaps."""
        overlaps, greens = self.mixed.greens(_orbitals(walkers))
        walkers.Ga, walkers.Gb = map(_array, greens)
        return _array(overlaps)

    def local_energies(self, hamiltonian: Any, walkers: Any) -> Any:
        """The total, one-body and two-body parts for each walker."""
        if not self._uses(hamiltonian):
            self.mixed.use(
                float(hamiltonian.ecore), _tensor(hamiltonian.H1), _tensor(hamiltonian.chol)
            )
            self._uses = lambda other: other is hamiltonian
        return _array(self.mixed.energies(_orbitals(walkers)))


def _local_energy(
    system: Generic, hamiltonian: GenericRealChol, walkers: UHFWalkers, trial: BatchedNOCI
) -> Any:
    return trial.local_energies(hamiltonian, walkers)


local_energy.dispatch(_local_energy)
