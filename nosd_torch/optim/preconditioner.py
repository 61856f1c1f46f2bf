"""The preconditioner of L-BFGS: a cheap model of the Hessian <dPsi|H - E|dPsi>.

It is the sum of two inverses. The first treats each determinant alone, with the orbital gaps of its
canonical orbitals. The second couples the determinants. They all lie near one determinant, the
centre, so an excitation a <- i of the centre acts alike on all of them. The Hessian is then about
(H - E S)_IJ + gap_ai S_IJ, with N x N matrices that depend on the excitation through its irrep
only.

The centre is usually the mean field. The determinants of a metal cluster share a pattern of local
spins instead, and lie far from the mean field. Their own mean density then gives the centre.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from nosd_torch.ansatz.projector import Projector
from nosd_torch.kernels.linalg import complement, eye
from nosd_torch.kernels.spectral import eigh
from nosd_torch.kernels.types import Blocks
from nosd_torch.kernels.workers import agree
from nosd_torch.observables.evaluator import Evaluator
from nosd_torch.optim.budget import default_budget
from nosd_torch.system.hamiltonian.symmetry import adapted_basis, is_diagonal

_GAP_SHIFT = 0.5  # hartree, added to each gap between a determinant's canonical orbitals
_WEIGHT_FLOOR = 0.1  # of the mean |c|^2, so that a weak determinant does not run away
_OWN_SHARE = 0.3  # the weight of the first inverse, where there is a second
_DAMPING = 0.01  # is added to the overlaps, so that nearly parallel determinants take finite steps
_COEFF_SHIFT = 0.3  # hartree
_COEFF_DAMPING = 0.5
_LEAST_GAP = 0.1  # hartree
_SYMMETRIC_DENSITY = 0.2  # the coupled model needs a centre that the group changes less than this
_POLARISED = 0.85  # an eigenvalue of the spin density beyond this marks a fully open shell
_OPEN_PAIRS = 5
"""From this many open shells of each spin, the state gives the centre. The model then neglects its
spin-flipped image, which slows the steps if the two overlap, as with fewer open shells. A state
without spin images needs only one pair."""
_LEAST_MASS = 1e-4  # of the largest eigenvalue of an overlap matrix that is not positive
_MAX_PAIRS = 20_000_000  # beyond this, the N x N matrices would dominate the memory
_GPU_BYTES_PER_PAIR = 850  # a GPU may go beyond it while it has this much free for each pair


class _Centre(NamedTuple):
    """A determinant near all those of the state, as its density and Fock matrix for each spin."""

    density: Blocks
    fock: Blocks
    has_local_spins: bool


class _Excitations(NamedTuple):
    """The centre's excitations in one spin block, or in the sum or difference of the two."""

    occupied: Tensor  # (m, o)
    virtual: Tensor  # (m, v)
    gaps: Tensor  # (v o,)
    characters: Tensor  # (operations, irreps)
    members: Tensor  # (irreps, 1, v o): which excitations belong to each irrep


def _centre_with_local_spins(evaluator: Evaluator, coeffs: Tensor, dets: Blocks) -> _Centre | None:
    """The centre of determinants (N, m, o) that share open shells of both spins, if they do."""
    pairs = _OPEN_PAIRS if len(evaluator.projector.cosines) > 1 else 1
    if len(dets) == 1 or dets[0].shape[1] < 2 * pairs:
        return None
    shares = coeffs.abs().square()
    shares = (shares / shares.sum()).to(coeffs.dtype)
    means = tuple(torch.einsum("n,npi,nqi->pq", shares, u, u.conj()).real for u in dets)
    spins = torch.linalg.eigvalsh(means[0] - means[1])
    if torch.minimum(spins[-pairs:].min(), -spins[:pairs].max()) < _POLARISED:
        return None
    natural = (torch.linalg.eigh(-x)[1][:, : u.shape[2]] for x, u in zip(means, dets, strict=True))
    return _Centre(
        tuple(x @ x.T for x in natural), evaluator.integrals.fock(means), has_local_spins=True
    )


