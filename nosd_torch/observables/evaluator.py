"""A Hamiltonian prepared for one kind of state: the meeting point of ansatz and kernels."""

import math
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from typing import TypeVar
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from nosd_torch.ansatz.projector import Projector
from nosd_torch.ansatz.slater_sum import SlaterSum, unit_form
from nosd_torch.errors import InputError
from nosd_torch.kernels.autograd import making_constants
from nosd_torch.kernels.elements import KetCounts, elements_of_sets, gradient_cost, responses
from nosd_torch.kernels.integrals import Integrals
from nosd_torch.kernels.linalg import eye, rotate_orbitals
from nosd_torch.kernels.precision import full_precision
from nosd_torch.kernels.rates import rates
from nosd_torch.kernels.types import Blocks, Response, take, to_double, zero_response
from nosd_torch.kernels.workers import sum_over_ranks
from nosd_torch.system.hamiltonian.hamiltonian import Hamiltonian
from nosd_torch.system.hamiltonian.symmetry import adapted_basis, is_diagonal
from nosd_torch.system.hamiltonian.transforms import spin_orbital, symmetrised

_T = TypeVar("_T")
_CACHED = 3  # evaluators, and sets of working integrals, that are kept for each Hamiltonian
_MOST_BANDS = 12  # with so many bands of bras, a sum visits little more than half of the pairs
_BAND_COST = 4e8  # a further band pays for its calls from this much of a gradient's cost
_MOST_ELEMENTS = 1 << 22  # that a band holds


