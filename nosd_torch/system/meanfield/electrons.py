"""From an electron count and a spin to the numbers of up and down electrons."""

from nosd_torch.errors import InputError, option


def split_electrons(total: int, spin: int | None, n_orbitals: int | None = None) -> tuple[int, int]:
    """The numbers of up and down electrons, or an `InputError` if there are none that fit.

    `spin` is n_up - n_down. None means 0, so an odd `total` must state its spin. If `n_orbitals` is
    given, the electrons of each spin must fit in that many orbitals.
    """
    if total < 1:
        raise InputError(
            f"The charge leaves {total} electrons; there must be at least one. Check "
            f"{option('charge')}."
        )
    if spin is None and total % 2:
        raise InputError(
            f"An odd number of electrons ({total}) needs a spin: pass {option('spin', 1)} for a "
            f"doublet or {option('spin', 3)} for a quartet, or check {option('charge')}."
        )
    spin = spin or 0
    if (total - spin) % 2:
        if spin > 0:
            advice = f"For multiplicity {spin}, pass {option('spin', spin - 1)}"
        else:
            advice = f"Try {option('spin', 1 if total % 2 else 0)}"
        raise InputError(
            f"Spin {spin} does not fit {total} electrons: {option('spin')} is n_up - n_down (2S), "
            f"not the multiplicity. {advice}, or check {option('charge')}."
        )
    if abs(spin) > total:
        raise InputError(
            f"Spin {spin} needs at least {abs(spin)} electrons, but there are {total}. Lower "
            f"{option('spin')}."
        )
    up, down = (total + spin) // 2, (total - spin) // 2
    if n_orbitals is not None and max(up, down) > n_orbitals:
        raise InputError(
            f"{max(up, down)} electrons of one spin do not fit in {n_orbitals} orbitals. "
            "Check the charge and the spin, or use a larger basis."
        )
    return up, down
