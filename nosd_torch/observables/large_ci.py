"""The largest coefficients of a state's CI vector, found without building that vector.

A string lists the occupied orbitals of one spin, and a CI coefficient belongs to a pair of strings.
The weight of a string is the sum of the squared coefficients of all pairs that it is part of. So a
coefficient above t needs two strings whose weights are both above t^2, and there are few of those.
"""

import cmath
import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from nosd_torch.ansatz.slater_sum import SlaterSum, unit_form
from nosd_torch.observables.operators import norm_square, overlap

String = tuple[int, ...]

_MAX_WEIGHED = 100_000  # strings of one spin whose weight is computed
_FEWEST_STRINGS = 8  # of one spin; they are tried even if no coefficient reaches the threshold
_MAX_STRINGS = 4096  # of one spin, in the block of coefficients
_MAX_ROTATED_STRINGS = 128  # the same for a spin-projected state, where each pair is expensive
_BATCH_NUMBERS = 1 << 22


class LargeCoefficients(NamedTuple):
    """A block of the normalised CI vector, and a bound on the coefficients outside it."""

    up: list[String]
    down: list[String]
    values: Tensor  # (up, down), real
    bound: float


def leading_strings(orbitals: Tensor) -> list[String]:
    """For each determinant of `orbitals` (N, m, n), the n orbitals that it occupies most."""
    occupations = torch.linalg.qr(orbitals.detach()).Q.abs().square().sum(2)
    return [tuple(sorted(x)) for x in occupations.topk(orbitals.shape[2]).indices.tolist()]


def _indices(strings: list[String], like: Tensor) -> Tensor:
    return torch.tensor(strings, dtype=torch.long, device=like.device)


def amplitudes(psi: SlaterSum, up: list[String], down: list[String]) -> Tensor:
    """The unnormalised CI coefficients (k,) of the k pairs of strings (up[i], down[i])."""
    blocks = [
        psi.coeffs.real.new_zeros(len(x), psi.n_orbitals).scatter(1, _indices(x, psi.coeffs), 1)
        for x in (up, down)
    ]
    values: Tensor = psi(torch.cat(blocks, dim=1)).exp()
    return values


@torch.no_grad()
def make_real(psi: SlaterSum) -> None:
    """Change a state's phase in place, to be as real as it can with a positive leading term."""
    if not psi.projector.conjugate:
        conjugate = SlaterSum(psi.coeffs.conj(), [u.conj() for u in psi.orbitals], psi.projector)
        psi.coeffs.mul_(cmath.exp(-0.5j * cmath.phase(overlap(conjugate, psi))))
    if len(psi.orbitals) == 2:
        up, down = (leading_strings(u) for u in psi.orbitals)
        values = amplitudes(psi, up, down).real
        if values[values.abs().argmax()] < 0:
            psi.coeffs.neg_()


