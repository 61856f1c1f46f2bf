"""The sector of an irrep that is named in the full point group, such as Pi_g, E or an atom's 3P."""

import re
import unicodedata
from dataclasses import replace

from nosd_torch.ansatz.choose_projector import choose_projector, kinds_of
from nosd_torch.ansatz.sector import spin_name
from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.errors import InputError, option, warn
from nosd_torch.observables.full_irrep import full_group, full_name
from nosd_torch.solver.strategy.options import Options
from nosd_torch.solver.strategy.seeds import seed_sectors
from nosd_torch.system.hamiltonian.hamiltonian import Hamiltonian

_SPELLINGS = {"σ": "sigma", "π": "pi", "δ": "delta", "φ": "phi", "γ": "gamma"}
_SPELLINGS |= {"−": "-", "′": "'", '"': "''", "°": "o", "_": "", "^": ""}
_AXIAL_CHARACTERS = {"sigma": "C4z=+1,C8z=+1", "delta": "C4z=-1"}
_SEEDS_NAMED = 6  # in each irrep of the subgroup
_SEED_TERMS = 24
_RIVAL_GAP = 0.1  # hartree; a seed of another name that is no further above may yet end lower


def plain_name(name: str) -> tuple[int | None, str]:
    """A term symbol's multiplicity, if it has one, and its irrep in small ASCII letters."""
    text = unicodedata.normalize("NFKC", name).strip().lower()
    text = "".join(_SPELLINGS.get(letter, letter) for letter in text)
    text = re.sub(r"([+-])([gu])$", r"\2\1", text)
    multiplicity = re.match(r"\d*", text)
    assert multiplicity is not None
    return int(multiplicity[0]) if multiplicity[0] else None, text[multiplicity.end() :]


def _is_in_full_group(ham: Hamiltonian, options: Options) -> bool:
    """Whether `irrep` is none of the names and characters that the subgroup knows."""
    known = {"lowest", *(name.lower() for name in ham.symmetries.irreps)}
    text = (options.irrep or "lowest").strip().lower()
    if text in known or re.search(r"[=,\s]", text) or not ham.spin_free:
        return False
    return "point" in kinds_of(options.symmetry) and full_group(ham) is not None


def _with_multiplicity(
    ham: Hamiltonian, options: Options, stated: int | None
) -> tuple[Options, int]:
    excess = abs(ham.n_electrons[0] - ham.n_electrons[1])
    own = 3 if options.spin_parity == "odd" else excess + 1
    if options.total_spin is not None:
        own = round(2 * options.total_spin) + 1
    if stated == 3 and own == 1 and options.total_spin is None and not options.spin_parity:
        return replace(options, spin_parity="odd"), 3
    if stated not in (None, own):
        raise InputError(
            f"{option('irrep', options.irrep)} names another spin than the {spin_name(own)} that "
            f"is solved. Pass {option('spin', max(0, (stated or 1) - 1))}, or leave the number out."
        )
    return options, own


def with_subgroup_irrep(ham: Hamiltonian, options: Options) -> tuple[Options, str | None]:
    """The problem in the sector where a state of that name is the lowest, and the name.

    Any other problem is returned as it is, with no name.
    """
    if options.irrep is None or not _is_in_full_group(ham, options):
        return options, None
    stated, wanted = plain_name(options.irrep)
    options, multiplicity = _with_multiplicity(ham, options, stated)
    found = []  # the margin to the nearest rival, and the irrep of the subgroup
    terms: dict[str, None] = {}  # in the order in which they were met
    for sector in seed_sectors(ham, ham.n_electrons):
        projector = choose_projector(ham, "point", irrep=sector.irrep)
        seeds = [x for x in sector.seeds if 2 * x.total_spin + 1 == multiplicity][:_SEEDS_NAMED]
        energies: dict[bool, list[float]] = {True: [], False: [float("inf")]}
        for seed in seeds:
            term = full_name(seed.state(projector, _SEED_TERMS), ham, multiplicity).term
            terms[term] = None
            energies[plain_name(term)[1] == wanted].append(seed.energy)
        if energies[True]:
            found.append((min(energies[False]) - energies[True][0], sector.irrep))
    if not found:
        raise InputError(
            f"Unknown irrep {options.irrep!r}. The low states here are {', '.join(terms)}, and the "
            f"abelian subgroup has {', '.join(ham.symmetries.irreps) or 'no irreps'}."
        )
    margin, irrep = max(found, key=lambda x: round(x[0], 6))
    axial = _AXIAL_CHARACTERS.get(wanted.rstrip("gu+-"))
    if axial and margin < _RIVAL_GAP and ham.symmetries.matrices("axial"):
        known = {x.name for x in ham.symmetries.operations}
        characters = [x for x in axial.split(",") if x.partition("=")[0] in known]
        irrep = ",".join(filter(None, [irrep, *characters]))
        return replace(options, irrep=irrep, symmetry=options.symmetry + ",axial"), wanted
    if margin < 0:
        raise InputError(
            f"No symmetry that a run can project with keeps the {options.irrep} state from a lower "
            "one. Find it with nosd spectrum."
        )
    return replace(options, irrep=irrep), wanted


def warn_of_other_name(psi: SlaterSum, ham: Hamiltonian, multiplicity: int, wanted: str) -> None:
    """Warn if a run has ended on a state of another irrep of the full group."""
    term = full_name(psi, ham, multiplicity).term
    if plain_name(term)[1] != wanted:
        warn(
            f"The state is {term}, which lies lower in the same sector than the one that "
            f"{option('irrep')} names. Find that one with nosd spectrum."
        )
