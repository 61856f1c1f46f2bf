"""Spatial symmetries of integrals: test them, find them, and diagonalise them."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Literal

import torch
from torch import Tensor

from nosd_torch.kernels.integrals import Dense, Integrals
from nosd_torch.kernels.linalg import eye, random_normal, seeded

Kind = Literal["point", "axial", "lattice"]
"""An operation of an abelian point group, a rotation about an axis, or a move of lattice sites."""

EXACT = 1e-8
"""Violations below this are rounding."""

NEARLY = 2e-4
"""Dense integrals may violate a reflection by this much. They are then averaged over the group,
which leaves the energy of a projected state exactly as it is."""

_MAX_GENERATORS = 4


@dataclass(frozen=True)
class Operation:
    """An orthogonal matrix on the orbitals. Those of kind "point" commute and square to one."""

    name: str
    kind: Kind
    matrix: Tensor  # (m, m)


@dataclass(frozen=True)
class Symmetries:
    """Generators, each normalising the group of those before it, and names for their characters."""

    operations: tuple[Operation, ...] = ()
    group: str = ""
    irreps: dict[str, dict[str, int]] = field(default_factory=dict)  # irrep -> operation -> +-1

    def matrices(self, kind: Kind) -> list[Tensor]:
        """The generators of one kind."""
        return [operation.matrix for operation in self.operations if operation.kind == kind]


def _probe(integrals: Integrals) -> tuple[Tensor, ...]:
    like = integrals.one_body[0]
    noise = random_normal((len(integrals.one_body), 2, len(like), 2), like, seeded(0), real=True)
    return tuple(x[0] @ x[1].T / len(like) for x in noise)


def violation(integrals: Integrals, matrix: Tensor, image: Integrals | None = None) -> float:
    """How far an operation is from mapping the integrals onto `image`, by default themselves.

    It is judged by the Fock matrix of a random density.
    """
    probe = _probe(integrals)
    moved = (image or integrals).fock(tuple(matrix @ d @ matrix.T for d in probe))
    pairs = zip(moved, integrals.fock(probe), strict=True)
    return max(float((a - matrix @ b @ matrix.T).abs().max()) for a, b in pairs)


def spin_violation(integrals: Integrals) -> float:
    """How far the integrals are from being the same for both spins."""
    difference = float((integrals.one_body[0] - integrals.one_body[-1]).abs().max())
    tensors = integrals.two_body.tensors if isinstance(integrals.two_body, Dense) else ()
    return max([difference, *(float((x - tensors[0]).abs().max()) for x in tensors[1:])])


def adapted_basis(reflections: Sequence[Tensor], fock: Tensor) -> Tensor:
    """Orbitals that diagonalise commuting reflections, and `fock` within each of their irreps."""
    codes = sum((2**k * (r + r.T) / 4 for k, r in enumerate(reflections)), torch.zeros_like(fock))
    values, vectors = torch.linalg.eigh(codes)
    irreps = (values - values[0]).round()
    spaces = [vectors[:, irreps == irrep] for irrep in irreps.unique()]
    return torch.cat([x @ torch.linalg.eigh(x.T @ fock @ x)[1] for x in spaces], dim=1)


def verified(integrals: Integrals, candidates: Iterable[Operation]) -> tuple[Operation, ...]:
    """The independent candidates that the integrals really have, made exactly orthogonal."""
    loose = NEARLY if isinstance(integrals.two_body, Dense) else EXACT
    unit = eye(len(integrals.one_body[0]), integrals.one_body[0])
    kept: list[Operation] = []
    products = [unit]
    for operation in candidates:
        point, matrix = operation.kind == "point", operation.matrix
        tolerance = loose if point else EXACT
        # Minus one on every orbital only counts the electrons.
        known = any(min((matrix - p).abs().max(), (matrix + p).abs().max()) < 0.1 for p in products)
        if known or (matrix @ matrix.T - unit).abs().max() > 10 * tolerance:
            continue
        if violation(integrals, matrix) < tolerance and (
            not point or len(products) < 2**_MAX_GENERATORS
        ):
            kept.append(operation)
            products += [p @ matrix for p in products] if point else []
    reflections = [operation.matrix for operation in kept if operation.kind == "point"]
    basis = adapted_basis(reflections, torch.zeros_like(unit))

    def exact(operation: Operation) -> Operation:
        if operation.kind != "point" or is_diagonal(operation.matrix):
            rounded = operation.matrix.round() if operation.kind == "point" else operation.matrix
            return Operation(operation.name, operation.kind, rounded)
        signs = (basis.T @ operation.matrix @ basis).diagonal().sign()
        return Operation(operation.name, "point", basis * signs @ basis.T)

    return tuple(exact(operation) for operation in kept)


def named_symmetries(
    integrals: Integrals,
    candidates: Sequence[Operation],
    group: str,
    table: dict[str, dict[str, int]],
) -> Symmetries:
    """Verify the candidates, and keep the names of a character table if all its operations hold.

    On few orbitals, an operation may act as plus or minus a product of others. Irreps that
    contradict this hold no state, and are left out.
    """
    operations = verified(integrals, candidates)
    kept = [operation for operation in operations if operation.kind == "point"]
    electrons = round(sum(float(d.trace()) for d in integrals.density))
    products: list[tuple[Tensor, list[str]]] = [
        (eye(len(integrals.one_body[0]), integrals.one_body[0]), [])
    ]
    for operation in kept:
        products += [
            (matrix @ operation.matrix, [*names, operation.name]) for matrix, names in products
        ]
    matrices, irreps = {operation.name: operation.matrix for operation in candidates}, dict(table)
    for name in next(iter(table.values()), {}):
        found = [
            (sign, names)
            for matrix, names in products
            for sign in (1, -1)
            if name in matrices and (matrices[name] - sign * matrix).abs().max() < 0.01
        ]
        if not found:  # the integrals have less symmetry than the table
            return Symmetries(tuple(kept))
        sign, names = found[0]
        irreps = {
            k: row
            for k, row in irreps.items()
            if row[name] == sign**electrons * math.prod(row[x] for x in names)
        }
    rows = {k: {x.name: row[x.name] for x in kept if x.name in row} for k, row in irreps.items()}
    return Symmetries(operations, group if rows else "", rows)


def is_diagonal(matrix: Tensor) -> bool:
    """Whether a matrix is diagonal up to rounding."""
    return bool((matrix - torch.diag(matrix.diagonal())).abs().max() < 1e-10)


def sign_symmetries(integrals: Integrals) -> list[Operation]:
    """Sign changes of the orbitals that leave the integrals alone, found without any labels.

    Each integral that is not zero demands an even number of sign changes among its indices: a
    linear system over GF(2), in which an integer holds one bit for each orbital.
    """
    size, two_body = len(integrals.one_body[0]), integrals.two_body
    noise = 1e-6 if isinstance(two_body, Dense) else EXACT
    rows = (
        [x.reshape(size**2, -1) for x in two_body.tensors]
        if isinstance(two_body, Dense)
        else [two_body.vectors.transpose(0, 1).flatten(1)]
    )
    bits = [(1 << p) ^ (1 << q) for p in range(size) for q in range(size)]
    demands = {
        bits[i]
        for h in integrals.one_body
        for i in (h.flatten().abs() > noise).nonzero()[:, 0].tolist()
    }
    for matrix in rows:
        coupled = matrix.abs() > noise
        first = coupled.byte().argmax(1)
        for anchor in first[coupled.any(1)].unique().tolist():
            others = coupled[first == anchor].any(0).nonzero()[:, 0].tolist()
            demands |= {bits[anchor] ^ bits[i] for i in others}
    solutions = [1 << p for p in range(1, size)]  # orbital 0 keeps its sign
    for demand in sorted(demands):
        odd = [x for x in solutions if (x & demand).bit_count() % 2]
        if odd:
            solutions = [x ^ odd[0] if x in odd else x for x in solutions if x != odd[0]]
    like = integrals.one_body[0]
    return [
        Operation(
            f"sign{k + 1}",
            "point",
            torch.diag(like.new_tensor([1 - 2 * (x >> p & 1) for p in range(size)])),
        )
        for k, x in enumerate(solutions[:_MAX_GENERATORS])
    ]


def labelled_symmetries(integrals: Integrals, orbsym: Sequence[int]) -> Symmetries:
    """The sign symmetries, named by a file's ORBSYM where the integrals bear it out.

    Molpro's labels less one, and PySCF's zero-based ones modulo ten, multiply as bits under XOR.
    """
    base = 0 if 0 in orbsym else 1
    codes = [(label - base) % 10 for label in orbsym]
    like = integrals.one_body[0]
    stated = [
        Operation(
            f"bit{k}", "point", torch.diag(like.new_tensor([1 - 2 * (c >> k & 1) for c in codes]))
        )
        for k in range(3)
        if any(c >> k & 1 for c in codes)
    ]
    if any(violation(integrals, operation.matrix) > NEARLY for operation in stated):
        stated = []
    bits = [int(operation.name[3]) for operation in stated]
    table = {
        str(code + base): {f"bit{k}": 1 - 2 * (code >> k & 1) for k in bits}
        for code in range(8)
        if stated and not code & ~sum(1 << k for k in bits)
    }
    return named_symmetries(integrals, stated + sign_symmetries(integrals), "ORBSYM", table)
