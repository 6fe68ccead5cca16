"""A user's frozen encoder, traced into the graph ahead of the policy."""

import copy
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor, nn

from voql_torch.export.graph import Value
from voql_torch.export.network import add_traced
from voql_torch.spaces.frozen import Reader
from voql_torch.spaces.observations import Path


def features_of(reader: Reader, inputs: Mapping[Path, Value]) -> Value:
    """(n, size), from each leaf that it reads, flat and with pictures from 0 to 255."""
    probe = reader.probe()
    examples = tuple(torch.tensor(np.stack([probe[path]] * 2)) for path in inputs)
    shaped = [value.cast(probe[path].dtype).shaped(*probe[path].shape) for path, value in inputs.items()]
    features = shaped[0].graph.fresh(np.float32)
    add_traced(_Traced(reader, list(inputs)), examples, shaped, [features])
    return features


class _Traced(nn.Module):
    def __init__(self, reader: Reader, paths: list[Path]) -> None:
        super().__init__()
        self.reader, self.paths = copy.copy(reader), paths
        self.module = self.reader.module = copy.deepcopy(reader.module).cpu()
        self.eval()

    def forward(self, *leaves: Tensor) -> Tensor:
        features = self.reader.features(dict(zip(self.paths, leaves, strict=True)))
        return features.float().reshape(leaves[0].shape[0], self.reader.size)
