"""What every function class gives the heads and the policy."""

from typing import Any

from torch import Tensor, nn


class Features(nn.Module):
    """φ of encoded observations. A class that remembers nothing of an episode only defines `encode`."""

    reads_new = False
    """Whether `next_carry` reads its flags. Only the frozen networks of older files do."""

    @property
    def carry_size(self) -> int:
        """How many numbers it carries from one step of an episode to the next."""
        return 0

    @property
    def recordable(self) -> bool:
        """Whether acting may go through `recording.py`. A user's module may keep state in Python."""
        return False

    def forward(self, rows: Tensor, carry: Tensor | None = None) -> Tensor:
        return self.encode(self.prepare(rows), carry)

    def prepare(self, rows: Tensor) -> Any:
        """The inputs that `encode` and `next_carry` both read, so that a step works them out once."""
        return rows

    def encode(self, inputs: Any, carry: Tensor | None) -> Tensor:
        """φ: (n, d), or (n, A, d) if it depends on the action. A carry of None or zeros is no past."""
        raise NotImplementedError

    def by_action(self, outputs: Tensor) -> Tensor:
        """From the outputs of heads on φ to the value of each choice of each action component, (…, P·M)."""
        return outputs

    def next_carry(self, inputs: Any, carry: Tensor, actions: Tensor, new: Tensor) -> Tensor:
        """After actions with these codes. `new` flags the observations that are new to their episodes."""
        return carry
