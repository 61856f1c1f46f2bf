"""The second-order correction to the energy of a state.

With r = (H - E) Psi, F the Fock operator of the state's own spin-averaged density, and F0 its value
in its lowest determinant,

    E2 = -<r| inv(F - F0) |r> = -integral of g(t) dt,      g(t) = <r| exp(-t (F - F0)) |r>.

That determinant itself is left out of r. exp(-t F) maps determinants to determinants, so g(t) is
the variance with the kets' orbitals scaled. For a Hartree-Fock determinant, E2 is that of MP2.
"""

import math

import torch
from torch import Tensor

from nosd_torch.ansatz.slater_sum import SlaterSum, unit_form
from nosd_torch.hamiltonian.hamiltonian import Hamiltonian
from nosd_torch.kernels.linalg import generalise
from nosd_torch.observables.densities import rdm1
from nosd_torch.observables.energy import energy
from nosd_torch.observables.evaluator import evaluator
from nosd_torch.observables.laplace import laplace_rule
from nosd_torch.observables.operators import norm_square
from nosd_torch.observables.residual import Maps, residual_squares

LEAST_GAP = 0.1
"""Below this many hartree, the denominators level off instead of diverging."""

_LARGEST_EXPONENT = 20.0  # a level further from the Fermi level than this / t no longer counts
_MANY = 100  # excitations, from which the spectrum is dense and the quadrature's errors average out
_TOLERANCE = {False: 0.003, True: 0.03}


class LaplaceSecondOrder:
    """The integrand g(t) of one state."""

    def __init__(self, psi: SlaterSum, ham: Hamiltonian) -> None:
        self.psi, self.prepared, self.energy = psi, evaluator(psi, ham), float(energy(psi, ham))
        prepared, size, total = self.prepared, psi.n_orbitals, sum(psi.n_electrons)
        self.counts = (
            psi.n_electrons if len(psi.orbitals) == 2 else (total // 2, total - total // 2)
        )
        density = prepared.basis.T @ rdm1(psi).real @ prepared.basis / 2
        generalised = len(psi.orbitals) == 1
        focks = prepared.integrals.fock(
            (torch.block_diag(density, density),) if generalised else (density,) * 2
        )
        up, down = (focks[0][:size, :size], focks[0][size:, size:]) if generalised else focks
        self.levels, self.orbitals = torch.linalg.eigh((up + down) / 2)
        self.norm, self.occupations = norm_square(psi), 2 * torch.linalg.eigvalsh(density)

    def limits(self) -> tuple[float, float]:
        """The least value of F - F0 beyond zero, and about the largest that r reaches."""
        levels = self.levels.tolist()
        gaps = [levels[n] - levels[n - 1] for n in self.counts if 0 < n < len(levels)]
        return max(LEAST_GAP, min(gaps, default=0)), 2 * (levels[-1] - levels[0]) + LEAST_GAP

    def _lowest_weight(self) -> float:
        """|<lowest determinant|r>|^2."""
        prepared, (coeffs, dets) = self.prepared, self.prepared.read(self.psi)
        bra = tuple(self.orbitals[None, :, :n].to(coeffs.dtype) for n in self.counts)
        elements = prepared.elements(generalise(bra) if len(dets) == 1 else bra, dets)[:, 0]
        h, s = elements @ prepared.projector.image_coeffs(coeffs)
        return float((h - (self.energy - prepared.shift) * s).abs()) ** 2 / self.norm

    def __call__(self, times: Tensor, *, single: bool = False) -> Tensor:
        """g at each of these times."""
        fermi = self.levels[max(0, min(self.counts) - 1) : max(self.counts) + 1].mean()
        exponents = torch.outer(times.to(fermi), fermi - self.levels)
        exponents = exponents.clamp(-_LARGEST_EXPONENT, _LARGEST_EXPONENT)
        filled = torch.cat([exponents[:, :n] for n in self.counts], dim=1).sum(1)
        maps = Maps(self.orbitals, exponents, -filled)
        return (
            residual_squares(self.psi, self.prepared, self.energy, maps, single=single)
            - self._lowest_weight()
        )

    def correction(self) -> float:
        """E2, in single precision where the system is large and the noise allows."""
        psi = self.psi
        large = sum(n * (psi.n_orbitals - n) for n in self.counts) >= _MANY
        times, weights = map(torch.from_numpy, laplace_rule(*self.limits(), _TOLERANCE[large]))
        noise = 1e-6 * float(unit_form(psi)[0].abs().square().sum()) / self.norm / psi.n_images
        value = float(self(times, single=large).cpu() @ weights)
        if large and not 100 * noise < value < math.inf:
            value = float(self(times).cpu() @ weights)
        return -max(0.0, value)


@torch.no_grad()
def second_order(psi: SlaterSum, ham: Hamiltonian) -> float:
    """The second-order correction to the state's energy: negative, in hartree, good to 1 %.

    Near equilibrium it is 75 to 90 % of the distance to the exact energy. The sum of the two is not
    variational.
    """
    return LaplaceSecondOrder(psi, ham).correction()
