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
        # Each operator maps theta = U inv(A), as (r, i), to a transposed matrix (q, p).
        direct = [integrals.two_body.last(spin, t, u) for t, u in enumerate(bra)]
        own = direct[spin] - direct[spin].transpose(0, 2)
        self.fock = [
            (own if t == spin else x).flatten(2).flatten(0, 1).T for t, x in enumerate(direct)
        ]
        self.exchange = list(self.fock)  # less its sign, for the same spin
        self.rows = []
        if len(bra) == 2:  # of the other spin's Fock matrix, only the bra's occupied rows matter
            other = 1 - spin
            self.exchange[other] = direct[other].transpose(0, 2).flatten(2).flatten(0, 1).T
            shared = integrals.two_body.spin_free
            inner = direct[other] if shared else integrals.two_body.last(other, other, bra[other])
            # (ir|jq) as [r, i, q, j], for i of either spin and j of the other
            parts = [
                (u.mH @ x.flatten(2)).unflatten(2, x.shape[2:])
                for u, x in ((bra[spin], direct[other]), (bra[other], inner))
            ]
            parts[1] = parts[1] - parts[1].transpose(1, 3)
            self.rows = [parts[t == other].transpose(2, 3).flatten(2).flatten(0, 1) for t in (0, 1)]

    def _regular(self, pairs: Pairs, tau: int, targets: Tensor, shift: float) -> Tensor:
        sigma, bra, size = self.spin, self.bra, len(self.directions)
        columns = [u @ a for u, a in zip(pairs.kets, pairs.inverse, strict=True)]
        thetas = [x.mT for x in columns]

        def applied(constant: Tensor, operators: list[Tensor]) -> Tensor:
            total = constant.flatten().repeat(len(targets), 1)
            for x, operator in zip(columns, operators, strict=True):
                total.addmm_(x.flatten(1), operator)
            return total.unflatten(1, constant.shape)

        fock = applied(self.one_body[sigma].T, self.fock).mT
        rows = {sigma: (fock.mT @ bra[sigma].conj()).mT}
        if self.rows:
            rows[1 - sigma] = applied(bra[1 - sigma].mH @ self.one_body[1 - sigma], self.rows)
        terms = [
            ((f + bra[s].mH @ self.one_body[s]) * thetas[s]).sum((1, 2)) for s, f in rows.items()
        ]
        energy = self.core - shift + torch.stack(terms).sum(0) / 2
        energy = energy[:, None, None]

        a, first_row = columns[sigma][:, :, :1], pairs.inverse[tau][:, :1]
        b_fock, source = first_row @ rows[tau], (-a if sigma == tau else a) * first_row
        middle = (source.flatten(1) @ self.exchange[tau]).unflatten(1, (size, size)).mT
        projected = (targets.mT @ bra[tau].conj()).mT
        right = torch.baddbmm(targets, columns[tau], projected, alpha=-1)  # Q_tau, towards the ket
        turned = thetas[sigma] @ self.directions.conj()
        left = self.directions.mH - turned.mT @ bra[sigma].mH
        column, row = turned.mT[:, :, :1], first_row @ projected
        blocks = targets.new_empty(2, len(targets), left.shape[1], right.shape[2])
        hamiltonian, overlap = blocks
        torch.mul(column, row, out=overlap)
        torch.bmm(
            torch.cat([left @ (fock @ a), column], 2),
            torch.cat([row, b_fock @ right], 1),
            out=hamiltonian,
        )
        if sigma == tau:
            alpha, q = first_row[:, :, :1], (right.mT @ self.directions.conj()).mT
            middle.addcmul_(alpha, fock)
            overlap.addcmul_(alpha, q)
            hamiltonian.addcmul_(b_fock @ a, q, value=-1)
        hamiltonian.addcmul_(energy, overlap).baddbmm_(left @ middle, right)
        return blocks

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
            blocks = self._regular(pairs, tau, targets[pairs.origin], shift)
            blocks *= (weights[pairs.origin] * pairs.overlap)[:, None, None]
            total.index_add_(0, slots[pairs.origin], blocks.transpose(0, 1))
