"""The preconditioner of L-BFGS: a cheap model of the Hessian <dPsi|H - E|dPsi>.

It is the sum of two inverses. The first treats each determinant alone, with the orbital gaps of its
canonical orbitals. The second couples the determinants. Near the reference, an excitation a <- i
acts alike on all of them, so the Hessian is about (H - E S)_IJ + gap_ai S_IJ, with N x N matrices
that depend on the excitation through its irrep only.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from nosd_torch.hamiltonian.symmetry import adapted_basis, is_diagonal
from nosd_torch.kernels.linalg import complement, eye
from nosd_torch.kernels.types import Blocks
from nosd_torch.observables.evaluator import Evaluator

_GAP_SHIFT = 0.5  # hartree, added to each gap between a determinant's canonical orbitals
_WEIGHT_FLOOR = 0.1  # of the mean |c|^2, so that a weak determinant does not run away
_OWN_SHARE = 0.3
_DAMPING = 0.01
_COEFF_SHIFT = 0.3  # hartree
_COEFF_DAMPING = 0.5
_LEAST_GAP = 0.1  # hartree
_SYMMETRIC_DENSITY = (
    0.2  # the coupled model needs a reference that the group changes less than this
)
_MAX_PAIRS = 20_000_000  # beyond this, the N x N matrices would dominate the memory


class _Excitations(NamedTuple):
    """The reference's excitations in one spin block, or in the sum or difference of the two."""

    occupied: Tensor  # (m, o)
    virtual: Tensor  # (m, v)
    gaps: Tensor  # (v o,)
    characters: Tensor  # (operations, irreps)
    members: Tensor  # (irreps, 1, v o): which excitations belong to each irrep


def _excitations(
    basis: Tensor, fock: Tensor, density: Tensor, count: int, operations: Tensor
) -> _Excitations:
    order = (basis.T @ density @ basis).diagonal().argsort(descending=True)
    spaces = basis[:, order[:count]], basis[:, order[count:]]
    low, high = ((x.T @ fock @ x).diagonal() for x in spaces)
    holes, particles = ((x.T @ operations @ x).diagonal(dim1=1, dim2=2) for x in spaces)
    products = (particles[:, :, None] * holes[:, None, :]).flatten(1).round(decimals=3)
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
    (low, holes), (high, particles) = (
        torch.linalg.eigh(x.mH @ fock.to(x.dtype) @ x) for x in spaces
    )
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
            vectors * weights.abs().clamp(min=1e-4 * float(weights.max())).rsqrt()[..., None, :]
        ).mT
    else:
        half = torch.linalg.solve_triangular(factor, eye(mass.shape[-1], mass), upper=False)
    roots, vectors = torch.linalg.eigh(half @ stiffness @ half.mT)
    return roots.clamp(min=0), half.mT @ vectors


