"""The EIDOS blocks: second derivatives by the first orbital of a bra and of a ket.

With sigma and tau the spins that vary, G = U_J inv(A) U_I+, Q = 1 - G and F = h + J[G] - K[G],

    a = first column of U_J inv(A) (spin sigma)      b = first row of inv(A) U_I+ (spin tau)
    alpha = inv(A)_11 if sigma = tau, else 0
    S / S_IJ = a b + alpha Q_sigma
    H / S_IJ = e S / S_IJ + Q_sigma F_sigma a b + a b F_tau Q_tau - delta (b F a) Q_sigma
               + Q_sigma (K[a b] - delta J[a b] + alpha F_sigma) Q_tau

G and b both end in U_I+, so integrals with one index turned into the bra's orbitals make a pair
cost O(o m^3).
"""

import torch
from torch import Tensor

from nosd_torch.kernels.integrals import Integrals
from nosd_torch.kernels.pairs import Pairs, pair_batches
from nosd_torch.kernels.types import Blocks


class BraBlocks:
    """The integrals that one bra needs when the first orbital of block `spin` varies."""

    def __init__(self, integrals: Integrals, bra: Blocks, spin: int, directions: Tensor) -> None:
        """bra: blocks (m, o_s). directions (m, d): the vectors that may replace that orbital."""
        self.bra, self.spin, self.directions, self.core = bra, spin, directions, integrals.core
        self.one_body = tuple(h.to(directions.dtype) for h in integrals.one_body)
        two_body, blocks = integrals.two_body, range(len(bra))
        direct = [two_body.half(t, spin, bra[t]) for t in blocks]  # (i r|p q)
        exchange = [x.transpose(1, 3) for x in direct]  # (i q|p r) as [i, r, p, q]
        # Each matrix maps the rows (i, r) of theta to an operator.
        self.exchange = [
            (x - direct[t] if t == spin else x).flatten(2).flatten(0, 1)
            for t, x in enumerate(exchange)
        ]
        self.fock = torch.cat(
            [-self.exchange[t] if t == spin else direct[t].flatten(2).flatten(0, 1) for t in blocks]
        )
        self.rows = None
        if len(bra) == 2:  # of the other spin's Fock matrix, only the bra's occupied rows matter
            other = 1 - spin
            own = bra[other].mH @ two_body.half(other, other, bra[other])
            parts = {
                spin: bra[other].mH @ two_body.half(spin, other, bra[spin]),
                other: own - own.transpose(0, 2),
            }
            self.rows = torch.cat([parts[t].flatten(2).flatten(0, 1) for t in blocks])

    def _regular(self, pairs: Pairs, tau: int, targets: Tensor, shift: float) -> Tensor:
        sigma, bra, size = self.spin, self.bra, len(self.directions)
        thetas = [a.mT @ u.mT for u, a in zip(pairs.kets, pairs.inverse, strict=True)]  # (P, o, m)
        flat = torch.cat([x.flatten(1) for x in thetas], dim=1)
        fock = torch.addmm(self.one_body[sigma].flatten(), flat, self.fock).unflatten(
            1, (size, size)
        )
        rows = {sigma: bra[sigma].mH @ fock}
        if self.rows is not None:
            core_rows = bra[1 - sigma].mH @ self.one_body[1 - sigma]
            rows[1 - sigma] = torch.addmm(core_rows.flatten(), flat, self.rows).unflatten(
                1, core_rows.shape
            )
        terms = [
            ((f + bra[s].mH @ self.one_body[s]) * thetas[s]).sum((1, 2)) for s, f in rows.items()
        ]
        energy = self.core - shift + torch.stack(terms).sum(0) / 2
        energy = energy[:, None, None]

        a, first_row = thetas[sigma][:, 0, :, None], pairs.inverse[tau][:, :1]
        b_fock = first_row @ rows[tau]
        middle = ((first_row.mT * a.mT).flatten(1) @ self.exchange[tau]).unflatten(1, (size, size))
        projected = bra[tau].mH @ targets
        right = torch.baddbmm(
            targets, thetas[tau].mT, projected, alpha=-1
        )  # Q_tau, towards the ket
        left = self.directions.mH - (self.directions.mH @ thetas[sigma].mT) @ bra[sigma].mH
        column, row = self.directions.mH @ a, first_row @ projected
        overlap = column * row
        hamiltonian = (left @ (fock @ a)) * row + column * (b_fock @ right)
        if sigma == tau:
            alpha, q = first_row[:, :, :1], self.directions.mH @ right
            middle.addcmul_(alpha, fock)
            overlap.addcmul_(alpha, q)
            hamiltonian.addcmul_(b_fock @ a, q, value=-1)
        hamiltonian.addcmul_(energy, overlap).baddbmm_(left @ middle, right)
        return torch.stack([hamiltonian, overlap], dim=1)

    def add_to(
        self,
        total: Tensor,
        slots: Tensor,
        weights: Tensor,
        kets: Blocks,
        tau: int,
        targets: Tensor,
        shift: float,
    ) -> None:
        """Add weights[J] times the blocks of H - shift and of S to total[slots[J]], (2, d, d').

        The first orbital of each ket's block `tau` varies, within `targets` (K, m, d').
        """
        for pairs in pair_batches(self.bra, kets, order=4, numbers=16 * len(self.directions) ** 2):
            blocks = self._regular(pairs, tau, targets[pairs.index], shift)
            blocks *= (weights[pairs.index] * pairs.overlap)[:, None, None, None]
            total.index_add_(0, slots[pairs.index], blocks)
