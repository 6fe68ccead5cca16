"""Frames as a GIF."""

import io

from PIL import Image
from tensorboard.compat.proto.summary_pb2 import Summary

from voql_torch.logs import summaries
from voql_torch.logs.records import Array

_FRAME_MS, _LAST_FRAME_MS = 200, 900


def animation(frames: list[Array]) -> list[Summary.Value]:
    """Nothing if there are no frames."""
    if not frames:
        return []
    indexed = [Image.fromarray(frame).quantize(64, Image.Quantize.FASTOCTREE) for frame in frames]
    durations, encoded = [*[_FRAME_MS] * (len(frames) - 1), _LAST_FRAME_MS], io.BytesIO()
    indexed[0].save(
        encoded, "GIF", save_all=True, append_images=indexed[1:], duration=durations, loop=0, optimize=False
    )
    return [summaries.image("policy/animation", encoded.getvalue(), indexed[0].size)]
