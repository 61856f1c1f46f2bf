"""The EIDOS blocks: second derivatives by the first orbital of a bra and of a ket.

With sigma and tau the spins that vary, G = U_J inv(A) U_I+, Q = 1 - G and F = h + J[G] - K[G],

    a = first column of U_J inv(A) (spin sigma)      b = first row of inv(A) U_I+ (spin tau)
    alpha = inv(A)_11 if sigma = tau, else 0
    S / S_IJ = a b + alpha Q_sigma
    H / S_IJ = e S / S_IJ + Q_sigma F_sigma a b + a b F_tau Q_tau - delta (b F a) Q_sigma
               + Q_sigma (K[a b] - delta J[a b] + alpha F_sigma) Q_tau

G and b both end in U_I+, so integrals with one index transformed to the bra's orbitals make a
pair cost O(o m^3).
"""

import torch
from torch import Tensor

from nosd_torch.kernels.integrals import Integrals
from nosd_torch.kernels.pairs import Pairs, project
from nosd_torch.kernels.types import Blocks, in_precision


def block_numbers(integrals: Integrals, bras: Blocks) -> tuple[int, int]:
    """How many numbers `BraBlocks` holds in memory for each bra, and for each pair."""
    size = bras[0].shape[1]
    electrons = sum(u.shape[2] for u in bras)
    return integrals.two_body.transform_cost(electrons)[1] + electrons * size**3, 10 * size**2


class BraBlocks:
    """The integrals that B bras need when the first orbital of block `spin` varies.

    Matrices are held transposed. They are computed as changes from the bra's own matrices, which
    loses fewer digits in single precision.
    """

    def __init__(
        self, integrals: Integrals, bras: Blocks, spin: int, directions: Tensor, shift: float
    ) -> None:
        """Transform the integrals for `bras` (B, m, o_s).

        The orbital that varies may be replaced by any of the `directions` (B, m, d), whose dtype
        sets the precision.
        """
        self.bras = in_precision(bras, directions)
        self.spin = spin
        self.directions = directions
        two_body = integrals.two_body
        blocks = range(len(bras))

        def operator(s: int, t: int, kind: str) -> Tensor:
            """Maps theta^T of block t, as (i, r), to a transposed field on block s."""
            half = two_body.half(s, t, self.bras[t], kind).flatten(1, 2)
            # Of the other spin's Fock matrix, only the bra's rows matter.
            return (half if s == spin else project(half, self.bras[s])).flatten(2)

        self.fields = {
            s: [operator(s, t, "J-K" if s == t else "J") for t in blocks] for s in blocks
        }
        self.exchange = [  # less its sign, for the same spin
            self.fields[spin][t] if t == spin else operator(spin, t, "K") for t in blocks
        ]
        own = [u.mT.flatten(1)[:, None] for u in self.bras]
        self.fock = {}
        self.rows = {}
        twice = []
        for s in blocks:
            h = integrals.one_body[s].to(bras[s].dtype)
            core_rows = h @ bras[s].conj()
            base = h.expand(len(directions), -1, -1) if s == spin else core_rows
            fock = base + self._field(s, own).view(base.shape)
            rows_t = fock @ bras[s].conj() if s == spin else fock
            twice.append(((core_rows + rows_t) * bras[s]).sum((1, 2)))
            self.fock[s], self.rows[s] = (x[:, None].to(directions.dtype) for x in (fock, rows_t))
        self.energy = (integrals.core - shift + torch.stack(twice).sum(0) / 2).to(directions.dtype)

    def _field(self, s: int, thetas: list[Tensor]) -> Tensor:
        total = thetas[0] @ self.fields[s][0]
        return total.baddbmm_(thetas[1], self.fields[s][1]) if len(thetas) == 2 else total

    def blocks(self, pairs: Pairs, tau: int, targets: Tensor, group: int) -> Tensor:
        """The blocks of H - shift and of S, summed over groups of kets: (2, B, groups, d, d').

        The first orbital of each ket's block `tau` varies, within `targets` (1 or B, K, d', m),
        which are transposed and carry the ket's weight.
        """
        sigma = self.spin
        bras = self.bras
        thetas = pairs.thetas()
        changes = [x - u.mT[:, None] for x, u in zip(thetas, bras, strict=True)]
        flat = [x.flatten(2) for x in changes]
        grid = pairs.overlap.shape
        rows = {
            s: self._field(s, flat).view(*grid, *x.shape[2:]).add_(x) for s, x in self.fock.items()
        }
        fock = rows[sigma]
        rows[sigma] = project(fock, bras[sigma])
        twice = [((self.rows[s] + f).mT * changes[s]).sum((2, 3)) for s, f in rows.items()]
        energy = (self.energy[:, None] + torch.stack(twice).sum(0) / 2)[..., None, None]

        a = thetas[sigma][:, :, :1]
        first_row = pairs.inverse[tau][:, :, :1].mT
        source = first_row * (-a if sigma == tau else a)
        middle = (source.flatten(2) @ self.exchange[tau]).view(fock.shape)
        b_fock = rows[tau] @ first_row
        right = targets * pairs.overlap[..., None, None]
        inside = project(right, bras[tau])
        right.flatten(0, 1).baddbmm_(inside.flatten(0, 1), thetas[tau].flatten(0, 1), alpha=-1)  # Q
        row = inside @ first_row
        on_directions = project(thetas[sigma], self.directions)

        def summed(values: Tensor) -> Tensor:
            whole = pairs.onto_kets(values)
            return whole.unflatten(1, (-1, group)).sum(2) if group > 1 else whole

        overlap = summed(row * on_directions[:, :, :1])
        if sigma == tau:
            alpha = first_row[:, :, :1]
            middle.addcmul_(alpha, fock)
            middle.diagonal(dim1=2, dim2=3).add_((energy * alpha - a @ b_fock)[..., 0])
            overlap += project(summed(alpha * right), self.directions)
        # H = Q_sigma x + a y, and Q_sigma = 1 - theta O+.
        x = (right @ middle).addcmul_(row, a @ fock)
        inside = project(x, bras[sigma])
        inside[..., :1] -= right @ b_fock + energy * row
        hamiltonian = project(summed(x), self.directions) - summed(inside @ on_directions)
        return torch.stack([hamiltonian, overlap]).mT