@dataclass(frozen=True)
class Evaluator:
    """Integrals that commute with a projector, over working orbitals adapted to the point group.

    Methods take orthonormal determinants over the working orbitals; `inward` and `outward`
    convert. Energies are counted from `shift`, which keeps the sums small.
    """

    integrals: Integrals
    projector: Projector
    basis: Tensor  # (m, m): the working orbitals in the user's
    shift: float

    def inward(self, dets: Blocks) -> Blocks:
        """Transform determinants (N, m, o) from the user's orbitals to the working ones."""
        return rotate_orbitals(self.basis.T, dets)

    def outward(self, dets: Blocks) -> Blocks:
        """Transform determinants (N, m, o) from the working orbitals to the user's."""
        return rotate_orbitals(self.basis, dets)

    def under_rule(self, rule: Tensor) -> "Evaluator":
        """The evaluator with other rows (angle, weight) for its spin rotations."""
        return replace(self, projector=replace(self.projector, quadrature=rule))

    def read(self, psi: SlaterSum) -> tuple[Tensor, Blocks]:
        """The coefficients and the orthonormal working determinants of a state."""
        coeffs, dets = unit_form(psi)
        return coeffs, self.inward(dets)

    @full_precision()
    def response(
        self, coeffs: Tensor, dets: Blocks, kets: Blocks | None = None, *, single: bool = False
    ) -> Response:
        """<Psi|O|J> and its derivative by J's orbitals, for O = H - shift and O = 1.

        Psi = P sum_I coeffs[I] |I> has `coeffs` (N,) and `dets` (N, m, o). J runs over `kets` (K,
        m, o), or by default over `dets`. All ranks must call this together.
        """
        is_own = kets is None
        kets = dets if kets is None else kets
        weights, projectors = zip(*self.projector.summands, strict=True)
        ket_sets = [x.images(_in_single(kets) if single else kets) for x in projectors]
        ket_coeffs = [x.image_coeffs(coeffs) if is_own else None for x in projectors]
        found = responses(self.integrals, dets, coeffs, ket_sets, self.shift, ket_coeffs)
        total = zero_response(kets)
        for weight, projector, (direct, mirror) in zip(weights, projectors, found, strict=True):
            total = total.plus(projector.gather(direct, kets[0].shape[2]), weight)
            if mirror is not None:
                total = total.plus(mirror, weight)
        derivative = to_double(total.derivative)
        total = Response(total.value.contiguous(), tuple(d.contiguous() for d in derivative))
        sum_over_ranks(total.value, *total.derivative)
        return total

    @full_precision()
    def elements(self, bras: Blocks, kets: Blocks, *, single: bool = False) -> Tensor:
        """<I|H - shift|g J> and <I|g J> for every image g J, shape (2, N, K * n_images).

        The bras are (N, m, o), and the kets (K, m, o). All ranks must call this together.
        """
        kets = _in_single(kets) if single else kets
        projectors = [x for _, x in self.projector.summands]
        ket_sets = [x.images(kets) for x in projectors]
        found = elements_of_sets(self.integrals, bras, ket_sets, self.shift)
        by_image = [
            y.unflatten(2, (-1, *x.weights.shape)) for x, y in zip(projectors, found, strict=True)
        ]
        return (torch.cat(by_image, dim=4) if len(found) > 1 else by_image[0]).flatten(2)

    def gradient_cost(self, like: Blocks, n_dets: int, *, energy_only: bool = False) -> float:
        """The cost of a gradient, or of `upper_bands`, with that many determinants of this form."""
        projectors = [x for _, x in self.projector.summands]
        rotated = sum(x.n_images for x in projectors if x.rotates_spin)
        plain = sum(x.n_images for x in projectors) - rotated
        met = math.ceil(n_dets * (1 + 1 / _MOST_BANDS) / 2) if energy_only else n_dets
        kets = KetCounts(met * plain, met * rotated)
        return gradient_cost(self.integrals, like, n_dets, kets, energy_only=energy_only)

    def upper_bands(self, dets: Blocks, *, single: bool = False) -> Iterator[tuple[slice, Tensor]]:
        """Yield the `elements` among `dets` for a Hermitian sum, one band of bras at a time.

        Each band comes after the slice of its bras. It meets only its own kets and the later ones,
        whose elements are doubled. All ranks must call this together.
        """
        count, n_images = len(dets[0]), self.projector.n_images
        cost = rates(dets[0].device).arithmetic * self.gradient_cost(dets, count)
        n_bands = min(_MOST_BANDS, math.ceil(cost / _BAND_COST))
        size = min(math.ceil(count / max(1, n_bands)), max(1, _MOST_ELEMENTS // (count * n_images)))
        for first in range(0, count, size):
            own, onwards = slice(first, first + size), slice(first, None)
            band = self.elements(take(dets, own), take(dets, onwards), single=single)
            band[:, :, size * n_images :] *= 2
            yield own, band


def _in_single(dets: Blocks) -> Blocks:
    return tuple(u.to(torch.complex64) for u in dets)


def fits(psi: SlaterSum, ham: Hamiltonian) -> bool:
    """Whether a state has the Hamiltonian's numbers of orbitals and electrons."""
    counts = ham.n_electrons, (sum(ham.n_electrons),)  # unrestricted, or generalised
    return psi.n_orbitals == ham.n_orbitals and psi.n_electrons in counts


def check_fit(psi: SlaterSum, ham: Hamiltonian) -> None:
    """Refuse a state that belongs to another Hamiltonian's space, and arguments of other kinds."""
    if not (isinstance(psi, SlaterSum) and isinstance(ham, Hamiltonian)):
        raise InputError(
            f"Expected a SlaterSum and then a Hamiltonian, not {type(psi).__name__} and "
            f"{type(ham).__name__}. Pass the state itself and not its parameters, as in "
            "`EIDOS(psi, ham)` or `energy(result.state, result.hamiltonian)`."
        )
    if not fits(psi, ham):
        raise InputError(
            f"The state has {psi.n_electrons} electrons in {psi.n_orbitals} orbitals, but the "
            f"Hamiltonian has {ham.n_electrons} in {ham.n_orbitals}. Use the one it was made for."
        )


_evaluators = WeakKeyDictionary[Hamiltonian, dict[Hashable, Evaluator]]()
_working_integrals = WeakKeyDictionary[Hamiltonian, dict[Hashable, tuple[Integrals, Tensor]]]()


def _remembered(held: dict[Hashable, _T], key: Hashable, make: Callable[[], _T]) -> _T:
    """The value held under a key. A new one takes the place of the oldest."""
    if key not in held:
        if len(held) >= _CACHED:
            del held[next(iter(held))]
        held[key] = make()
    return held[key]


def _adapted(
    ham: Hamiltonian, projector: Projector, generalised: bool, device: torch.device
) -> tuple[Integrals, Tensor]:
    """The working integrals and orbitals, which all sectors of one group share."""
    integrals = ham.integrals
    basis = eye(ham.n_orbitals, integrals.one_body[0])
    reflections = ham.symmetries.matrices("point")
    if not all(is_diagonal(matrix) for matrix in reflections):
        basis = adapted_basis(reflections, integrals.fock(integrals.density)[0])
        integrals = integrals.rotated(basis)
    generators = projector.rotated(basis).generators
    for generator, order in zip(generators, projector.orders, strict=True):
        integrals = symmetrised(integrals, generator, order)
    signs = [g.diagonal() for g in generators if is_diagonal(g)]
    irreps = [sum(1 << k for k, x in enumerate(signs) if x[p] < 0) for p in range(len(basis))]
    if generalised:
        integrals = spin_orbital(integrals)
        irreps = irreps + irreps
    return replace(integrals, irreps=tuple(irreps)).to(device), basis


@making_constants()
def _prepare(
    ham: Hamiltonian, projector: Projector, generalised: bool, device: torch.device
) -> Evaluator:
    if (projector.flip or projector.rotates_spin) and not ham.spin_free:
        raise InputError(
            "The state is projected on spin, but these integrals differ by spin. Pass psi.expand()."
        )
    form = generalised, device
    group = (*projector.generators.flatten().tolist(), *form)
    held = _working_integrals.setdefault(ham, {})
    integrals, basis = _remembered(held, group, lambda: _adapted(ham, projector, *form))
    return Evaluator(integrals, projector.rotated(basis), basis.to(device), ham.reference_energy)


def evaluator(psi: SlaterSum, ham: Hamiltonian) -> Evaluator:
    """The evaluator for states of this kind. The last few are kept while `ham` lives."""
    check_fit(psi, ham)
    form = len(psi.orbitals) == 1, psi.coeffs.device
    held = _evaluators.setdefault(ham, {})
    key = (psi.projector.key, *form)
    return _remembered(held, key, lambda: _prepare(ham, psi.projector, *form))
