"""What the learner knows of its task before any data."""

import math
from dataclasses import dataclass
from typing import Literal

from voql_torch.spaces.components import Components, Meanings
from voql_torch.spaces.layout import Layout


@dataclass(frozen=True)
class Problem:
    layout: Layout
    dtype: type
    """The dtype of an encoded observation: numpy's uint8 or float32."""
    components: Components
    meanings: Meanings
    horizon: int
    function_class: Literal["table", "linear", "neural"]
    may_be_one_hot: bool
    """Whether to use a table for as long as every observation is a one-hot vector."""
    pooled: bool
    """Whether all levels, which are the steps of an episode, learn from the same transitions."""
    observations: int
    """How many distinct observations the space holds, up to 10⁹."""
    may_need_memory: bool = False
    """Whether a table gives way to a network if the past turns out to matter."""

    @property
    def actions(self) -> int:
        """The number of joint actions or, with a value for each component, the length of a mask."""
        return math.prod(self.components.shape)

    @property
    def row_length(self) -> int:
        return sum(self.layout.sizes)
