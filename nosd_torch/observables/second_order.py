"""The second-order correction to the energy of a state, by a Laplace transform.

With r = (H - E) Psi, F the Fock operator of the state's own spin-averaged density, and F0 its value
in its lowest determinant,

    E2 = -<r| inv(F - F0) |r> = -integral of g(t) dt,      g(t) = <r| exp(-t (F - F0)) |r>.

That determinant itself is left out of r. exp(-t F) maps determinants to determinants, so g(t) is
the variance with the kets' orbitals scaled. For a Hartree-Fock determinant, E2 is that of MP2.
"""

import logging

import torch
from torch import Tensor

from nosd_torch.ansatz.slater_sum import SlaterSum, unit_form
from nosd_torch.errors import InputError
from nosd_torch.hamiltonian.hamiltonian import Hamiltonian
from nosd_torch.kernels.linalg import generalise
from nosd_torch.observables.densities import rdm1
from nosd_torch.observables.energy import cancellation, energy
from nosd_torch.observables.evaluator import evaluator
from nosd_torch.observables.laplace import laplace_rule
from nosd_torch.observables.operators import norm_square
from nosd_torch.observables.residual import LOST_DIGITS_ADVICE, ROUNDING, Maps, residual_squares

logger = logging.getLogger(__name__)

LEAST_GAP = 0.1
"""Below this many hartree, the denominators level off instead of diverging."""

_LARGEST_EXPONENT = 20.0
"""A level further from the Fermi level than this number over t no longer counts."""

_MANY_EXCITATIONS = 100
"""From this many single excitations, the spectrum is dense and the errors of the quadrature average
out. A coarser quadrature and single precision then suffice."""

_FINE_QUADRATURE = 0.003
_COARSE_QUADRATURE = 0.03

_SINGLE_NOISE = 1e-6
"""The error of the integral in single precision, in hartree, for each unit of cancellation."""

_NOISE_SHARE = 0.01
"""Rounding errors may make up this share of the integral."""


