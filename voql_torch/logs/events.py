"""Event files: appended to with no thread and no handle left open, read back, and rewound."""

import io
import os
import struct
import time
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path

from google.protobuf.message import DecodeError
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter

from voql_torch.files import write_atomically

Curves = dict[str, list[tuple[int, float]]]
_HEADER, _FOOTER = 12, 4
"""A record is a length and its checksum, then the data and theirs."""


class EventFile:
    """A new file in `folder`, for a session that starts at step `start`.

    Args:
        reached: the last step of each tag so far. A tag takes only later steps, so none is ever doubled.
    """

    def __init__(self, folder: Path, start: int, reached: dict[str, int]) -> None:
        # TensorBoard reads a folder's files in the order of their names.
        self.path = folder / f"events.out.tfevents.{int(time.time())}.voql.{len(event_files(folder)):06}"
        self._reached, self._failed = reached, False
        # START tells a TensorBoard that is already running to forget the steps from there on.
        opening = _framed(
            Event(wall_time=time.time(), file_version="brain.Event:2"),
            Event(wall_time=time.time(), step=start, session_log=SessionLog(status=SessionLog.START)),
        )
        with self.path.open("xb") as file:
            file.write(opening)

    def write(self, step: int, values: Iterable[Summary.Value]) -> None:
        new = [value for value in values if self._reached.get(value.tag, -1) < step]
        if not new or self._failed:
            return
        self._reached.update((value.tag, step) for value in new)
        try:
            with open(self.path, "ab", buffering=0) as file:
                file.write(_framed(Event(wall_time=time.time(), step=step, summary=Summary(value=new))))
        except OSError as error:
            self._failed = True
            warnings.warn(f"cannot write {self.path} ({error.strerror}): logging stops here", stacklevel=2)


def event_files(folder: Path) -> list[Path]:
    return sorted(folder.glob("events.out.tfevents.*"))


def read_values(folder: str | os.PathLike[str]) -> Iterator[tuple[int, Summary.Value]]:
    """Every summary in the folder's own files, with its step, in the order written."""
    for path in event_files(Path(folder)):
        for event, _ in _records(path.read_bytes()):
            for value in event.summary.value:
                yield event.step, value


def read_scalars(folder: str | os.PathLike[str]) -> Curves:
    """Each scalar tag's (step, value) points, all of them."""
    curves: Curves = {}
    for step, value in read_values(folder):
        if value.HasField("simple_value"):
            curves.setdefault(value.tag, []).append((step, value.simple_value))
    return curves


def rewind(folder: Path, step: int) -> None:
    """Moves the events after `step` to `discarded.*` files, which TensorBoard does not read."""
    for path in event_files(folder):
        data = path.read_bytes()
        records = list(_records(data))
        kept = b"".join(record for event, record in records if event.step <= step)
        later = [record for event, record in records if event.step > step]
        if any(event.step > step and event.HasField("summary") for event, _ in records):
            count = len(list(folder.glob("discarded.*")))
            write_atomically(folder / f"discarded.{count + 1}", b"".join(later))
        if kept != data:
            write_atomically(path, kept)


def _framed(*events: Event) -> bytes:
    buffer = io.BytesIO()
    writer = RecordWriter(buffer)
    for event in events:
        writer.write(event.SerializeToString())
    return buffer.getvalue()


def _records(data: bytes) -> Iterator[tuple[Event, bytes]]:
    """Each event with its record, up to one that a kill cut short.

    TensorBoard's own reader verifies checksums in pure Python, which is too slow for a sweep's logs.
    """
    start = 0
    while start + _HEADER <= len(data):
        (length,) = struct.unpack_from("<Q", data, start)
        end = start + _HEADER + length + _FOOTER
        if not length or end > len(data):
            return
        try:
            event = Event.FromString(data[start + _HEADER : end - _FOOTER])
        except DecodeError:
            return
        yield event, data[start:end]
        start = end