def _minors(orbitals: Tensor, strings: list[String]) -> Tensor:
    """The coefficients (N, strings) of each determinant of `orbitals` (N, m, n) on the strings."""
    batch = max(1, _BATCH_NUMBERS // (1 + len(orbitals) * orbitals.shape[2] ** 2))
    batches = _indices(strings, orbitals).split(batch)
    return torch.cat([torch.linalg.det(orbitals[:, rows]) for rows in batches], dim=1)


def _single_excitations(string: String, n_orbitals: int) -> set[String]:
    occupied = set(string)
    empty = set(range(n_orbitals)) - occupied
    return {tuple(sorted(occupied - {i} | {a})) for i in occupied for a in empty}


def _string_weights(
    coeffs: Tensor, own: Tensor, other: Tensor, threshold: float
) -> tuple[dict[String, float], float]:
    """Weigh strings of one spin, until all those not yet seen weigh less than `threshold` in sum.

    The search spreads by single excitations from the heaviest strings.

    Args:
        coeffs: The coefficients (N,) of a plain sum of determinants.
        own: Its orbitals (N, m, n) of the spin in question.
        other: Its orbitals of the other spin.
        threshold: The share of the norm that may stay unseen.

    Returns:
        The weights, the largest first, and the share of the norm that stayed unseen.
    """

    def overlaps(orbitals: Tensor) -> Tensor:
        return torch.stack([torch.linalg.det(u.mH @ orbitals) for u in orbitals])

    pair_weights = coeffs.conj()[:, None] * overlaps(other) * coeffs
    pair_weights = pair_weights / (pair_weights * overlaps(own)).sum()
    weights: dict[String, float] = {}
    expanded: set[String] = set()
    new = sorted(set(leading_strings(own)))
    while new:
        minors = _minors(own, new)
        weights.update(
            zip(new, (minors.conj() * (pair_weights @ minors)).sum(0).real.tolist(), strict=True)
        )
        weights = dict(sorted(weights.items(), key=lambda item: -item[1]))
        unseen = max(0.0, 1 - sum(weights.values()))
        if unseen < threshold or len(weights) >= _MAX_WEIGHED:
            return weights, unseen
        found: set[String] = set()
        for string in (x for x in weights if x not in expanded):
            expanded.add(string)
            found |= {x for x in _single_excitations(string, own.shape[1]) if x not in weights}
            if len(found) > len(weights) // 2:
                break
        new = sorted(found)
    return weights, 0.0


def _of_unrestricted(psi: SlaterSum, threshold: float) -> LargeCoefficients:
    coeffs, (up, down) = unit_form(psi.expand())
    strings = []
    outside = 0.0
    for own, other in ((up, down), (down, up)):
        weights, unseen = _string_weights(coeffs, own, other, threshold)
        heavy = sum(weight > threshold for weight in weights.values())
        count = min(max(heavy, _FEWEST_STRINGS), _MAX_STRINGS)
        strings.append(list(weights)[:count])
        outside = max(outside, unseen, *list(weights.values())[count : count + 1])
    values = (_minors(up, strings[0]).T * coeffs) @ _minors(down, strings[1])
    values = values.real / math.sqrt(norm_square(psi))
    return LargeCoefficients(strings[0], strings[1], values, math.sqrt(outside))


def _of_spin_projected(psi: SlaterSum, threshold: float) -> LargeCoefficients:
    """Spin rotations mix the two spins, so the weights of this state's strings have no closed form.

    The strings are ranked by their weights before the spin projection. The block of the first few
    then doubles until it holds nearly the whole norm.
    """
    projector = replace(psi.projector, quadrature=psi.projector.quadrature[:0])
    coeffs, (up, down) = unit_form(SlaterSum(psi.coeffs, list(psi.orbitals), projector).expand())
    weights = [_string_weights(coeffs, *x, threshold / 4)[0] for x in ((up, down), (down, up))]
    if up.shape == down.shape:  # the projected state has the same strings for both spins
        both = {x: weights[0].get(x, 0) + weights[1].get(x, 0) for x in weights[0] | weights[1]}
        weights = [both, both]
    ranked = [sorted(x, key=x.__getitem__, reverse=True) for x in weights]
    norm = math.sqrt(norm_square(psi))
    count = _FEWEST_STRINGS
    while True:
        rows, columns = (strings[:count] for strings in ranked)
        flat = amplitudes(psi, [a for a in rows for _ in columns], columns * len(rows))
        values = flat.real.reshape(len(rows), len(columns)) / norm
        outside = max(0.0, 1 - float(values.square().sum()))
        if outside < threshold or count >= min(_MAX_ROTATED_STRINGS, max(map(len, ranked))):
            return LargeCoefficients(rows, columns, values, math.sqrt(outside))
        count *= 2


@torch.no_grad()
def large_coefficients(psi: SlaterSum, tolerance: float) -> LargeCoefficients:
    """Search for all CI coefficients of a real state whose modulus exceeds `tolerance`.

    If there is none, the search is for the largest coefficient.

    Args:
        psi: A state of unrestricted determinants, with any projector.
        tolerance: The smallest modulus of interest.

    Returns:
        A block of the CI vector. It is proved to hold all such coefficients if its `bound` is at
            most `tolerance`.
    """
    search = _of_spin_projected if psi.projector.rotates_spin else _of_unrestricted
    block = search(psi, tolerance**2)
    largest = float(block.values.abs().max())
    if largest < min(tolerance, block.bound):
        return search(psi, largest**2)
    return block
