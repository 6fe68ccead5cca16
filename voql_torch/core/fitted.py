"""A module whose buffers take their shapes from the data."""

from typing import Any

import torch
from torch import nn


class Fitted(nn.Module):
    """`load_state_dict` resizes this module's own buffers to those that it is given."""

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        for name, buffer in list(self.named_buffers(recurse=False)):
            if (saved := state_dict.get(prefix + name)) is not None:
                setattr(self, name, torch.empty_like(saved, device=buffer.device))
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
