"""The Metropolis moves of walkers in occupation space."""

import torch
from torch import Tensor, nn

from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.observables.evaluator import fits
from nosd_torch.system.hamiltonian.hamiltonian import Hamiltonian
from nosd_torch.vmc.draws import uniform
from nosd_torch.vmc.occupation.mixture import Mixture, Redraws

_SINGLE_HOPS = 0.3  # the share of hops that move one electron; the others move two


def mixes_spins(wavefunction: nn.Module) -> bool:
    """Whether the module holds generalised determinants, which fix only the total of electrons."""
    return any(isinstance(x, SlaterSum) and len(x.orbitals) == 1 for x in wavefunction.modules())


class StringMoves:
    """Hops of one or two electrons to empty orbitals, and redraws of the whole string.

    Hops keep the number of electrons of each spin, or only their total if the determinants are
    generalised. Double hops are needed where symmetry forbids every single one. Redraws join the
    groups of strings that no hop connects, as on separated fragments. They draw from the
    determinants of the `SlaterSum` that the module holds, or else from the mean field.
    """

    def __init__(self, wavefunction: nn.Module, ham: Hamiltonian, device: torch.device) -> None:
        self.wavefunction = wavefunction
        self.n_electrons = ham.n_electrons
        self.reference = Mixture.of_determinant(ham.reference.occupied, device)
        sums = [x for x in wavefunction.modules() if isinstance(x, SlaterSum)]
        self.generalised = mixes_spins(wavefunction)
        self.psi = next((x for x in sums if fits(x, ham)), None)

    def _redraws(self) -> Redraws:
        """The redraw moves for the present orbitals, which training may have changed."""
        mixture = self.reference if self.psi is None else Mixture.of_state(self.psi)
        n_up = None if self.generalised else self.n_electrons[0]
        return Redraws(mixture, self.wavefunction, n_up)

    def start(self, count: int, rng: torch.Generator) -> Tensor:
        """Strings (count, 2m) distributed nearly as the wavefunction's square."""
        return self._redraws().start(self.reference, count, rng)

    def _hop(self, strings: Tensor, rng: torch.Generator) -> Tensor:
        """Send a random electron of each string (W, 2m) to a random empty orbital."""
        hole = (uniform(strings.shape, strings.device, rng) * strings).argmax(1, keepdim=True)
        empty = 1 - strings
        if not self.generalised:
            size = strings.shape[1] // 2
            spins = torch.arange(2 * size, device=strings.device) // size
            empty = empty.where(spins == hole // size, 0)
        particle = (uniform(strings.shape, strings.device, rng) * empty).argmax(1, keepdim=True)
        particle = particle.where(empty.any(1, keepdim=True), hole)
        return strings.scatter(1, hole, 0.0).scatter(1, particle, 1.0)

    def advance(self, strings: Tensor, sweeps: int, rng: torch.Generator) -> tuple[Tensor, float]:
        """Make sweeps of one redraw and one hop for each electron.

        Returns the new strings (W, 2m) and the share of hops that were taken.
        """
        redraws = self._redraws()
        log = self.wavefunction(strings).real
        accepted = log.new_zeros(())
        for _ in range(sweeps):
            strings, log = redraws.move(strings, log, rng)
            for _ in range(sum(self.n_electrons)):
                once = self._hop(strings, rng)
                is_single = uniform((len(once), 1), once.device, rng) < _SINGLE_HOPS
                proposal = once.where(is_single, self._hop(once, rng))
                new = self.wavefunction(proposal).real
                threshold = uniform(log.shape, log.device, rng).log()
                # A walker on a zero of the wavefunction takes any move.
                taken = (threshold < 2 * (new - log)) | log.isneginf()
                strings = proposal.where(taken[:, None], strings)
                log = new.where(taken, log)
                accepted += taken.sum()
        return strings, float(accepted) / max(1, sweeps * sum(self.n_electrons) * len(log))