class LaplaceSecondOrder:
    """The second-order correction of one state. Calling the object gives the integrand g(t).

    Attributes:
        energy: The variational energy of the state.
        occupations: Its natural occupations (m,), in rising order.
    """

    @torch.no_grad()
    def __init__(self, psi: SlaterSum, ham: Hamiltonian) -> None:
        self.psi = psi
        self.prepared = evaluator(psi, ham)
        self.energy = float(energy(psi, ham))
        self.norm = norm_square(psi)
        self.counts = _spin_counts(psi)
        density = self.prepared.basis.T @ rdm1(psi).real @ self.prepared.basis / 2
        self.occupations = 2 * torch.linalg.eigvalsh(density)
        self.levels, self.orbitals = torch.linalg.eigh(self._fock(density))

    def _fock(self, density: Tensor) -> Tensor:
        """The spin-averaged Fock matrix (m, m), from the density (m, m) of either spin."""
        integrals, size = self.prepared.integrals, len(density)
        if len(self.psi.orbitals) == 1:
            (both,) = integrals.fock((torch.block_diag(density, density),))
            return (both[:size, :size] + both[size:, size:]) / 2
        up, down = integrals.fock((density, density))
        return (up + down) / 2

    def limits(self) -> tuple[float, float]:
        """The least value of F - F0 beyond zero, and about the largest that r reaches."""
        levels = self.levels.tolist()
        gaps = [levels[n] - levels[n - 1] for n in self.counts if 0 < n < len(levels)]
        return max(LEAST_GAP, min(gaps, default=0)), 2 * (levels[-1] - levels[0]) + LEAST_GAP

    def _lowest_weight(self) -> float:
        """|<lowest determinant|r>|^2."""
        prepared = self.prepared
        coeffs, dets = prepared.read(self.psi)
        bra = tuple(self.orbitals[None, :, :n].to(coeffs.dtype) for n in self.counts)
        elements = prepared.elements(generalise(bra) if len(dets) == 1 else bra, dets)[:, 0]
        h, s = elements @ prepared.projector.image_coeffs(coeffs)
        return float((h - (self.energy - prepared.shift) * s).abs().square()) / self.norm

    def __call__(self, times: Tensor, *, single: bool = False) -> Tensor:
        """g at each of the times (T,)."""
        fermi = self.levels[max(0, min(self.counts) - 1) : max(self.counts) + 1].mean()
        exponents = torch.outer(times.to(fermi), fermi - self.levels)
        exponents = exponents.clamp(-_LARGEST_EXPONENT, _LARGEST_EXPONENT)
        filled = torch.cat([exponents[:, :n] for n in self.counts], dim=1).sum(1)
        maps = Maps(self.orbitals, exponents, -filled)
        squares = residual_squares(self.psi, self.prepared, self.energy, maps, single=single)
        return squares - self._lowest_weight()

    def _integral(self, tolerance: float, *, single: bool) -> float | None:
        """The integral of g, or None unless g is finite and, to rounding, nowhere negative."""
        times, weights = map(torch.from_numpy, laplace_rule(*self.limits(), tolerance))
        integrand = self(times, single=single).cpu()
        total, least = float(integrand @ weights), float((integrand * weights).min())
        if integrand.isfinite().all() and min(total, least) >= -max(ROUNDING, _NOISE_SHARE * total):
            return total
        return None

    def correction(self) -> float | None:
        """E2 in hartree, or None if even double precision gives no number that can be trusted.

        A large system is tried in single precision first.
        """
        psi = self.psi
        large = sum(n * (psi.n_orbitals - n) for n in self.counts) >= _MANY_EXCITATIONS
        tolerance = _COARSE_QUADRATURE if large else _FINE_QUADRATURE
        if large:
            noise = _SINGLE_NOISE * cancellation(unit_form(psi)[0], self.norm) / psi.n_images
            value = self._integral(tolerance, single=True)
            if value is not None and noise < _NOISE_SHARE * value:
                return -value
            logger.info("The second-order correction is computed again in double precision.")
        value = self._integral(tolerance, single=False)
        if value is None:
            logger.info("The second-order correction is not finite or not negative: withheld.")
            return None
        return -max(0.0, value)  # only an exact state gets here with a value below zero


def _spin_counts(psi: SlaterSum) -> tuple[int, ...]:
    """The numbers of up and down electrons in the lowest determinant."""
    total = sum(psi.n_electrons)
    return psi.n_electrons if len(psi.orbitals) == 2 else (total // 2, total - total // 2)


@torch.no_grad()
def second_order(psi: SlaterSum, ham: Hamiltonian) -> float:
    r"""The second-order perturbative correction to the energy of a state.

    $$E_2 = -\langle r|(F - F_0)^{-1}|r\rangle, \qquad r = (H - E)\Psi.$$

    $F$ is the Fock operator of the state's own spin-averaged density, and $F_0$ is its value in
    its lowest determinant. For a Hartree-Fock determinant, $E_2$ is the MP2 correlation energy.
    Near equilibrium it is 75 to 90 % of the distance to the exact energy. The sum of the energy and
    the correction is not variational.

    Args:
        psi: The state. It need not be normalised.
        ham: The Hamiltonian.

    Returns:
        The correction in hartree, good to 1 %. It is negative, or zero for an exact state.

    Raises:
        InputError: If the result is not finite or has the wrong sign, even in double precision.

    Examples:
        >>> hartree_fock = nosd.SlaterSum(torch.ones(1), [torch.eye(4)[None, :, :1]] * 2)
        >>> round(nosd.second_order(hartree_fock, ham), 3)
        -0.017
    """
    correction = LaplaceSecondOrder(psi, ham).correction()
    if correction is None:
        raise InputError(
            "The second-order correction is withheld: even in double precision it is not finite, "
            f"or has the wrong sign. {LOST_DIGITS_ADVICE}"
        )
    return correction
