"""What speeds EIDOS up: the choice of the orbital that varies, and extrapolation of its path."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from nosd_torch.kernels.linalg import complement, orthonormalise, random_normal
from nosd_torch.kernels.types import Blocks
from nosd_torch.optim.preconditioner import canonical_orbitals

State = tuple[Tensor, Blocks]
_TIE_BREAKING_NOISE = 1e-9
_STRIDES = (0.5, 1.0, 2.0, 4.0)  # of an extrapolation, in units of the path so far


def steepest_first(
    state: State,
    gradient: Blocks,
    fock: Blocks,
    rng: torch.Generator,
    real: bool,
    free: Sequence[bool],
) -> tuple[State, Tensor, Tensor]:
    """Mix each determinant's orbitals so that varying the first one can gain most.

    That orbital is the leading singular vector of the `gradient` (N, m, o) divided by the square
    root of the orbital energy gaps, which come from `fock` (m, m). Returns the same state in the
    mixed orbitals, the best spin block of each determinant (N,), and its expected gain (N,).
    Only the orbitals of the `free` blocks can gain.
    """
    coeffs, dets = state
    mixed, gains = [], []
    for u, g, f, is_free in zip(dets, gradient, fock, free, strict=True):
        if not (is_free and u.shape[2] < u.shape[1]):  # a block with orbitals still has a length
            mixed.append(u)
            gains.append(coeffs.real.new_full((len(u),), 0 if u.shape[2] else -1))
            continue
        holes, particles, gaps = canonical_orbitals(u, f)
        pull = particles @ (particles.mH @ g @ u.mH @ holes / gaps.sqrt()) @ holes.mH @ u
        pull = torch.nan_to_num(pull) + _TIE_BREAKING_NOISE * random_normal(u.shape, u, rng, real)
        values, vectors = torch.linalg.eigh((pull.mH @ pull).real if real else pull.mH @ pull)
        first = vectors[:, :, -1:].to(u.dtype)
        rotation = torch.cat([first, complement(first)], dim=2)
        coeffs = coeffs / torch.linalg.det(rotation)
        mixed.append(u @ rotation)
        gains.append(values[:, -1])
    best = torch.stack(gains).max(0)
    return (coeffs, tuple(mixed)), best.indices, best.values


def extrapolate_path(earlier: State, state: State, energy: Callable[[State], float]) -> State:
    """Go on along the path from `earlier` to `state`, in doubling strides, while that gains."""
    coeffs = state[0]
    aligned = []
    for u, old in zip(state[1], earlier[1], strict=True):
        left, _, right = torch.linalg.svd(u.mH @ old)
        aligned.append(u @ left @ right)
        coeffs = coeffs / torch.linalg.det(left @ right)
    lowest = energy(state)
    for stride in _STRIDES:
        moved = (u + stride * (u - old) for u, old in zip(aligned, earlier[1], strict=True))
        dets, _, factor = orthonormalise(tuple(moved))
        further = (coeffs + stride * (coeffs - earlier[0])) * factor, dets
        if not (value := energy(further)) < lowest:
            break
        state = further
        lowest = value
    return state
