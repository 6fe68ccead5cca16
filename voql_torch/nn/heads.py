"""The last layer of a Q-network, with VOQL's outputs."""

import math
from enum import IntEnum

import torch
from torch import Tensor, nn

from voql_torch.errors import VOQLError
from voql_torch.nn.bonuses import Bonuses, Values


class Output(IntEnum):
    """What is estimated for each action."""

    VALUE = 0
    """The Q-value."""
    INTRINSIC = 1
    """N, the intrinsic value: the discounted mean of (width / mean width)² over the steps ahead."""
    DEVIATION = 2
    """The root of the TD error's second moment. It is kept as a root, so that it has the Q-value's units."""


class VOQLHeads(nn.Module):
    """Takes the place of `nn.Linear(features, actions)` at the end of a Q-network.

    Values should have a range of about 1, so scale the rewards to fit.

    Args:
        features, actions: how many there are.
        levels: with more than 1, each step of an episode has heads of its own, as in the paper.
        bonus_scale, outer_bonus_scale: β_1 and β_2.
        gain: multiplies the outputs, which start at 0. With Adam it scales the heads' learning rate.

    Buffers:
        noise, width: the TD errors' root mean square and the oracle's mean width, which set the sizes of
            the bonuses. `voql_loss` keeps them up to date.
    """

    noise: Tensor
    width: Tensor

    def __init__(
        self,
        features: int,
        actions: int,
        levels: int = 1,
        *,
        bonus_scale: float = 0.35,
        outer_bonus_scale: float = 1.0,
        gain: float = 1.0,
    ) -> None:
        super().__init__()
        for name, count in {"features": features, "actions": actions, "levels": levels}.items():
            if count != int(count) or count < 1:
                raise VOQLError(f"{name} must be a whole number from 1, not {count!r}")
        for name, scale in {"bonus_scale": bonus_scale, "outer_bonus_scale": outer_bonus_scale}.items():
            if not 0 <= scale < math.inf:
                raise VOQLError(f"{name} must be finite and not negative, not {scale!r}")
        self.features, self.actions, self.levels = int(features), int(actions), int(levels)
        self.bonus_scale, self.outer_bonus_scale, self.gain = bonus_scale, outer_bonus_scale, gain
        columns = self.levels * len(Output) * self.actions
        self.weight = nn.Parameter(torch.zeros(self.features, columns))
        self.bias = nn.Parameter(torch.zeros(columns))
        self.register_buffer("noise", torch.zeros(()))
        self.register_buffer("width", torch.ones(()))

    def forward(self, features: Tensor, level: Tensor | int | None = None) -> Tensor:
        """Each `Output` for each action: (…, d) -> (…, 3, A).

        Args:
            level: the steps that the episode has taken, for all or for each, (…). It is needed only with
                several levels, of which the last also serves any later step.
        """
        if features.ndim == 0 or features.shape[-1] != self.features:
            raise VOQLError(f"the heads take (…, {self.features}) features, not {tuple(features.shape)}")
        if features.ndim != 2:
            if isinstance(level, Tensor) and level.ndim:
                level = level.flatten()
            outputs = self.forward(features.reshape(-1, self.features), level)
            return outputs.reshape(*features.shape[:-1], len(Output), self.actions)
        outputs = torch.addmm(self.bias, features, self.weight, beta=self.gain, alpha=self.gain)
        if self.levels == 1:
            return outputs.unflatten(1, (len(Output), self.actions))
        by_level = outputs.unflatten(1, (self.levels, len(Output), self.actions))
        return by_level[torch.arange(len(features), device=features.device), self._checked(level, features)]

    def values(self, features: Tensor, level: Tensor | int | None = None) -> Values:
        """f_1, f_2, f_−2 and the greedy value, (…, A) each."""
        value, intrinsic, _ = self(features, level).unbind(-2)
        return self.bonuses().values(value, value, intrinsic.clamp(min=0))

    def second_moment(self, features: Tensor, level: Tensor | int | None = None) -> Tensor:
        """The mean squared TD error of each action, (…, A)."""
        deviation: Tensor = self(features, level)[..., Output.DEVIATION, :]
        return deviation.clamp(min=0).square()

    def bonuses(self, error: float | None = None) -> Bonuses:
        """`error` is how far the values may be from the true ones. By default it is the noise."""
        noise, scales = float(self.noise), (self.bonus_scale, self.outer_bonus_scale)
        return Bonuses.of(noise, float(self.width), noise if error is None else error, *scales)

    @torch.no_grad()
    def rescale(self, factor: float, shift: Tensor | float = 0.0) -> None:
        """Keeps the outputs' meaning when a value v is rewritten as factor·v + shift, (A,) or a number."""
        weight, bias = (p.unflatten(-1, (self.levels, len(Output), -1)) for p in (self.weight, self.bias))
        for output in (Output.VALUE, Output.DEVIATION):
            weight[..., output, :] *= factor
            bias[..., output, :] *= factor
        bias[:, Output.VALUE] += shift / self.gain
        self.noise *= factor

    def matrix(self) -> Tensor:
        """The first level's outputs as weights on the features and a 1, (3, A, d + 1)."""
        weights = self.gain * torch.cat([self.weight, self.bias[None]]).detach()
        return weights.T.unflatten(0, (self.levels, len(Output), self.actions))[0]

    def extra_repr(self) -> str:
        return f"features={self.features}, actions={self.actions}, levels={self.levels}"

    def _checked(self, level: Tensor | int | None, features: Tensor) -> Tensor:
        if level is None:
            raise VOQLError(f"these heads have {self.levels} levels: give each sample's level")
        levels = torch.as_tensor(level, device=features.device)
        if levels.is_floating_point() or levels.shape not in ((), features.shape[:1]) or (levels < 0).any():
            raise VOQLError(
                f"level must be an integer from 0, or one for each of the {len(features)} samples, "
                f"not {tuple(levels.shape)} {levels.dtype}"
            )
        return levels.long().clamp(max=self.levels - 1)
