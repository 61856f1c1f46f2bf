"""Metropolis sampling of |Psi|^2 by many independent walkers."""

from collections.abc import Iterator

import torch
from torch import Tensor, nn

from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.errors import InputError
from nosd_torch.hamiltonian.hamiltonian import Hamiltonian, molecule_of
from nosd_torch.kernels.linalg import seeded
from nosd_torch.vmc.local import local_energy
from nosd_torch.vmc.real_space.energy import walker_energies
from nosd_torch.vmc.real_space.moves import Moves
from nosd_torch.vmc.real_space.nuclei import nuclei
from nosd_torch.vmc.real_space.walkers import Walkers
from nosd_torch.vmc.real_space.wavefunction import RealSpace


class Sampler:
    """Walkers for one wavefunction; `configurations` holds them and `acceptance` their last rate.

    In occupation space a move sends one or two electrons to empty orbitals of their own spin, so
    the particle numbers are kept; double moves join the strings that symmetry leaves. Generalised
    determinants keep the total only. In real space one electron drifts and diffuses at a time.

    Args:
        wavefunction: a module from configurations to log psi.
        ham: its Hamiltonian.
        walkers: their number.
        real_space: by default, whether the module holds a `RealSpace`.
        burn_in: sweeps made at once, to forget the start.
        seed: for the moves.
    """

    def __init__(
        self,
        wavefunction: nn.Module,
        ham: Hamiltonian,
        walkers: int = 512,
        *,
        real_space: bool | None = None,
        burn_in: int = 50,
        seed: int = 0,
    ) -> None:
        if walkers < 2:
            raise InputError(f"An error bar needs at least two walkers, not {walkers}.")
        self.wavefunction, self.ham, self._rng = wavefunction, ham, seeded(seed)
        modules = list(wavefunction.modules())
        self.real_space = (
            any(isinstance(x, RealSpace) for x in modules) if real_space is None else real_space
        )
        self._blocks = min(
            (len(x.orbitals) for x in modules if isinstance(x, SlaterSum)), default=2
        )
        self._device = next((p.device for p in wavefunction.parameters()), torch.device("cpu"))
        self.configurations = (
            self._positions(walkers) if self.real_space else self._strings(walkers)
        )
        self.acceptance = float("nan")
        self.sample(burn_in)

    def _random(self, *shape: int, normal: bool = False) -> Tensor:
        draw = torch.randn if normal else torch.rand
        return draw(shape, dtype=torch.float64, device="cpu", generator=self._rng).to(self._device)

    def _positions(self, walkers: int) -> Tensor:
        charges, centres = (x.to(self._device) for x in nuclei(self.ham)[:2])
        homes = centres.repeat_interleave(charges.long(), dim=0)
        n_core = molecule_of(self.ham, "Sampling").core_coeff.shape[1]
        places = torch.cat(
            [
                2 * torch.arange(n + n_core, device=self._device) + s
                for s, n in enumerate(self.ham.n_electrons)
            ]
        )
        return homes[places % len(homes)] + 0.6 * self._random(walkers, len(places), 3, normal=True)

    def _strings(self, walkers: int) -> Tensor:
        """Strings drawn from the reference determinant, by choosing one orbital after another."""
        blocks = []
        for orbitals in self.ham.reference.occupied:
            rows = orbitals.to(self._device).expand(walkers, -1, -1)
            block = rows.new_zeros(rows.shape[:2])
            for _ in range(rows.shape[2]):
                chosen = (
                    rows.square().sum(2) * (1 - block) / -self._random(*block.shape).log()
                ).argmax(1, keepdim=True)
                block.scatter_(1, chosen, 1.0)
                row = torch.nn.functional.normalize(
                    rows.take_along_dim(chosen[:, :, None], dim=1), dim=2
                )
                rows = rows - rows @ row.mT @ row
            blocks.append(block)
        return torch.cat(blocks, dim=1)

    def _hop(self, strings: Tensor) -> Tensor:
        hole = (self._random(*strings.shape) * strings).argmax(1, keepdim=True)
        length = strings.shape[1] // self._blocks
        allowed = (1 - strings) * (
            torch.arange(strings.shape[1], device=self._device) // length == hole // length
        )
        particle = torch.where(
            allowed.any(1, keepdim=True),
            (self._random(*strings.shape) * allowed).argmax(1, keepdim=True),
            hole,
        )
        return strings.scatter(1, hole, 0.0).scatter(1, particle, 1.0)

    def _hop_all(self, sweeps: int) -> None:
        log, moves = self.wavefunction(self.configurations).real, sweeps * sum(self.ham.n_electrons)
        accepted = log.new_zeros(())
        for _ in range(moves):
            once = self._hop(self.configurations)
            proposal = torch.where(self._random(len(once), 1) < 0.3, once, self._hop(once))
            new = self.wavefunction(proposal).real
            # A walker on a zero of the wavefunction takes any move.
            take = (self._random(len(log)).log() < 2 * (new - log)) | log.isneginf()
            self.configurations = torch.where(take[:, None], proposal, self.configurations)
            log = torch.where(take, new, log)
            accepted += take.sum()
        self.acceptance = float(accepted) / max(1, moves * len(log))

    def _drift_all(self, walkers: Walkers, sweeps: int) -> None:
        moves = Moves(nuclei(self.ham), walkers.positions)
        shares = [moves.sweep(walkers, self._rng) for _ in range(sweeps)]
        self.configurations = walkers.positions.clone()
        self.acceptance = float(sum(shares)) / max(1, sweeps)

    @torch.no_grad()
    def sample(self, sweeps: int = 1) -> Tensor:
        """Make that many moves for each electron of each walker, and return the walkers."""
        if self.real_space:
            self._drift_all(Walkers(self.wavefunction, self.configurations), sweeps)
        else:
            self._hop_all(sweeps)
        return self.configurations

    @torch.no_grad()
    def energies(self, sweeps: int = 1) -> Iterator[Tensor]:
        """Local energies (walkers,) without end, `sweeps` apart. The parameters must stay fixed."""
        if self.real_space:
            walkers = Walkers(self.wavefunction, self.configurations)
            while True:
                self._drift_all(walkers, sweeps)
                yield walker_energies(walkers, self.ham, self._rng, thin=True)
        while True:  # equal strings are evaluated once
            distinct, index = self.sample(sweeps).unique(dim=0, return_inverse=True)
            yield local_energy(self.wavefunction, self.ham, distinct)[index]
