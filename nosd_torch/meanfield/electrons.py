"""From an electron count and a spin to the numbers of up and down electrons."""

from nosd_torch.errors import InputError


def split_electrons(total: int, spin: int | None, n_orbitals: int | None = None) -> tuple[int, int]:
    """(n_up, n_down) for spin = n_up - n_down. No spin means 0, which an odd count cannot have."""
    if total < 1:
        raise InputError(
            f"The charge leaves {total} electrons; there must be at least one. Check --charge."
        )
    if spin is None and total % 2:
        raise InputError(
            f"An odd number of electrons ({total}) needs a spin: pass --spin 1 for a doublet or "
            "--spin 3 for a quartet, or check --charge."
        )
    spin = spin or 0
    if (total - spin) % 2:
        hint = f"For multiplicity {spin}, pass --spin {spin - 1}" if spin > 0 else "Try --spin 1"
        raise InputError(
            f"Spin {spin} does not fit {total} electrons: --spin is n_up - n_down (2S), not the "
            f"multiplicity. {hint}, or check --charge."
        )
    if abs(spin) > total:
        raise InputError(
            f"Spin {spin} needs at least {abs(spin)} electrons, but there are {total}. Lower "
            "--spin."
        )
    up, down = (total + spin) // 2, (total - spin) // 2
    if n_orbitals is not None and max(up, down) > n_orbitals:
        raise InputError(
            f"{max(up, down)} electrons of one spin do not fit in {n_orbitals} orbitals. "
            "Check the charge and the spin, or use a larger basis."
        )
    return up, down