def _excitations(centre: _Centre, spin: int, count: int, projector: Projector) -> _Excitations:
    density, fock = centre.density[spin], centre.fock[spin]
    operations = projector.space[0].to(density)
    signs = [g.to(density) for g in projector.generators if is_diagonal(g)]
    separated = fock
    if centre.has_local_spins:  # it is no mean field, so its Fock matrix mixes the two spaces
        empty = eye(len(density), density) - density
        separated = density @ fock @ density + empty @ fock @ empty + fock.norm() * empty
    basis = adapted_basis(signs, separated)
    order = (basis.T @ density @ basis).diagonal().argsort(descending=True)
    spaces = basis[:, order[:count]], basis[:, order[count:]]
    low, high = ((x.T @ fock @ x).diagonal() for x in spaces)
    occupied_signs, virtual_signs = (
        (x.T @ operations @ x).diagonal(dim1=1, dim2=2) for x in spaces
    )
    products = (virtual_signs[:, :, None] * occupied_signs[:, None, :]).flatten(1).round(decimals=3)
    characters, irrep = products.unique(dim=1, return_inverse=True)
    members = irrep == torch.arange(characters.shape[1], device=irrep.device)[:, None, None]
    occupied, virtual = (x.to(torch.complex128) for x in spaces)
    return _Excitations(
        occupied,
        virtual,
        (high[:, None] - low).clamp(min=_LEAST_GAP).flatten(),
        characters,
        members,
    )


