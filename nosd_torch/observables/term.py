"""The name of a state as a chemist writes it."""

import math

import torch

from nosd_torch.ansatz.slater_sum import SlaterSum
from nosd_torch.hamiltonian.hamiltonian import Hamiltonian
from nosd_torch.observables.operators import mean_of_rotation

_RAISED, _LOWERED = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹"), str.maketrans("123", "₁₂₃")
_NAMES = ["singlet", "doublet", "triplet", "quartet", "quintet", "sextet", "septet", "octet"]
_ODD_UNDER_REFLECTION = ("A2", "B1g", "Au")  # of the irreps that can hold a Sigma state


def multiplicity(spin_square: float, n_electrons: int, flip: int = 0) -> int:
    """The 2S + 1 nearest to <S^2> that this many electrons can have, at this spin parity."""
    counts = range(1 + n_electrons % 2 + 2 * (flip < 0), n_electrons + 4, 4 if flip else 2)
    return min(counts, key=lambda count: abs((count**2 - 1) / 4 - spin_square))


def spin_name(count: int) -> str:
    """The word for a multiplicity."""
    return _NAMES[count - 1] if count <= len(_NAMES) else f"state of multiplicity {count}"


def _axial(psi: SlaterSum, ham: Hamiltonian, irrep: str) -> str | None:
    """In a linear molecule, an eighth turn about the axis has the mean cos(Lambda pi / 4)."""
    if "turn" not in ham.cache:
        from nosd_torch.hamiltonian.point_group import eighth_turn

        ham.cache["turn"] = ham.molecule and eighth_turn(
            ham.molecule.build(), ham.molecule.mo_coeff
        )
    if ham.cache["turn"] is None:
        return None
    cosine = mean_of_rotation(psi, torch.from_numpy(ham.cache["turn"]))
    momentum = min(range(5), key=lambda k: abs(math.cos(k * math.pi / 4) - cosine))
    if abs(math.cos(momentum * math.pi / 4) - cosine) > 0.1:
        return None
    sign = "" if momentum else "⁻" if irrep in _ODD_UNDER_REFLECTION else "⁺"
    return "ΣΠΔΦΓ"[momentum] + irrep[-1] * (irrep[-1] in "gu") + sign


@torch.no_grad()
def term_symbol(psi: SlaterSum, ham: Hamiltonian, spin_square: float) -> str:
    """Such as ³B₁ or ³Σg⁻; without a point group, the multiplicity and any characters."""
    count, words = (
        multiplicity(spin_square, sum(psi.n_electrons), psi.projector.flip),
        psi.projector.label.split(", "),
    )
    irrep, _, group = words[0].partition(" of ")
    if group and group != "ORBSYM":
        return str(count).translate(_RAISED) + (
            _axial(psi, ham, irrep) or irrep.translate(_LOWERED)
        )
    characters = [x for x in words if "=" in x and not x.startswith("S=")]
    return ", ".join([spin_name(count), *[f"irrep {irrep}"] * bool(group), *characters])
