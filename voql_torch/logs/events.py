"""Event files: appended to with no thread and no handle left open, read back, and rewound."""

import os
import time
from collections.abc import Iterable, Iterator
from pathlib import Path

from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary

from voql_torch.errors import VOQLError
from voql_torch.files import EVENT_FILES, discard_path, own_event_files, write_atomically
from voql_torch.logs.framing import record, records
from voql_torch.logs.records import Curves


class EventFile:
    """A new file in `folder`, for a session that starts at step `start`.

    Args:
        reached: the last step of each tag so far. A tag takes only later steps, so none is ever doubled.
    """

    def __init__(self, folder: Path, start: int, reached: dict[str, int]) -> None:
        # TensorBoard reads a folder's files in the order of their names.
        self.path = folder / f"events.out.tfevents.{int(time.time())}.voql.{len(event_files(folder)):06}"
        self._reached = reached
        # START tells a TensorBoard that is already running to forget the steps from there on.
        version = Event(wall_time=time.time(), file_version="brain.Event:2")
        session = Event(wall_time=time.time(), step=start, session_log=SessionLog(status=SessionLog.START))
        with self.path.open("xb") as file:
            file.write(record(version) + record(session))

    def write(self, points: Iterable[tuple[int, list[Summary.Value]]]) -> None:
        """Appends the values of each step."""
        data = bytearray()
        for step, values in points:
            if new := [value for value in values if self._reached.get(value.tag, -1) < step]:
                self._reached.update({value.tag: step for value in new})
                data += record(Event(wall_time=time.time(), step=step, summary=Summary(value=new)))
        if data:
            with open(self.path, "ab") as file:
                file.write(data)


def event_files(folder: Path) -> list[Path]:
    return sorted(folder.glob(EVENT_FILES))


def read_values(
    folder: str | os.PathLike[str], own_only: bool = False
) -> Iterator[tuple[int, Summary.Value]]:
    """Every summary directly in the folder, or only this library's, with its step, in the order written."""
    for path in (own_event_files if own_only else event_files)(Path(folder)):
        for event, _ in records(path.read_bytes()):
            for value in event.summary.value:
                yield event.step, value


def read_scalars(folder: str | os.PathLike[str]) -> Curves:
    """Each scalar tag's (step, value) points, all of them."""
    if not Path(folder).is_dir():
        raise VOQLError(f"there is no folder {folder}")
    curves: Curves = {}
    for step, value in read_values(folder):
        if value.HasField("simple_value"):
            curves.setdefault(value.tag, []).append((step, value.simple_value))
    return curves


def rewind(folder: Path, step: int) -> None:
    """Moves this library's events after `step` to `discarded.*` files, which TensorBoard does not read."""
    for path in own_event_files(folder):
        data = path.read_bytes()
        found = list(records(data))
        kept = b"".join(raw for event, raw in found if event.step <= step)
        if later := [raw for event, raw in found if event.step > step and event.HasField("summary")]:
            write_atomically(discard_path(folder), b"".join(later))
        if kept != data:
            try:
                write_atomically(path, kept)
            except PermissionError:
                # Windows cannot replace a file that TensorBoard has open, but lets it be written.
                with path.open("r+b") as file:
                    file.write(kept)
                    file.truncate()