def canonical_orbitals(orbitals: Tensor, fock: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each determinant's canonical occupied and empty orbitals, and shifted gaps (N, v, o)."""
    spaces = orbitals, complement(orbitals)
    (low, holes), (high, particles) = (eigh(x.mH @ fock.to(x.dtype) @ x) for x in spaces)
    gaps = (high[:, :, None] - low[:, None, :]).clamp(min=0) + _GAP_SHIFT
    return orbitals @ holes, spaces[1] @ particles, gaps


def _real_form(elements: Tensor, coeffs: Tensor) -> Tensor:
    """From (..., N, N, conjugation) to a symmetric form over real, then imaginary, parts."""
    a = coeffs.conj()[:, None] * elements[..., 0] * coeffs
    b = coeffs.conj()[:, None] * elements[..., 1:].sum(-1) * coeffs.conj()
    rows = [
        torch.cat([(a + b).real, (b - a).imag], -1),
        torch.cat([(a + b).imag, (a - b).real], -1),
    ]
    matrix = torch.cat(rows, -2)
    return (matrix + matrix.mT) / 2


def _pencil(stiffness: Tensor, mass: Tensor) -> tuple[Tensor, Tensor]:
    """Roots, raised to zero, and mass-orthonormal vectors of a generalised eigenproblem."""
    factor, failed = torch.linalg.cholesky_ex(mass)
    if failed.any():  # rounding, or characters that are only approximate
        weights, vectors = torch.linalg.eigh(mass)
        half = (
            vectors
            * weights.abs().clamp(min=_LEAST_MASS * float(weights.max())).rsqrt()[..., None, :]
        ).mT
    else:
        half = torch.linalg.solve_triangular(factor, eye(mass.shape[-1], mass), upper=False)
    roots, vectors = torch.linalg.eigh(half @ stiffness @ half.mT)
    return roots.clamp(min=0), half.mT @ vectors


def _has_room(n_pairs: int, device: torch.device) -> bool:
    """Whether the model may couple so many pairs of determinants. Ranks agree on it."""
    if n_pairs <= _MAX_PAIRS:
        return True
    needed = n_pairs * _GPU_BYTES_PER_PAIR
    return device.type == "cuda" and agree(needed <= default_budget(None, device))


class Preconditioner:
    """Maps a gradient to a step. Orbital steps are generators X, applied as U -> U + X U."""

    def __init__(self, evaluator: Evaluator, dets: Blocks) -> None:
        self.evaluator = evaluator
        integrals = evaluator.integrals
        n_pairs = len(dets[0]) ** 2 * evaluator.projector.n_images
        self.couples = _has_room(n_pairs, dets[0].device)
        self._mean_field = _Centre(integrals.density, integrals.fock(integrals.density), False)
        self._centre_on(self._mean_field, dets)

    def _centre_on(self, centre: _Centre, dets: Blocks) -> None:
        """List the excitations that the determinants share, or none if the model cannot serve."""
        projector = self.evaluator.projector
        self.centre = centre
        balanced = dets[0].shape == dets[-1].shape
        mixes_spins = bool(projector.flip) or (projector.rotates_spin and balanced)
        self.exchanges_spins = mixes_spins and not centre.has_local_spins
        self.excitations: list[_Excitations] = []
        if not (self.couples and len(dets) == 2 and all(0 < u.shape[2] < u.shape[1] for u in dets)):
            return
        operations = projector.space[0].to(centre.density[0])
        is_symmetric = all(
            (operations @ d @ operations.mT - d).abs().max() < _SYMMETRIC_DENSITY
            for d in centre.density
        )
        if is_symmetric and (balanced or centre.has_local_spins or not projector.rotates_spin):
            spins = (0,) if self.exchanges_spins else (0, 1)
            found = [_excitations(centre, s, dets[s].shape[2], projector) for s in spins]
            self.excitations = [found[0], found[-1]]  # exchanged spins need the very same orbitals

    def _follow_state(self, coeffs: Tensor, dets: Blocks) -> None:
        """Centre on the state's own local spins, if it has any that the coupled model can use."""
        own = _centre_with_local_spins(self.evaluator, coeffs, dets)
        if own is not None:
            self._centre_on(own, dets)
        if self.centre.has_local_spins and (own is None or not self.excitations):
            self._centre_on(self._mean_field, dets)

    def _spin_factors(self, block: int, like: Tensor) -> Tensor:
        """How much of an excitation is left in each spin image, shape (spin images,)."""
        cosines = like.new_tensor(self.evaluator.projector.cosines)
        if self.centre.has_local_spins:
            return (1 + cosines) / 2  # the share of an electron that keeps its spin
        return cosines**block  # a singlet excitation commutes with rotations, unlike a triplet

    def refresh(
        self, coeffs: Tensor, dets: Blocks, energy: float, norm: float, single: bool
    ) -> None:
        """Fit the model to orthonormal determinants; `energy` counts from the evaluator's shift."""
        self._follow_state(coeffs, dets)
        projector = self.evaluator.projector
        count = len(coeffs)
        size = coeffs.abs().square()
        weight = (size + _WEIGHT_FLOOR * size.mean()) * 2 / norm
        self.canonical = []
        for u, f in zip(dets, self.centre.fock, strict=True):
            holes, particles, gaps = canonical_orbitals(u, f)
            scale = (_OWN_SHARE if self.excitations else 1) / (gaps * weight[:, None, None])
            self.canonical.append((holes, particles, scale))
        self.coeff_inverse = size.new_tensor(norm / 2)
        if not self.couples:
            return
        # `_real_form` takes the Hermitian part, which fills in the pairs below the diagonal.
        elements = coeffs.new_zeros(2, count, count * projector.n_images)
        for own, band in self.evaluator.upper_bands(dets, single=single):
            elements[:, own, own.start * projector.n_images :] = band
        elements[0] -= energy * elements[1]
        elements = elements.unflatten(2, (count, *projector.weights.shape))
        elements *= projector.weights_like(elements) * 2 / norm
        h, s = _real_form(elements.sum((-1, -2)), torch.ones_like(coeffs))
        roots, vectors = _pencil(h, s + _COEFF_DAMPING * 2 / norm * eye(2 * count, h))
        self.coeff_inverse = vectors / (roots + _COEFF_SHIFT) @ vectors.T
        damping = _DAMPING * torch.diag(weight.repeat(2))
        self.modes = []
        for k, block in enumerate(self.excitations):
            by_space = (elements * self._spin_factors(k, size)[:, None]).sum(-2)
            h, s = _real_form((by_space @ block.characters.to(by_space)).movedim(-1, 1), coeffs)
            roots, vectors = _pencil(h + _GAP_SHIFT * damping, s + damping)
            self.modes.append((vectors, block.members / (roots[:, :, None] + block.gaps)))

    def _by_parity(self, blocks: list[Tensor]) -> list[Tensor]:
        if not self.exchanges_spins:
            return blocks
        return [(blocks[0] + blocks[1]) / math.sqrt(2), (blocks[0] - blocks[1]) / math.sqrt(2)]

    def apply(self, by_coeffs: Tensor, by_orbitals: Blocks, dets: Blocks) -> tuple[Tensor, Blocks]:
        """The step for a gradient by the coefficients and by the orbitals `dets`, (N, m, o)."""
        flat_coeffs = torch.cat([by_coeffs.real, by_coeffs.imag])
        flat_coeffs = (
            self.coeff_inverse @ flat_coeffs if self.couples else self.coeff_inverse * flat_coeffs
        )
        steps = []
        for g, u, (o, v, scale) in zip(by_orbitals, dets, self.canonical, strict=True):
            overlap = o.mH @ u
            steps.append(v @ (((v.mH @ g @ overlap.mH) * scale) @ overlap))
        if self.excitations:
            overlaps = [x.occupied.mH @ u for x, u in zip(self.excitations, dets, strict=True)]
            pulls = [
                x.virtual.mH @ g @ t.mH
                for x, g, t in zip(self.excitations, by_orbitals, overlaps, strict=True)
            ]
            moves = []
            for pull, (vectors, scale) in zip(self._by_parity(pulls), self.modes, strict=True):
                flat = torch.cat([pull.real, pull.imag]).flatten(1)
                flat = (vectors @ ((vectors.mT @ flat) * scale)).sum(0)
                moves.append(torch.complex(*flat.chunk(2)).view_as(pull))
            for step, x, move, overlap in zip(
                steps, self.excitations, self._by_parity(moves), overlaps, strict=True
            ):
                step += x.virtual @ (move @ overlap)
        return torch.complex(*flat_coeffs.chunk(2)), tuple(steps)
