"""What every source of a Hamiltonian delivers, and the steps that the sources share."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from nosd_torch.errors import warn
from nosd_torch.kernels.integrals import Integrals
from nosd_torch.system.hamiltonian.molecule import Molecule
from nosd_torch.system.hamiltonian.symmetry import (
    ROUNDING,
    Symmetries,
    labelled_symmetries,
    spin_violation,
)
from nosd_torch.system.meanfield.reference import Reference, canonical, densities, find_reference


class Contents(NamedTuple):
    """The fields of a `Hamiltonian`, in their order."""

    integrals: Integrals
    reference: Reference
    symmetries: Symmetries
    molecule: Molecule | None = None
    stated_irrep: str | None = None


def with_mean_field(
    integrals: Integrals,
    counts: tuple[int, ...],
    orbsym: Sequence[int],
    known: Reference | None = None,
) -> Contents:
    """Complete bare integrals by their symmetries and a reference, which is sought unless known."""
    if known is None:
        known = find_reference(integrals, counts, restricted=spin_violation(integrals) < ROUNDING)
    reference = canonical(integrals, known.occupied)
    integrals = replace(integrals, density=densities(reference.occupied))
    return Contents(integrals, reference, labelled_symmetries(integrals, orbsym))


def with_stated_irrep(contents: Contents, irrep: str, source: str) -> Contents:
    """Note the irrep that the input asks for, or warn if the integrals have no such irrep."""
    if irrep in contents.symmetries.irreps:
        return contents._replace(stated_irrep=irrep)
    warn(
        f"{source} names no irrep that the integrals bear out, so the lowest state over all "
        "irreps is sought."
    )
    return contents
