"""Tell a geometry from an FCIDUMP, before either is read."""

from pathlib import Path
from typing import Literal

from nosd_torch.limits import MAX_FCIDUMP_BYTES
from nosd_torch.system.readers.fcidump_text import looks_like_fcidump
from nosd_torch.system.readers.text import read_chunks


def input_kind(path: Path) -> Literal["geometry", "fcidump"]:
    """Which kind of input a file is. Archives, binary files and foreign formats are refused.

    Its content decides. If it has no FCIDUMP header but is named like an FCIDUMP, it counts as one,
    so that reading it reports the missing header.
    """
    if looks_like_fcidump(path):
        return "fcidump"
    from nosd_torch.system.readers.formats.detect import reader_for  # imports PySCF, which is slow

    reader_for(path, next(read_chunks(path, MAX_FCIDUMP_BYTES), ""))
    name = path.name.lower()
    return "fcidump" if "fcidump" in name and ".xyz" not in name else "geometry"
