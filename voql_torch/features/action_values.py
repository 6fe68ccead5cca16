"""A value for each action component: Q(x, a) = V(x) + the mean over i of A_i(x, a_i) (arXiv 2210.12566).

Q is linear in K coefficients of the state: V, one for each choice of a finite component, and a few Chebyshev
polynomials for each real one. So the heads stay least squares, and each component is maximised alone.
"""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from voql_torch.features.architecture import ARCHITECTURE, Architecture
from voql_torch.spaces.components import POINTS, Components

_LARGEST_MATRIX = 2**14
"""Up to this many entries, one product with a matrix is faster than going by components."""


def choice_codes(components: Components) -> Tensor:
    """(P, M): the entry that each choice of each component has in an action's code."""
    choices, sizes = torch.arange(components.shape[1]), torch.tensor(components.sizes, dtype=torch.long)
    finite = choices.minimum(sizes[:, None] - 1).float()
    return torch.cat([finite, _points(choices).expand(components.real, -1)])


def _points(choices: Tensor) -> Tensor:
    return choices.clamp(max=POINTS - 1) * (2 / (POINTS - 1)) - 1


class ActionValues(nn.Module):
    """Turns coefficients (…, K) into V + A_i for each choice of each component, (…, P, M).

    Term k of a real component's polynomial is scaled by 1/k, so that it starts coarse.

    Attributes:
        size: K.
        codes: see `choice_codes`.
    """

    orders: Tensor
    means: Tensor
    places: Tensor
    shares: Tensor
    terms: Tensor
    codes: Tensor
    matrix: Tensor | None

    def __init__(self, components: Components, architecture: Architecture = ARCHITECTURE) -> None:
        super().__init__()
        self.components, choices = components, torch.arange(components.shape[1])
        sizes = torch.tensor(components.sizes, dtype=torch.long)[:, None]
        self.finite = 1 + sum(components.sizes)
        self.size = self.finite + architecture.terms * components.real
        own, points = choices.minimum(sizes - 1), _points(choices)
        orders = torch.arange(1.0, architecture.terms + 1)
        self.register_buffer("orders", orders, persistent=False)
        self.register_buffer("means", torch.where(orders % 2 == 0, 1 / (1 - orders**2), 0), persistent=False)
        buffers = {
            "places": 1 + sizes.cumsum(0) - sizes + own,
            "shares": (choices < sizes) / sizes,
            "terms": self._polynomials(points).T.contiguous(),
            "codes": choice_codes(components),
        }
        for name, buffer in buffers.items():
            self.register_buffer(name, buffer, persistent=False)
        small = self.size * self.codes.numel() <= _LARGEST_MATRIX
        matrix = self._by_component(torch.eye(self.size)).flatten(1) if small else None
        self.register_buffer("matrix", matrix, persistent=False)

    def forward(self, coefficients: Tensor) -> Tensor:
        if (matrix := self.matrix) is None:
            return self._by_component(coefficients)
        return (coefficients @ matrix).view(*coefficients.shape[:-1], *self.components.shape)

    def _by_component(self, coefficients: Tensor) -> Tensor:
        parts = []
        if self.components.sizes:
            own = coefficients[..., None, 1:] if self.components.joint else coefficients[..., self.places]
            parts.append(own - (own * self.shares).sum(-1, keepdim=True))
        if self.components.real:
            terms = coefficients[..., self.finite :].contiguous()
            parts.append(terms.unflatten(-1, (-1, len(self.orders))) @ self.terms)
        return (parts[0] if len(parts) == 1 else torch.cat(parts, -2)) + coefficients[..., :1, None]

    def basis(self, actions: Tensor) -> Tensor:
        """ψ(a), (n, K), whose product with the coefficients is Q(x, a). `actions` are n codes."""
        actions, count = actions.reshape(actions.shape[0], len(self.codes)), len(self.places)
        finite = self.terms.new_zeros(self.finite).index_add(0, self.places.flatten(), -self.shares.flatten())
        taken = actions[:, :count].long() + self.places[:, 0]
        finite = finite.expand(actions.shape[0], -1).scatter_add(
            1, taken, torch.ones_like(taken, dtype=finite.dtype)
        )
        real = self._polynomials(actions[:, count:].float()).flatten(1)
        return pad(torch.cat([finite[:, 1:], real], 1) / len(self.codes), (1, 0), value=1.0)

    def _polynomials(self, values: Tensor) -> Tensor:
        """(…) -> (…, terms), each with a mean of 0 over [−1, 1]."""
        return (torch.cos(self.orders * values.clamp(-1, 1).acos()[..., None]) - self.means) / self.orders
