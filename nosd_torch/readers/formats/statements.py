"""What the input files of quantum chemistry programs have in common."""

from nosd_torch.readers.atoms import Line, LineError, charge_and_spin

BOHR = r"(bohrs?|au|a\.u\.)"


def uncommented(lines: list[Line], mark: str) -> list[Line]:
    """Without comments, and without the lines that hold nothing else."""
    return [(n, text.partition(mark)[0]) for n, text in lines if not text.lstrip().startswith(mark)]


def stated_electrons(line: Line) -> tuple[int, int]:
    found = charge_and_spin(line[1])
    if found is None:
        raise LineError(
            line[0],
            f"expected a charge and a multiplicity, such as '0 1', not {line[1].strip()[:40]!r}.",
        )
    return found
