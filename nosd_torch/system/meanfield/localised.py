"""Broken symmetry as a chemist makes it: from the high-spin state, by flipping local spins.

Descent from the restricted mean field rarely finds the high-spin centres of a metal cluster. The
state with all open shells parallel has no such traps. Everything here follows from the integrals
alone, whatever orbitals they are over.
"""

from dataclasses import dataclass
from itertools import permutations, product

import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from nosd_torch.kernels.integrals import Integrals
from nosd_torch.kernels.linalg import complement, eye, random_normal
from nosd_torch.system.meanfield.reference import Reference, canonical, densities, natural_orbitals

_LOCALISING_STEPS = 40
_CHAINS = 64
_LEAST_REPULSION = 0.1  # hartree
_LEAST_GAIN = 1e-10  # hartree; an exchange of two spins that gains less is not made
_ENERGY_DIGITS = 8  # of Ising states that agree to these digits, the first is taken
_HUND_EXCHANGE = 0.01  # hartree; two orbitals of one shell have more, those of two atoms far less
_ON_SITE = 2 / 3  # of the potential within a centre; its neighbours feel a third to a half
_FEW_CENTRES = 4  # all their flips are kept, even those that are no Ising minimum
_MANY_CENTRES = 10  # beyond these, the flips are too many to list


def _localised(integrals: Integrals, space: Tensor, rng: torch.Generator) -> Tensor:
    """Orbitals within `space` (m, k) that raise sum_i (ii|ii), as Edmiston and Ruedenberg's do.

    The sum is convex, so the rotation nearest to its gradient never lowers it.
    """
    unit = eye(space.shape[1], space)
    gradient = unit + 0.3 * random_normal(unit.shape, unit, rng, real=True)
    inner = integrals.two_body.rotated(space)
    for _ in range(_LOCALISING_STEPS):
        left, _, right = torch.linalg.svd(gradient)
        rotation: Tensor = left @ right
        gradient = torch.einsum("ipq,qi->pi", inner.fields(0, 1, rotation), rotation)
    return space @ rotation


def ising_couplings(
    integrals: Integrals, closed: Tensor, orbitals: Tensor
) -> tuple[Tensor, Tensor]:
    """The Ising couplings and the exchange integrals, (k, k), of localised open `orbitals` (m, k).

    A coupling is the energy of parallel spins less that of opposite ones, which is superexchange
    less direct exchange. `closed` (m, c) has the doubly occupied orbitals.
    """
    inner = integrals.two_body.rotated(orbitals)
    unit = eye(orbitals.shape[1], orbitals)
    same, opposite = (inner.fields(0, s, unit).diagonal(dim1=1, dim2=2) for s in (0, 1))
    fock = integrals.fock(densities((torch.cat([closed, orbitals], dim=1), closed)))
    hopping = orbitals.T @ torch.stack(fock).mean(0) @ orbitals
    repulsion = (opposite.diagonal()[:, None] + opposite.diagonal()) / 2 - opposite
    superexchange = 2 * hopping.square() / repulsion.clamp(min=_LEAST_REPULSION)
    return (superexchange + same - opposite).fill_diagonal_(0), opposite - same


def _centre_labels(couplings: Tensor, exchange: Tensor) -> Tensor:
    """The number of each open orbital's centre, (k,), from the two matrices of `ising_couplings`.

    A lone orbital joins a shell that holds it parallel, as a metal holds a hole on its ligand.
    """
    is_hund = (exchange > _HUND_EXCHANGE) & (couplings < 0)
    labels = torch.from_numpy(connected_components(is_hund.numpy())[1]).long()
    members = torch.nn.functional.one_hot(labels).to(couplings)
    strongest, partner = (couplings @ members).min(1)
    is_lone = members.sum(0)[labels] == 1
    return torch.where(is_lone & (strongest < -_HUND_EXCHANGE), partner, labels)


