"""Cut the map G -> (J - K)[G] into dense panels for the compiled loop.

The map commutes with transposition, and usually with exchanging the spins, so it acts separately on
sums and differences over both. Within those, the zeros that a point group or a lattice leaves in
the integrals split it further. The panels are the connected components of what remains; no labels
are needed. For D2h that is about 1/30 of the dense work.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from nosd_torch.kernels.fused.sweep import PANEL_ROWS
from nosd_torch.kernels.integrals import Integrals

_NEGLIGIBLE = 1e-13


@dataclass(frozen=True)
class Plan:
    """Tables for `sweep`. Entries run over p >= q, then spin sum or difference, then parity."""

    slots: Tensor  # where each entry stands among the panels, or behind them if it couples to none
    panels: Tensor  # the first slot of each panel, then the end of the last
    values: Tensor  # each panel in strips of PANEL_ROWS rows, column by column
    density: Tensor  # the entries of the typical density
    fock: Tensor  # the entries of its Fock matrix
    energy: float  # its energy

    def tables(self, dtype: torch.dtype) -> tuple[Any, ...]:
        """The arrays that the compiled loop reads."""
        reals = (x.to(dtype).numpy() for x in (self.values, self.density, self.fock))
        return (self.slots.numpy(), self.panels.numpy(), *reals)


def make_plan(integrals: Integrals) -> Plan:
    """Build the tables for integrals on the CPU."""
    blocks, size = len(integrals.one_body), len(integrals.one_body[0])
    p, q = torch.tril_indices(size, size, device="cpu")
    direct, crossed = p * size + q, q * size + p
    spin = integrals.one_body[0].new_tensor([[1.0, 1.0], [1.0, -1.0]])[:blocks, :blocks]
    parts = spin.new_zeros(blocks, blocks, 2, len(p), len(p))
    for s in range(blocks):
        for t in range(blocks):
            eri = integrals.two_body.block(s, t)
            rows = eri[p, q].mT - eri[p, :, :, q] if s == t else eri[p, q].mT
            first, second = rows.flatten(1)[:, direct], rows.flatten(1)[:, crossed]
            parts[s, t, 0] = (first + second) * torch.where(p == q, 0.25, 0.5)
            parts[s, t, 1] = (first - second) / 2 * (p != q)[:, None]
    mixed = torch.einsum("as,bt,stkxy->kxayb", spin, spin / blocks**2, parts)
    matrices = mixed.reshape(2, len(p) * blocks, -1).numpy()

    slots = np.full((len(p) * blocks, 2), -1)
    panels, values = [0], [np.zeros(0)]
    for parity, matrix in enumerate(matrices):
        coupled = np.abs(matrix) > _NEGLIGIBLE
        labels = connected_components(csr_array(coupled), directed=False)[1]
        for label in np.unique(labels[coupled.any(0) | coupled.any(1)]):
            members = np.flatnonzero(labels == label)
            slots[members, parity] = panels[-1] + np.arange(len(members))
            panels.append(panels[-1] + len(members))
            panel = np.pad(
                matrix[np.ix_(members, members)], ((0, -len(members) % PANEL_ROWS), (0, 0))
            )
            values.append(panel.reshape(-1, PANEL_ROWS, len(members)).transpose(0, 2, 1).ravel())
    slots[slots < 0] = np.arange(panels[-1], slots.size)

    def entries(symmetric: tuple[Tensor, ...]) -> Tensor:
        even = torch.stack([x[p, q] for x in symmetric], dim=1) @ spin
        return torch.stack([even, torch.zeros_like(even)], dim=2).flatten()

    energy, fock = integrals.mean_field(integrals.density)
    return Plan(
        torch.from_numpy(slots.ravel()),
        torch.from_numpy(np.array(panels)),
        torch.from_numpy(np.concatenate(values)),
        2 * entries(integrals.density),
        entries(fock) / blocks,
        energy,
    )
