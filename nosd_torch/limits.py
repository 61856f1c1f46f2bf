"""Limits on input, set well above real use, and the memory that a job may take."""

import shutil
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from nosd_torch.errors import InputError, option

MAX_ORBITALS = 400
MAX_FUNCTIONS = 3000
MAX_DETERMINANTS = 100_000
MAX_LEVELS = 200
MAX_ATOMS = 1000
MAX_XYZ_BYTES = 64 << 20
MAX_MOLDEN_BYTES = 512 << 20
MAX_FCIDUMP_BYTES = 256 << 30
MAX_LINE = 1 << 16
MAX_GZIP_RATIO = 100

GIB = 1 << 30
MEMORY_SHARE = 0.25  # of the free memory, for PySCF's integrals; it puts the rest on the disk

_BYTES_PER_INTEGRAL = 5  # at the peak of preparing them, for each of the m^4 index combinations
_MATRICES_IN_SCF = 40  # over the basis functions, most of them in the history of DIIS


def cgroup_limits(root: Path) -> Iterator[int]:
    """The memory limits of this process's control group and of its parents, in versions 1 and 2."""
    try:
        entries = [x.split(":", 2) for x in (root / "proc/self/cgroup").read_text().splitlines()]
    except OSError:
        return
    for _, controllers, group in entries:
        if controllers and "memory" not in controllers.split(","):
            continue
        # Version 1 names its controllers and mounts each in a folder. Version 2 does neither.
        mount = "memory" if controllers else ""
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            with suppress(OSError, ValueError):  # absent, or "max"
                yield int((root / "sys/fs/cgroup" / mount / folder / name).read_text())


def available_memory() -> int:
    """Bytes of main memory that are free, within the limits of a container or a batch job."""
    return min([int(psutil.virtual_memory().available), *cgroup_limits(Path("/"))])


def require_room_for_fit(n_functions: int, n_auxiliary: int, scratch: str) -> None:
    """Refuse a density-fitted mean field that is too large for memory and the folder `scratch`."""
    way_out = "Use fewer atoms or a smaller basis."
    if n_functions > MAX_FUNCTIONS:
        raise InputError(
            f"{n_functions} basis functions are more than the limit of {MAX_FUNCTIONS}. {way_out}"
        )
    matrices = 8 * (_MATRICES_IN_SCF * n_functions**2 + 2 * n_auxiliary**2)
    integrals = 4 * n_auxiliary * n_functions**2
    memory, disk = available_memory(), shutil.disk_usage(scratch).free
    if matrices > memory or integrals > max(MEMORY_SHARE * memory, disk):
        raise InputError(
            f"The mean field of {n_functions} basis functions needs about {matrices / GIB:.0f} GiB "
            f"of memory and {integrals / GIB:.0f} GiB in {scratch}, but {memory / GIB:.0f} and "
            f"{disk / GIB:.0f} GiB are free. {way_out} PYSCF_TMPDIR chooses another folder."
        )


def require_memory_for(n_orbitals: int) -> None:
    """Refuse a basis whose integrals cannot be prepared, before anything is allocated."""
    if n_orbitals > MAX_ORBITALS:
        raise InputError(
            f"{n_orbitals} orbitals are more than the limit of {MAX_ORBITALS}. Use a smaller "
            f"basis, or a smaller active space, as with {option('active', 'auto')}."
        )
    needed = _BYTES_PER_INTEGRAL * n_orbitals**4
    free = available_memory()
    if needed > free:
        raise InputError(
            f"The integrals of {n_orbitals} orbitals need about {needed / GIB:.0f} GiB, but "
            f"{free / GIB:.0f} GiB are free. Use a smaller basis or an active space, as with "
            f"{option('active', 'auto')}."
        )