class Preconditioner:
    """Maps a gradient to a step. Orbital steps are generators X, applied as U -> U + X U."""

    def __init__(self, prepared: Evaluator, dets: Blocks) -> None:
        self.prepared = prepared
        projector, integrals = prepared.projector, prepared.integrals
        density = integrals.density
        self.fock = integrals.fock(density)
        self.shared: list[_Excitations] = []
        balanced = dets[0].shape == dets[-1].shape
        self.swaps = bool(projector.flip) or (projector.rotates_spin and balanced)
        self.couples = len(dets[0]) ** 2 * projector.n_images <= _MAX_PAIRS
        if self.couples and len(dets) == 2 and all(0 < u.shape[2] < u.shape[1] for u in dets):
            operations = projector.space[0].to(density[0])
            kept = all(
                (operations @ d @ operations.mT - d).abs().max() < _SYMMETRIC_DENSITY
                for d in density
            )
            if kept and (self.swaps or not projector.rotates_spin):
                signs = [g.to(density[0]) for g in projector.generators if is_diagonal(g)]
                self.shared = [
                    _excitations(
                        adapted_basis(signs, self.fock[s]),
                        self.fock[s],
                        density[s],
                        dets[s].shape[2],
                        operations,
                    )
                    for s in ((0, 0) if self.swaps else (0, 1))
                ]

    def refresh(
        self, coeffs: Tensor, dets: Blocks, energy: float, norm: float, single: bool
    ) -> None:
        """Fit the model to orthonormal determinants; `energy` counts from the evaluator's shift."""
        projector = self.prepared.projector
        count = len(coeffs)
        size = coeffs.abs().square()
        weight = (size + _WEIGHT_FLOOR * size.mean()) * 2 / norm
        self.canonical = []
        for u, f in zip(dets, self.fock, strict=True):
            holes, particles, gaps = canonical_orbitals(u, f)
            scale = (_OWN_SHARE if self.shared else 1) / (gaps * weight[:, None, None])
            self.canonical.append((holes, particles, scale))
        self.by_coeffs = size.new_tensor(norm / 2)
        if not self.couples:
            return
        elements = self.prepared.elements(dets, dets, single=single)
        elements[0] -= energy * elements[1]
        elements = elements.unflatten(2, (count, *projector.weights.shape))
        elements *= projector.weights_like(elements) * 2 / norm
        h, s = _real_form(elements.sum((-1, -2)), torch.ones_like(coeffs))
        roots, vectors = _pencil(h, s + _COEFF_DAMPING * 2 / norm * eye(2 * count, h))
        self.by_coeffs = vectors / (roots + _COEFF_SHIFT) @ vectors.T
        damping = _DAMPING * torch.diag(weight.repeat(2))
        self.modes = []
        cosines = size.new_tensor(projector.cosines)
        for k, block in enumerate(self.shared):
            # A singlet excitation commutes with spin rotations; a triplet one keeps the cosine.
            by_space = (elements * cosines[:, None] ** k).sum(-2)
            h, s = _real_form((by_space @ block.characters.to(by_space)).movedim(-1, 1), coeffs)
            roots, vectors = _pencil(h + _GAP_SHIFT * damping, s + damping)
            self.modes.append((vectors, block.members / (roots[:, :, None] + block.gaps)))

    def _by_parity(self, blocks: list[Tensor]) -> list[Tensor]:
        if not self.swaps:
            return blocks
        return [(blocks[0] + blocks[1]) / math.sqrt(2), (blocks[0] - blocks[1]) / math.sqrt(2)]

    def apply(self, by_coeffs: Tensor, by_orbitals: Blocks, dets: Blocks) -> tuple[Tensor, Blocks]:
        """The step for a gradient by the coefficients and by the orbitals `dets`, (N, m, o)."""
        flat_coeffs = torch.cat([by_coeffs.real, by_coeffs.imag])
        flat_coeffs = self.by_coeffs @ flat_coeffs if self.couples else self.by_coeffs * flat_coeffs
        steps = []
        for g, u, (o, v, scale) in zip(by_orbitals, dets, self.canonical, strict=True):
            overlap = o.mH @ u
            steps.append(v @ (((v.mH @ g @ overlap.mH) * scale) @ overlap))
        if self.shared:
            overlaps = [x.occupied.mH @ u for x, u in zip(self.shared, dets, strict=True)]
            pulls = [
                x.virtual.mH @ g @ t.mH
                for x, g, t in zip(self.shared, by_orbitals, overlaps, strict=True)
            ]
            moves = []
            for pull, (vectors, scale) in zip(self._by_parity(pulls), self.modes, strict=True):
                flat = torch.cat([pull.real, pull.imag]).flatten(1)
                flat = (vectors @ ((vectors.mT @ flat) * scale)).sum(0)
                moves.append(torch.complex(*flat.chunk(2)).view_as(pull))
            for step, x, move, overlap in zip(
                steps, self.shared, self._by_parity(moves), overlaps, strict=True
            ):
                step += x.virtual @ (move @ overlap)
        return torch.complex(*flat_coeffs.chunk(2)), tuple(steps)
