"""Choose a projector: which symmetries to use, and in which sector."""

import cmath
import math
import re
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from nosd_torch.ansatz.projector import Projector
from nosd_torch.ansatz.quadrature import spin_quadrature
from nosd_torch.errors import InputError
from nosd_torch.hamiltonian.hamiltonian import Hamiltonian
from nosd_torch.hamiltonian.symmetry import Operation
from nosd_torch.kernels.linalg import eye, generalise
from nosd_torch.meanfield.reference import Reference

KINDS = ("point", "flip", "conjugation", "axial", "lattice", "spin")
_AUTO = {"point", "flip", "conjugation", "lattice"}


def kinds_of(symmetry: str) -> set[str]:
    """The kinds of projection that a `symmetry` setting names."""
    words = set(re.split(r"[\s,+]+", symmetry.strip().lower()))
    if words - {*KINDS, "auto", "none"}:
        raise InputError(
            f"Unknown symmetry {symmetry!r}. Use auto, none, or a list with commas from: auto, "
            f"{', '.join(KINDS)}."
        )
    return (words | _AUTO if "auto" in words else words) - {"auto", "none"}


def _character(projector: Projector, matrix: Tensor) -> complex | None:
    """The eigenvalue of an operation in the projector's sector, or None outside the group."""
    operations, weights = projector.space
    distance = (operations - matrix).abs().amax((1, 2))
    return 1 / complex(weights[distance.argmin()] * len(weights)) if distance.min() < 1e-6 else None


def _extensions(projector: Projector, matrix: Tensor) -> list[Projector]:
    """The sectors into which one more generator splits a sector: none if it maps it to another."""
    for generator, character in zip(projector.generators, projector.characters, strict=True):
        moved = _character(projector, matrix @ generator @ matrix.T)
        if moved is None or abs(moved - character) > 1e-6:
            return []
    order, power = 1, matrix
    while (known := _character(projector, power)) is None:
        order, power = order + 1, power @ matrix
    roots = [cmath.exp(1j * (cmath.phase(known) + 2 * math.pi * k) / order) for k in range(order)]
    generators = torch.cat([projector.generators, matrix[None]])
    return [
        replace(
            projector,
            generators=generators,
            orders=(*projector.orders, order),
            characters=(*projector.characters, root),
        )
        for root in (complex(round(x.real)) if abs(x.imag) < 1e-9 else x for x in roots)
        if order > 1
    ]


def sector_weights(determinants: Sequence[Reference], projector: Projector) -> Tensor:
    """The share of each determinant that lies in a sector."""
    blocks = zip(*(x.occupied for x in determinants), strict=True)
    dets = tuple(torch.stack(x).to(torch.complex128) for x in blocks)
    projector = projector.linear
    pairs = zip(
        generalise(dets) if projector.rotates_spin else dets, projector.images(dets), strict=True
    )
    overlaps = [torch.linalg.det(u.mH[:, None] @ x.unflatten(0, (len(u), -1))) for u, x in pairs]
    return (torch.stack(overlaps).prod(0) @ projector.weights.flatten()).real


def reference_weight(ham: Hamiltonian, projector: Projector) -> float:
    """The share of the reference determinant that lies in a sector."""
    return float(sector_weights([ham.reference], projector))


def equivalent(ham: Hamiltonian, first: Projector, second: Projector) -> bool:
    """Whether conjugation or a symmetry operation maps one sector onto the other."""
    if first.flip != second.flip or math.prod(first.orders) != math.prod(second.orders):
        return False
    unit = eye(ham.n_orbitals, first.generators)
    turns = [x.matrix for x in ham.symmetries.operations if x.kind != "point" and x.name[0] != "T"]
    for turn in (a @ b for a in (unit, *turns) for b in (unit, *turns)):
        moved = [_character(first, turn @ g @ turn.T) for g in second.generators]
        for wanted in (second.characters, [x.conjugate() for x in second.characters]):
            if all(x is not None and abs(x - y) < 1e-6 for x, y in zip(moved, wanted, strict=True)):
                return True
    return False


def _describe(character: complex) -> str:
    turn = cmath.phase(character) / (2 * math.pi)
    return f"{character.real:+.0f}" if character.imag == 0 else f"{turn:.4g}turn"


def _wanted(ham: Hamiltonian, irrep: str | None, operations: list[Operation]) -> dict[str, complex]:
    """Characters by operation, from an irrep's name or from a list such as "T0=-1,T1=0.25turn"."""
    named = {name.lower(): characters for name, characters in ham.symmetries.irreps.items()}
    names = {operation.name.lower(): operation.name for operation in operations}
    wanted: dict[str, complex] = {}
    for word in re.split(r"[\s,]+", irrep.strip().lower()) if irrep else []:
        match = re.fullmatch(r"(\w+)=(?:([+-]?1)|(-?\d*\.?\d+)turn)", word)
        if word in named and all(name.lower() in names for name in named[word]):
            wanted |= named[word]
        elif match and match[1] in names:
            wanted[names[match[1]]] = (
                int(match[2]) if match[2] else cmath.exp(2j * math.pi * float(match[3]))
            )
        else:
            choices = [
                *(ham.symmetries.irreps if operations else ()),
                *(f"{name}=+1" for name in names.values()),
            ]
            raise InputError(
                f"Unknown irrep {irrep!r}. With this symmetry setting the choices are: "
                f"{', '.join(choices) or 'none'}."
            )
    return wanted


