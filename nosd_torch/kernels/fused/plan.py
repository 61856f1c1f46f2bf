"""Cut the map G -> (J - K)[G] into dense panels for the compiled loop.

The map commutes with transposition, and usually with exchanging the spins, so it acts separately on
sums and differences over both. Within those, the zeros that a point group or a lattice leaves in
the integrals split it further. The panels are the connected components of what remains.
For D2h that is about 1/30 of the dense work.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from nosd_torch.kernels.fused.tables import as_strips
from nosd_torch.kernels.integrals import Integrals

_NEGLIGIBLE = 1e-13


@dataclass(frozen=True, eq=False)
class Plan:
    """Tables for `sweep`. Entries run over p >= q, then spin sum or difference, then parity."""

    slots: Tensor  # where each entry stands among the panels, or behind them if it couples to none
    panels: Tensor  # the first slot of each panel, then the end of the last
    values: Tensor  # each panel in strips of PANEL_ROWS rows, column by column
    density: Tensor  # the entries of the typical density
    fock: Tensor  # the entries of its Fock matrix
    energy: float  # its energy
    integrals: Integrals = field(repr=False)
    _cast: dict[torch.dtype, tuple[Any, ...]] = field(default_factory=dict, repr=False)

    def tables(self, dtype: torch.dtype) -> tuple[Any, ...]:
        """The arrays that the compiled loop reads."""
        if dtype not in self._cast:
            reals = (x.to(dtype).numpy() for x in (self.values, self.density, self.fock))
            self._cast[dtype] = (self.slots.numpy(), self.panels.numpy(), *reals)
        return self._cast[dtype]

    @cached_property
    def flips(self) -> "Plan":
        """The plan for the two blocks of G that flip a spin. They feel exchange only."""
        nothing = tuple(0 * x for x in self.integrals.density)
        return make_plan(replace(self.integrals, one_body=nothing, density=nothing), coulomb=False)


def _matrices(integrals: Integrals, p: Tensor, q: Tensor, coulomb: bool) -> NDArray[np.float64]:
    """The map among the pairs (p, q) for each parity, over pair, then spin sum or difference."""
    blocks = len(integrals.one_body)
    pick = integrals.two_body.pick
    spin = integrals.one_body[0].new_tensor([[1.0, 1.0], [1.0, -1.0]])[:blocks, :blocks]
    rows = p[:, None], q[:, None]

    def part(s: int, t: int, direct: bool) -> Tensor:
        if direct:
            first, second = pick(s, t, *rows, q, p), pick(s, t, *rows, p, q)
        else:
            first, second = -pick(s, t, rows[0], p, q, rows[1]), -pick(s, t, rows[0], q, p, rows[1])
        even = (first + second) * torch.where(p == q, 0.25, 0.5)
        return torch.stack([even, (first - second) / 2 * (p != q)[:, None]])

    mixed = spin.new_zeros(2, len(p), blocks, len(p), blocks)
    if integrals.two_body.spin_free:
        mixed.diagonal(dim1=2, dim2=4).add_(part(0, 0, direct=False)[..., None] / blocks)
        mixed[:, :, 0, :, 0] += part(0, 0, direct=True) if coulomb else 0
    else:
        for s, t in product(range(blocks), repeat=2):
            term = part(s, t, direct=True) + (part(s, t, direct=False) if s == t else 0)
            mixed += torch.einsum("a,b,kxy->kxayb", spin[s], spin[t] / blocks**2, term)
    return mixed.flatten(3).flatten(1, 2).numpy()


def make_plan(integrals: Integrals, *, coulomb: bool = True) -> Plan:
    """Build the tables for integrals on the CPU, one irrep of orbital pairs at a time."""
    blocks = len(integrals.one_body)
    size = len(integrals.one_body[0])
    p, q = torch.tril_indices(size, size, device="cpu")
    irreps = torch.tensor(integrals.irreps or [0] * size, device="cpu")
    slots = np.full((len(p), blocks, 2), -1)
    panels = [0]
    values = [np.zeros(0)]
    for irrep in (irreps[p] ^ irreps[q]).unique():
        chosen = (irreps[p] ^ irreps[q] == irrep).nonzero()[:, 0]
        for parity, matrix in enumerate(_matrices(integrals, p[chosen], q[chosen], coulomb)):
            coupled = np.abs(matrix) > _NEGLIGIBLE
            labels = connected_components(csr_array(coupled), directed=False)[1]
            for label in np.unique(labels[coupled.any(0) | coupled.any(1)]):
                members = np.flatnonzero(labels == label)
                place = chosen.numpy()[members // blocks], members % blocks, parity
                slots[place] = panels[-1] + np.arange(len(members))
                panels.append(panels[-1] + len(members))
                values.append(as_strips(matrix[np.ix_(members, members)]))
    slots[slots < 0] = np.arange(panels[-1], slots.size)

    def entries(symmetric: tuple[Tensor, ...]) -> Tensor:
        each = [x[p, q] for x in symmetric]
        even = torch.stack([each[0] + each[1], each[0] - each[1]] if blocks == 2 else each, dim=1)
        return torch.stack([even, torch.zeros_like(even)], dim=2).flatten()

    energy, fock = integrals.mean_field(integrals.density)
    return Plan(
        torch.from_numpy(slots.ravel()),
        torch.from_numpy(np.array(panels)),
        torch.from_numpy(np.concatenate(values)),
        2 * entries(integrals.density),
        entries(fock) / blocks,
        energy,
        integrals,
    )
