"""The paper's table of parameters."""

import math
from dataclasses import dataclass
from functools import cached_property
from math import log, sqrt


@dataclass(frozen=True)
class PaperConstants:
    """Every constant of the table, from (log N, log N_b, T, H, L, δ, λ, ε). Episodes count from 1.

    β, ι and υ are the paper's at any `scale`. The scale multiplies them where they are used: in
    `multiplier`, `threshold` and σ̄.
    """

    log_n: float
    """log N, the size of the function class."""
    log_nb: float
    """log N_b, the size of the bonus class."""
    episodes: int
    """T."""
    horizon: int
    """H."""
    value_bound: float = 1.0
    """L, which also stands for the linear class's norm bound B."""
    delta: float = 1e-4
    lam: float = 1.0
    """λ."""
    epsilon: float = 0.0
    """ε, the misspecification."""
    scale: float = 1.0

    @staticmethod
    def linear_class_sizes(
        dimension: int, episodes: int, horizon: int, bound: float = 1.0
    ) -> tuple[float, float]:
        """(log N, log N_b) of a linear class and its elliptical bonuses, covered at ε_c = 1/(8HT).

        log N = d·log(1 + B/ε_c) and log N_b = d²·log(1 + √d·β²/ε_c²), taking β² = log N.
        """
        cover = 1 / (8 * horizon * episodes)
        log_n = dimension * log(1 + bound / cover)
        return log_n, dimension**2 * log(1 + sqrt(dimension) * log_n / cover**2)

    @cached_property
    def alpha(self) -> float:
        """α = √(1/TH)."""
        return 1 / sqrt(self.episodes * self.horizon)

    @cached_property
    def delta_th(self) -> float:
        """δ_{t,h} = δ/((T + 1)(H + 1))."""
        return self.delta / ((self.episodes + 1) * (self.horizon + 1))

    @cached_property
    def upsilon(self) -> float:
        """υ(δ_{t,h})."""
        return sqrt(2 * self.log_n + self._weighted_union)

    @cached_property
    def iota(self) -> float:
        """ι(δ_{t,h})."""
        return 3 * sqrt(self.log_n + self.log_nb + self._weighted_union)

    @cached_property
    def iota_dot(self) -> float:
        """ι̇(δ_{t,h})."""
        return self._unweighted_iota(18)

    @cached_property
    def iota_prime(self) -> float:
        """ι′(δ_{t,h})."""
        return self._unweighted_iota(32)

    def beta_1(self, episode: int) -> float:
        """β_{t,1}, the radius of the weighted regression."""
        misspecified = sqrt(8 * episode * self.value_bound * self.epsilon) / self.alpha
        return sqrt(6 * sqrt(self.lam) + 156) * self.upsilon + misspecified

    def beta_2(self, episode: int) -> float:
        """β_{t,2}, the radius of the two outer regressions."""
        bound = self.value_bound
        return sqrt(2 * (24 * bound + 21) * self.iota_dot**2 + 20 * episode * bound * self.epsilon)

    def beta_bar(self, episode: int) -> float:
        """β̄_t, the radius of the second moment. 11L + 9 is its equation's; the table has 11 + 9L."""
        bound = self.value_bound
        return sqrt(8 * (11 * bound + 9) * self.iota_prime**2 + 32 * episode * bound * self.epsilon)

    def multiplier(self, beta: float) -> float:
        """scale·√(β² + λ): a bonus is this times the width."""
        return self.scale * sqrt(beta**2 + self.lam)

    @property
    def ridge(self) -> float:
        """scale²·λ/(4B²). λ shrinks with β², so that a pair with no data stays optimistic at any scale."""
        return self.scale**2 * self.lam / (4 * self.value_bound**2)

    def eluder_bound(self, dimension: int) -> float:
        """A bound on d_α for a linear class with ‖φ‖ ≤ 1: 2d·log(1 + T/(α²·d·ridge))."""
        return 2 * dimension * math.log1p(self.episodes / (self.alpha**2 * dimension * self.ridge))

    def threshold(self, episode: int, eluder_dimension: float) -> float:
        """u_t of the regret theorem, with C = 1 and ε_b = 0.

        It is compared with f_2 − f_1, a sum of bonuses, so its leading term takes the scale once, as they do.
        Any higher power makes every episode switch, and f_1 is then never played.
        """
        t, h = self.episodes, self.horizon
        union = log(t * h / (self.alpha * self.delta))
        radius = sqrt(self.log_n + union + t * self.epsilon / self.alpha**2)
        leading = radius * (self.log_n + self.log_nb + union) * h**2.5 * sqrt(eluder_dimension)
        return self.scale * leading / sqrt(episode) + h**2 * self.epsilon + h * self.delta

    @cached_property
    def _weighted_union(self) -> float:
        bound = self.value_bound
        peeling = (2 * log(4 * bound * self.episodes / self.alpha) + 2) * (log(8 * bound / self.alpha**2) + 2)
        return log(peeling / self.delta_th)

    def _unweighted_iota(self, factor: int) -> float:
        bound = factor * self.value_bound
        peeling = (2 * log(bound * self.episodes) + 2) * (log(bound) + 2)
        return sqrt(2 * (self.log_n + self.log_nb + log(peeling / self.delta_th)))
