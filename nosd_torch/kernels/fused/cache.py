"""Keep compiled loops on disk, wherever the user may write."""

import hashlib
import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from glob import glob
from typing import Any

from numba import config, njit

from nosd_torch.kernels.fused.lanes import VECTOR_BYTES

_HERE = os.path.dirname(os.path.abspath(__file__))


def _key() -> str:
    """The name of the cache's folder, from the lane width and the source of all compiled loops.

    numba's own key covers only the file that defines a loop, and not the lane width.
    """
    digest = hashlib.sha256()
    for name in sorted(glob(os.path.join(_HERE, "*.py"))):
        with open(name, "rb") as file:
            digest.update(file.read())
    return f"lanes{VECTOR_BYTES}-{digest.hexdigest()[:16]}"


@cache
def _folder() -> str | None:
    """The first writable cache folder: numba's own, the installation's, or else the user's."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    for root in (
        config.CACHE_DIR,
        os.path.join(_HERE, "__pycache__"),
        os.path.join(home, "nosd_torch"),
    ):
        with suppress(OSError):
            if os.path.isabs(root):
                folder = os.path.join(root, _key())
                os.makedirs(folder, exist_ok=True)
                tempfile.TemporaryFile(dir=folder).close()
                return folder
    return None


def compiled(function: Callable[..., None]) -> Any:
    """`njit` without the GIL. With nowhere to write, each process compiles for itself."""
    loop = njit(nogil=True, error_model="numpy")(function)
    saved = config.CACHE_DIR
    if (folder := _folder()) is not None:
        config.CACHE_DIR = folder
        try:
            loop.enable_caching()
        finally:
            config.CACHE_DIR = saved
    return loop