def _label(ham: Hamiltonian, characters: dict[str, complex]) -> list[str]:
    for name, row in ham.symmetries.irreps.items():
        if row and all(characters.get(op) == value for op, value in row.items()):
            rest = {op: value for op, value in characters.items() if op not in row}
            return [
                f"{name} of {ham.symmetries.group}",
                *(f"{op}={_describe(x)}" for op, x in rest.items()),
            ]
    return [f"{op}={_describe(x)}" for op, x in characters.items()]


def _with_spin(
    ham: Hamiltonian,
    projector: Projector,
    kinds: set[str],
    parity: str | None,
    total_spin: float | None,
) -> tuple[Projector, list[str]]:
    up, down = ham.n_electrons
    if parity not in (None, "even", "odd"):
        raise InputError(f"The spin parity is 'even' or 'odd', not {parity!r}.")
    if ("spin" in kinds or parity or total_spin is not None) and not ham.spin_free:
        raise InputError(
            "These integrals differ by spin, so total spin is not a symmetry. Leave out the spin "
            "options."
        )
    if "spin" in kinds or total_spin is not None:
        highest = min(up + down, 2 * ham.n_orbitals - up - down)
        allowed = [
            s
            for s in range(abs(up - down), highest + 1, 2)
            if parity in (None, ("even", "odd")[s // 2 % 2])
        ]
        twice = next((s for s in allowed if total_spin in (None, s / 2)), None)
        if twice is None:
            raise InputError(
                f"Total spin {total_spin} is impossible here. The choices are: "
                f"{', '.join(f'{s / 2:g}' for s in allowed)}."
            )
        return replace(projector, quadrature=spin_quadrature(twice, up - down, highest)), [
            f"S={twice / 2:g}"
        ]
    if parity and up != down:
        raise InputError(
            "A spin parity needs as many up as down electrons. Pass --spin 0, or leave the "
            "parity out."
        )
    if parity or ("flip" in kinds and up == down and ham.spin_free):
        return replace(projector, flip=-1 if parity == "odd" else 1), [f"{parity or 'even'} S"]
    return projector, []


def spatial_label(projector: Projector) -> str:
    """The label without its spin."""
    return re.sub(r"(, )?\b(even S|S=[\d.]+|real|no projection)", "", projector.label)


def on_lowest_spin(ham: Hamiltonian, projector: Projector) -> Projector:
    """The projector on S = |M| in the same spatial sector."""
    spun, spin = _with_spin(ham, replace(projector, flip=0), {"spin"}, None, None)
    words = [spatial_label(projector), *spin, "real" * projector.conjugate]
    return replace(spun, label=", ".join(filter(None, words)))


def all_irreps(ham: Hamiltonian, symmetry: str) -> list[str]:
    """Every spatial sector of a symmetry setting, spelled as for `irrep`."""
    found: list[tuple[Projector, list[str]]] = [(Projector.identity(ham.n_orbitals), [])]
    for operation in (x for x in ham.symmetries.operations if x.kind in kinds_of(symmetry)):
        parents, found = found, []
        for projector, words in parents:
            options = _extensions(projector, operation.matrix)
            found += [
                (p, [*words, f"{operation.name}={_describe(p.characters[-1])}"]) for p in options
            ] or [(projector, words)]
    return [",".join(words) for _, words in found]


def choose_projector(
    ham: Hamiltonian,
    symmetry: str = "auto",
    *,
    irrep: str | None = None,
    spin_parity: str | None = None,
    total_spin: float | None = None,
    real: bool = False,
    generalised: bool = False,
) -> Projector:
    """Project with the symmetries that the integrals have, by default on the reference's sector.

    Where the reference is no eigenstate, each generator takes the eigenvalue that keeps most of it.
    """
    kinds = (
        kinds_of(symmetry)
        - ({"conjugation"} if real else set())
        - ({"flip"} if generalised else set())
    )
    if generalised and ("spin" in kinds or spin_parity or total_spin is not None):
        raise InputError(
            "Spin projection needs unrestricted determinants. With generalised ones, use a spin "
            "penalty."
        )
    operations = [operation for operation in ham.symmetries.operations if operation.kind in kinds]
    wanted = _wanted(ham, irrep, operations)
    projector, spin = _with_spin(
        ham, Projector.identity(ham.n_orbitals), kinds, spin_parity, total_spin
    )
    characters = {}
    for operation in operations:
        options = _extensions(projector, operation.matrix)
        if operation.name in wanted:
            options = [p for p in options if abs(p.characters[-1] - wanted[operation.name]) < 1e-3]
            if not options:
                raise InputError(
                    f"No state has that character of {operation.name} together with the others in "
                    f"{irrep!r}."
                )
        if options:
            projector = max(options, key=lambda p: round(reference_weight(ham, p), 8))
            characters[operation.name] = projector.characters[-1]
    conjugate = "conjugation" in kinds and not any(x.imag for x in projector.characters)
    words = [*_label(ham, characters), *spin, *(["real"] if conjugate else [])]
    return replace(projector, conjugate=conjugate, label=", ".join(words) or projector.label)
