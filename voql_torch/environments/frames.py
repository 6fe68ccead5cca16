"""An environment's drawing as a picture."""

from typing import Any

import numpy as np
from PIL import Image

_SMALLEST_SIDE = 160


def frame_of(env: Any) -> Image.Image:
    """Most environments draw in bytes. MinAtar draws in [0, 1], with one pixel for each cell."""
    drawn = np.asarray(env.render())
    if drawn.dtype.kind != "f" or drawn.max() > 1:
        return Image.fromarray(drawn.astype(np.uint8))
    frame = Image.fromarray((255 * drawn).round().astype(np.uint8))
    scale = -(-_SMALLEST_SIDE // max(frame.size))
    return frame.resize((scale * frame.width, scale * frame.height), Image.Resampling.NEAREST)
