"""The switching rule, with a threshold that is steered by how the episodes go."""

import math
from dataclasses import asdict, dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from voql_torch.core.switching import should_switch
from voql_torch.errors import VOQLError
from voql_torch.nn.bonuses import Values


@dataclass(frozen=True)
class Steering:
    """u_t = gain × (1 − the target share of switches) × the usual peak of an episode's gap f_2 − f_1."""

    least_share: float = 0.15
    """At least this share of the episodes should switch, so that no early reward ends exploration."""
    window: int = 20
    """Above that, the target share is that of the failures among this many latest episodes."""
    peak_step: float = 0.2
    """Each episode has this share in the running mean of the peaks."""
    first_gain: float = 1.3
    """The gain before any episode."""
    gain_step: float = 0.15
    """After an episode, the gain's logarithm moves by this times (whether it switched − the target share)."""
    least_gain: float = 0.3
    most_gain: float = 2.0
    """The gain stays within these."""


STEERING = Steering()


@dataclass
class SteeredThreshold:
    """The paper's u_t is chosen to keep the switches few. This one tracks a target share of switches.

    While episodes find no reward, all of them switch. Once they do, only those with the widest gaps switch.
    The gap still decides which episodes switch, and at which step.
    """

    gain: float = field(default_factory=lambda: STEERING.first_gain)
    peak: float | None = None
    """The running mean of the episodes' widest gaps."""
    failures: list[bool] = field(default_factory=list)

    @property
    def share(self) -> float:
        """The share of the episodes that should switch."""
        return max(STEERING.least_share, sum(self.failures) / len(self.failures)) if self.failures else 1.0

    @property
    def value(self) -> float:
        """u_t. Until a gap has been seen, the usual one is taken to be the range of values, 1."""
        return self.gain * (1 - self.share) * (1.0 if self.peak is None else self.peak)

    def note(self, failed: bool) -> None:
        """Takes an episode's outcome. It has `failed` if it found no reward to learn from."""
        self.failures = [*self.failures, failed][-STEERING.window :]

    def steer(self, peak: float) -> None:
        """Takes the widest gap of an episode."""
        rule, switched = STEERING, peak > self.value
        self.peak = peak if self.peak is None else self.peak + rule.peak_step * (peak - self.peak)
        gain = self.gain * math.exp(rule.gain_step * (float(switched) - self.share))
        self.gain = min(max(gain, rule.least_gain), rule.most_gain)


class Switch(nn.Module):
    """Follows f_1 in each of several environments, and f_2 from the first state where f_2 − f_1 > u_t.

    Args:
        envs: how many environments there are.
        threshold: a fixed u_t. By default it is a `SteeredThreshold`.

    Buffers:
        switched: (envs,), whether each environment's episode has switched.
    """

    switched: Tensor
    peaks: Tensor

    def __init__(self, envs: int = 1, threshold: float | None = None) -> None:
        super().__init__()
        if envs != int(envs) or envs < 1:
            raise VOQLError(f"envs must be a whole number from 1, not {envs!r}")
        if threshold is not None and not threshold >= 0:
            raise VOQLError(f"threshold must not be negative, but is {threshold!r}")
        self.fixed, self.steered = threshold, SteeredThreshold()
        self.register_buffer("switched", torch.zeros(int(envs), dtype=torch.bool))
        self.register_buffer("peaks", torch.zeros(int(envs)))

    @property
    def threshold(self) -> float:
        return self.steered.value if self.fixed is None else self.fixed

    @torch.no_grad()
    def forward(self, values: Values, masks: Tensor | None = None) -> Tensor:
        """Each environment's action, from values (envs, A). One environment may leave out the first axis.

        Args:
            masks: like the values, which actions are allowed.
        """
        first, second = values.optimistic, values.over_optimistic
        envs, leading = len(self.switched), first.shape[:-1]
        if leading.numel() != envs or len(leading) > 1:
            raise VOQLError(f"the switch needs values of the shape ({envs}, A), not {tuple(first.shape)}")
        if masks is not None:
            allowed = torch.as_tensor(masks, device=first.device).bool()
            if allowed.shape != first.shape or not allowed.any(-1).all():
                raise VOQLError(f"masks must have the shape {tuple(first.shape)}, and each allow an action")
            first, second = first.masked_fill(~allowed, -torch.inf), second.masked_fill(~allowed, -torch.inf)
        (low, usual), (high, bold) = first.view(envs, -1).max(1), second.view(envs, -1).max(1)
        self.peaks = self.peaks.maximum((high - low).to(self.peaks))
        self.switched = torch.as_tensor(should_switch(low, high, self.threshold, self.switched))
        return torch.where(self.switched, bold, usual).view(leading)

    def end(self, done: Any, failed: Any) -> None:
        """Call after each step. Both are flags, one for each environment.

        Args:
            done: whether its episode has ended.
            failed: whether that episode found no reward to learn from. It is read only where `done`.
        """
        ended, failures = (torch.as_tensor(flags).bool().flatten() for flags in (done, failed))
        if not len(ended) == len(failures) == len(self.switched):
            raise VOQLError(
                f"done and failed need {len(self.switched)} flags each, not {len(ended)} and {len(failures)}"
            )
        for env in ended.nonzero().flatten().tolist():
            self.steered.note(bool(failures[env]))
            self.steered.steer(float(self.peaks[env]))
        going = ~ended.to(self.switched.device)
        self.switched, self.peaks = self.switched & going, self.peaks.where(going, 0)

    def get_extra_state(self) -> dict[str, Any]:
        return asdict(self.steered)

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.steered = SteeredThreshold(**state)
