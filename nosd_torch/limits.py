"""Limits on input, set well above real use, and the memory that a job may take."""

from pathlib import Path

import psutil

MAX_ORBITALS = 400
MAX_DETERMINANTS = 100_000
MAX_ATOMS = 1000
MAX_XYZ_BYTES = 64 << 20
MAX_FCIDUMP_BYTES = 256 << 30
MAX_LINE = 1 << 16
MAX_GZIP_RATIO = 100

GIB = 1 << 30


def available_memory() -> int:
    """Bytes of main memory that are free, within the container's limit if there is one."""
    free = int(psutil.virtual_memory().available)
    try:
        return min(free, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return free