def _ising_minima(couplings: Tensor, spins: Tensor) -> Tensor:
    """Let each row of `spins` (starts, k) descend, by exchanging an up spin with a down spin."""
    size = len(couplings)
    for _ in range(2 * size):
        fields = spins @ couplings
        change = fields[:, None, :] - fields[:, :, None] - 2 * couplings  # [start, up, down]
        gain, best = change.where(spins[:, :, None] > spins[:, None, :], 0).flatten(1).min(1)
        if gain.min() >= -_LEAST_GAIN:
            break
        pair = torch.stack([best // size, best % size], dim=1)
        signs = torch.where(gain < -_LEAST_GAIN, -1, 1)
        spins = spins.scatter(1, pair, spins.gather(1, pair) * signs[:, None])
    return spins


def _sorted_by(matrix: Tensor, space: Tensor) -> Tensor:
    """The eigenvectors of a matrix (m, m) within a space (m, k), the lowest first."""
    vectors: Tensor = torch.linalg.eigh(space.T @ matrix @ space)[1]
    return space @ vectors


@dataclass(frozen=True, eq=False)
class OpenShells:
    """A high-spin determinant, as its doubly occupied orbitals and its magnetic centres.

    Attributes:
        closed: The doubly occupied orbitals, (m, c).
        centres: The localised open orbitals (m, k) of each centre, which Hund's rule couples.
    """

    integrals: Integrals
    closed: Tensor
    centres: tuple[Tensor, ...]

    @classmethod
    def of(cls, integrals: Integrals, high: Reference, rng: torch.Generator) -> "OpenShells":
        """Localise a high-spin solution. Centres come in the order of their orbitals."""
        up, down = high.counts
        natural = natural_orbitals(high)
        closed = natural[:, :down]
        orbitals = _localised(integrals, natural[:, down:up], rng)
        labels = _centre_labels(*ising_couplings(integrals, closed, orbitals))
        centres = [orbitals[:, labels == k] for k in labels.unique()]
        position = torch.arange(len(natural), device="cpu").to(natural)
        centres.sort(key=lambda x: float(position @ x.square().mean(1)))
        return cls(integrals, closed, tuple(centres))

    @property
    def sizes(self) -> tuple[int, ...]:
        """The number of open orbitals on each centre."""
        return tuple(x.shape[1] for x in self.centres)

    @property
    def _open(self) -> Tensor:
        return torch.cat(self.centres, dim=1)

    def _mean_field(self) -> tuple[float, tuple[Tensor, ...]]:
        occupied = torch.cat([self.closed, self._open], dim=1), self.closed
        return self.integrals.mean_field(densities(occupied))

    def _potential(self, centre: Tensor) -> Tensor:
        """The Coulomb matrix (m, m) of one electron that is spread over a centre (m, k)."""
        return self.integrals.two_body.coulomb(0, 0, centre @ centre.T) / centre.shape[1]

    def sites(self) -> tuple[Tensor, ...]:
        """All orbitals (m, r), open or not, that lie where each centre does: about its atom's."""
        found = []
        for centre in self.centres:
            potential = self._potential(centre)
            values, vectors = torch.linalg.eigh(potential)
            own = (centre.T @ potential @ centre).diagonal().mean()
            found.append(vectors[:, values / own > _ON_SITE])
        return tuple(found)

    def flipped(self, n_up: int, most: int, rng: torch.Generator) -> list[Reference]:
        """Up to `most` determinants with `n_up` open spins up, in the order of an Ising model.

        Whole centres are flipped wherever that gives the right number.
        """
        orbitals = self._open
        couplings = ising_couplings(self.integrals, self.closed, orbitals)[0]
        sizes, size = self.sizes, len(couplings)
        signs = product((1, -1), repeat=len(sizes)) if len(sizes) <= _MANY_CENTRES else ()
        rows = ([x for x, n in zip(row, sizes, strict=True) for _ in range(n)] for row in signs)
        spins = couplings.new_tensor([row for row in rows if row.count(1) == n_up])
        if not len(spins):
            order = torch.rand(_CHAINS, size, device="cpu", generator=rng).argsort(1)
            spins = _ising_minima(couplings, 2 * (order < n_up).to(couplings) - 1)
        elif len(sizes) > _FEW_CENTRES:
            spins = _ising_minima(couplings, spins)
        energies = ((spins @ couplings) * spins).sum(1).round(decimals=_ENERGY_DIGITS)
        first_of_each = (energies == energies.unique()[:most, None]).int().argmax(1)
        return [
            canonical(
                self.integrals,
                tuple(torch.cat([self.closed, orbitals[:, x]], dim=1) for x in (ups, ~ups)),
            )
            for ups in spins[first_of_each] > 0
        ]

    def _with_valences_exchanged(self, smaller: int, larger: int) -> "OpenShells":
        """Move one electron, so that a centre gains an open orbital and a larger one loses one.

        Shells that are more than half full pass a down electron one way, and others an up electron
        the other way. The energy decides. A test charge on the smaller centre picks out its orbital
        from those of the ligands.
        """
        own, other = self.centres[smaller], self.centres[larger]
        up, down = self._mean_field()[1]
        probe = self._potential(own)

        def moved(closed: Tensor, gained: Tensor, kept: Tensor) -> OpenShells:
            centres = list(self.centres)
            centres[smaller], centres[larger] = torch.cat([own, gained], dim=1), kept
            return OpenShells(self.integrals, closed, tuple(centres))

        options = []
        if self.closed.shape[1]:
            donors, takers = _sorted_by(down + probe, self.closed), _sorted_by(down, other)
            closed = torch.cat([donors[:, :-1], takers[:, :1]], dim=1)
            options.append(moved(closed, donors[:, -1:], takers[:, 1:]))
        empty = complement(torch.cat([self.closed, self._open], dim=1))
        if empty.shape[1]:
            donors, takers = _sorted_by(up, other), _sorted_by(up - probe, empty)
            options.append(moved(self.closed, takers[:, :1], donors[:, :-1]))
        return min(options, key=lambda x: x._mean_field()[0], default=self)

    def charge_patterns(self, most: int) -> list["OpenShells"]:
        """This pattern, and those in which centres of mixed valence have changed places."""
        found = {self.sizes: self}
        queue = [self]
        for pattern in queue:
            for a, b in permutations(range(len(self.centres)), 2):
                sizes = list(pattern.sizes)
                sizes[a], sizes[b] = sizes[b], sizes[a]
                if sizes[a] == sizes[b] + 1 and tuple(sizes) not in found and len(found) < most:
                    queue.append(pattern._with_valences_exchanged(a, b))
                    found[tuple(sizes)] = queue[-1]
        return list(dict.fromkeys(queue))
