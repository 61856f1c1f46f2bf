"""TensorBoard's event files, written without a background thread.

A failed write, as on a full disk, ends the log with a warning and leaves the calculation alone.
"""

import io
import math
import os
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from tensorboard.backend.event_processing.event_file_loader import EventFileLoader
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard.summary import custom_scalars, hparams, scalar

from nosd_torch.errors import warn


def last_step(folder: Path) -> int:
    """The highest step that the event files in a folder hold, or 0."""
    paths = folder.glob("events.out.tfevents.*")
    return max((x.step for path in paths for x in EventFileLoader(str(path)).Load()), default=0)


class EventLog:
    """One new file in `folder`. TensorBoard drops older events from `purge_step` on."""

    def __init__(self, folder: Path, purge_step: int = 0) -> None:
        self._path = folder / f"events.out.tfevents.{time.time():.6f}.{os.getpid()}"
        self._failed = False
        self._write(0, file_version="brain.Event:2")
        self._write(purge_step, session_log=SessionLog(status=SessionLog.START))

    def _write(self, step: int, **content: Any) -> None:
        if self._failed:
            return
        buffer = io.BytesIO()
        RecordWriter(buffer).write(
            Event(wall_time=time.time(), step=step, **content).SerializeToString()
        )
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            with open(self._path, "ab") as file:
                file.write(buffer.getvalue())
        except OSError as error:
            self._failed = True
            warn(f"The TensorBoard log in {self._path.parent} ends here: {error.strerror}.")

    def hyperparameters(self, settings: Mapping[str, Any], metric: str) -> None:
        """Record the settings, to be compared by the scalar named `metric`."""
        plain = {k: v if type(v) in (int, float, bool) else str(v) for k, v in settings.items()}
        for summary in hparams(plain, {metric: 0.0}):
            self._write(0, summary=summary)

    def band(self, title: str, name: str) -> None:
        """Draw the scalar `name` between `name_low` and `name_high`, under Custom Scalars."""
        chart = ["Margin", [name + edge for edge in ("", "_low", "_high")]]
        self._write(0, summary=custom_scalars({"estimate": {title: chart}}))

    def scalars(self, step: int, values: Mapping[str, float]) -> None:
        """Record the finite ones of these numbers."""
        summaries = [scalar(name, value) for name, value in values.items() if math.isfinite(value)]
        self._write(step, summary={"value": [summary.value[0] for summary in summaries]})
