"""Every setting of the algorithm, and the presets."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from typing import Annotated, Any, Literal, Self

from voql_torch.checks import Count, Finite, NonNegative, Positive, PositiveInt, Range, check_keys, coerce
from voql_torch.errors import VOQLError, warn

MAX_HORIZON = 1_000_000
RETIRED = ("greedy_ceiling", "table_scale", "damp_outliers")


@dataclass(frozen=True, kw_only=True)
class Config:
    """The defaults need no tuning. Margins and penalties are fractions of the range of returns."""

    # For any user.

    horizon: Annotated[int, Range(1, MAX_HORIZON, "[]")] | None = None
    """H. Episodes are cut after this many steps. By default it is the environment's own limit."""
    return_range: tuple[Finite, Finite] | None = None
    """The lowest and highest return, in the environment's units. By default it follows the data."""
    action_bins: Annotated[int, Range(2)] | None = None
    """Limits each component of a real Box action to this many values. By default it stays real."""
    hindsight_goals: bool = True
    """In a GoalEnv, replay steps with goals that were reached later."""
    seed_once: bool = False
    """Seed only the first reset, for a task that takes its scenarios in turn. By default each gets a seed,
    until such a task is noticed."""
    update_between_episodes: bool = False
    """Never pause to train in the middle of an episode, as on a real robot."""
    buffer_steps: Annotated[int, Range(64)] = 500_000
    """The most steps that the replay buffer holds. Once full, it keeps the newest and what is rare."""
    memory_limit_gb: Positive | None = None
    """The buffer is made small enough to stay below this. By default it is 3/4 of the machine's memory."""
    bonus: Literal["elliptical", "ensemble", "subsampling"] = "elliptical"
    """How the uncertainty of the values is measured. The exploration bonuses are proportional to it."""
    bonus_scale: NonNegative = 0.35
    """β_1: the size of the small bonus that an episode follows until it switches, in units of the noise."""
    replay_ratio: Positive = 16.0
    """Replayed samples for each environment step. Real actions and goals take four times as many, and the
    start of a run takes more."""
    function_class: Literal["auto", "table", "neural"] = "auto"
    """By default a table for small discrete spaces and one-hot vectors, and otherwise a network."""

    # The rest are for research. The bonus.

    outer_bonus_scale: NonNegative = 1.0
    """β_2: the size of the large bonus that an episode follows once it has switched to exploring."""
    ensemble_members: PositiveInt = 16
    """How many members the ensemble has."""
    ensemble_hidden: Count = 8
    """How many hidden units each member of the ensemble has."""
    oversampling: Positive = 2.0
    """Subsampling keeps a sample with a probability of this times its sensitivity."""

    # The variance weights.

    weights: Literal["replanned", "arrival", "constant"] = "replanned"
    """A sample has the weight 1/σ̄², where σ̄ estimates the noise of its target. σ̄ is recomputed at each
    update, is fixed by the paper's formula when the sample arrives, or is always `noise`."""
    noise: Positive = 0.02
    """The σ that the unweighted regressions assume, in least-squares value iteration (LSVI)."""
    second_moment: Literal["residual", "optimistic", "over_optimistic"] = "residual"
    """In LSVI, the second-moment head fits the square of f̂_1's residual, of r + f_1, or of r + f_2."""
    gap_weight: NonNegative | None = None
    """c in σ̄ = max(σ, c·√(f_2 − f_−2)·D, α). By default 0.03 in the deep learner, and 0 in LSVI."""
    min_sigma: Positive = 0.005
    """α, the lower bound on σ̄. The deep learner's is at least 0.015."""
    borrowed_samples: NonNegative = 3.0
    """In LSVI, an action's variance is shrunk toward that of its state's noisiest action, which counts as
    this many samples."""

    # The switch.

    switch_threshold: NonNegative = 1.0
    """Multiplies u_t. An episode switches to exploring once its over-optimistic value f_2 exceeds its
    optimistic value f_1 by that much."""
    switch_budget: Annotated[float, Range(0, ends="[]")] = math.inf
    """At most this times min(√t, t/18) of t episodes switch. 0 turns the switch off."""
    headroom: Positive = 1.0
    """In LSVI, how far the upper bound of f_2 lies above that of f_1."""

    # Updates.

    pool_levels: bool = True
    """Use each transition at every level, which is a step's number within its episode. Turn it off for a
    task that changes with time."""
    plan_growth: NonNegative = 0.2
    """Update the Q-values whenever the data has grown by this share, or sooner. 0 updates them after every
    episode."""
    depth: PositiveInt | None = None
    """In LSVI with pooled levels, how many of the last levels get Q-functions of their own. By default it
    follows the discount."""
    discount: Annotated[float, Range(0, 1, "(]")] | None = None
    """γ for one step. Reported returns are undiscounted. By default it follows the data."""
    optimistic_prior: bool = True
    """In LSVI, an action that has not been tried starts at the highest value, and not at 0."""
    soft_cap: bool = True
    """In LSVI, a bonus moves the value a share of the way to the highest one, and is not simply added."""
    remove_deadline: bool = True
    """With pooled levels, a reward that falls with time is learnt at its value for the first step."""

    # Acting.

    hold: PositiveInt | None = None
    """The action repeat, in steps. By default only exploration repeats actions, and only where one step
    hardly changes the observation."""
    trial_every: Count = 3
    """With a network, one episode in this many evaluates a greedy policy. 0 deploys the newest policy
    without a trial."""
    repeat_penalty: NonNegative = 0.05
    """Subtracted from an action's value for each time that it has been taken in the same state in this
    episode, unless that has proved useful."""
    random_actions: Annotated[float, Range(0, 1, "[]")] = 0.02
    """ε of the deep learner's εz-greedy exploration, which repeats a random action for a random time. It
    helps where only a sustained movement finds the reward. After a switch, and on a task that is scored at
    its end, it is at least 1/(the episodes' length). 0 turns it off."""

    # The network.

    trust: Annotated[float, Range(0, 1, "[]")] | None = None
    """Below 0.5 the Q-values come from LSVI, and from 0.5 from the deep learner, which is DQN with
    λ-returns. By default LSVI usually begins, and the deep learner takes over."""
    heads: bool = True
    """If off, the deep learner leads throughout, without the least-squares correction of its last layer.
    That is still fitted, to measure the error of the values."""
    history: bool = True
    """Give the network a memory of the episode so far, once the data shows that the past matters."""
    always_remember: bool = False
    """Use that memory from the start, without waiting for evidence."""
    trunk_steps: Count | None = None
    """The most gradient steps in one update. 0 leaves the network untrained."""
    learning_rate: Positive = 2e-3
    """AdamW's learning rate. The wider network for real actions and goals takes 1/√2 of it."""
    trace: Annotated[float, Range(0, 1, "[]")] = 0.8
    """λ of the λ-returns that a network's values are fitted to. 0 gives one-step targets."""
    averaging: Annotated[float, Range(0, 1, "[)")] = 0.7
    """In LSVI, the weight of the past in a running average of the greedy advantages. It acts once an update
    sees only a sample of the data. It keeps the policy steady from update to update where the values of
    the actions lie close together."""
    trunk_features: PositiveInt = 32
    """How many units of the network's last layer the least-squares fits read."""
    fourier_features: Count = 128
    """How many random Fourier features LSVI reads beside the network's last layer."""
    bandwidth: Positive = 1.0
    """The bandwidth of the Fourier features, relative to the one that is estimated from the data."""
    action_scale: Annotated[float, Range(0.001, 1, "[]")] | None = None
    """In LSVI, the prior size of an action's own weights, relative to those that all actions share. 1 fits
    each action separately. By default it follows the length of the best episodes and the amount of data."""

    # The paper's constants.

    scale: Positive | None = None
    """Use the paper's confidence radii and threshold, times this. 1 gives the paper's own."""
    episodes: PositiveInt = 1000
    """T, the number of episodes in the paper's constants. It does not limit training."""
    delta: Annotated[float, Range(0, 1, "()")] | None = None
    """δ, the failure probability. By default 1/(T + H² + 12), just within the theorem's condition."""
    epsilon: Annotated[float, Range(0, 1, "[]")] = 0.0
    """ε, the misspecification."""
    lam: Positive = 1.0
    """λ, the paper's regularisation."""
    value_bound: Annotated[float, Range(1)] = 1.0
    """L, the bound on the function class's values, and B, that on a linear class's norm."""
    log_class_size: NonNegative | None = None
    """log N, the log size of the function class. By default it is that of a linear class's cover."""
    log_bonus_class_size: NonNegative | None = None
    """log N_b, the log size of the bonus class. By default it is that of the elliptical bonuses."""

    # Retired. They are accepted so that older programs run.

    greedy_ceiling: bool = True
    """Has no effect."""
    table_scale: NonNegative = 0.05
    """Has no effect."""
    damp_outliers: bool = True
    """Has no effect."""

    def __new__(cls, **settings: Any) -> Self:
        check_keys(settings, [field.name for field in fields(cls)])
        return super().__new__(cls)

    def __post_init__(self) -> None:
        for field in fields(self):
            object.__setattr__(self, field.name, coerce(field.name, getattr(self, field.name), field.type))
        for name in RETIRED:
            if getattr(self, name) != getattr(Config, name):
                warn(f"{name} no longer has any effect: leave it out", FutureWarning)
        if self.return_range is not None and not self.return_range[0] < self.return_range[1]:
            raise VOQLError(f"return_range must be (low, high) with low < high, not {self.return_range}")
        if self.weights == "arrival" and (self.scale is None or self.second_moment == "residual"):
            raise VOQLError(
                "weights='arrival' is the paper's formula: it needs scale, and second_moment other than "
                "'residual'. Config.paper() sets both"
            )

    @classmethod
    def paper(cls, scale: float = 3e-4, **settings: Any) -> "Config":
        """Algorithm 1 to the letter. `scale` = 1 gives the paper's constants, too large to learn."""
        own = {"scale": scale, "weights": "arrival", "switch_budget": math.inf}
        return cls.from_dict(_LITERAL | own | settings)

    @classmethod
    def lsvi_ucb(cls, radius: float = 0.1, **settings: Any) -> "Config":
        """LSVI-UCB (Jin, Yang, Wang and Jordan), with β = `radius` and λ = β².

        With no data, the bonus is then ‖φ‖.
        """
        own = {"weights": "constant", "noise": radius, "bonus_scale": 1.0, "switch_budget": 0.0}
        return cls.from_dict(_LITERAL | own | settings)

    @classmethod
    def f_lsvi(cls, radius: float = 0.1, **settings: Any) -> "Config":
        """F-LSVI (Wang, Salakhutdinov and Yang): LSVI-UCB with its bonus from a sensitivity subsample."""
        return cls.lsvi_ucb(radius, **({"bonus": "subsampling"} | settings))

    @classmethod
    def from_dict(cls, settings: Mapping[str, Any]) -> "Config":
        """The inverse of `to_dict`."""
        return cls(**settings)

    def to_dict(self) -> dict[str, Any]:
        """Every setting but those that are None, which TOML cannot hold and which are defaults."""
        return {name: value for name, value in asdict(self).items() if value is not None}


_LITERAL: dict[str, Any] = {
    "return_range": (0.0, 1.0),
    "second_moment": "optimistic",
    "pool_levels": False,
    "plan_growth": 0.0,
    "discount": 1.0,
    "optimistic_prior": False,
    "soft_cap": False,
    "trace": 0.0,
    "averaging": 0.0,
    "remove_deadline": False,
    "trial_every": 0,
    "repeat_penalty": 0.0,
    "action_scale": 1.0,
    "trust": 0.0,
    "hold": 1,
    "history": False,
}
"""Every departure from the paper, undone."""
_FORMAT_1_DEFAULTS = {"switch_budget": 1.5, "headroom": 1000.0, "trunk_steps": 64, "gap_weight": 0.05}
"""The defaults of format 1 that have changed since."""


def upgraded(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The settings that a format 1 checkpoint or run folder lists, with today's defaults for its own."""
    result = {name: value for name, value in settings.items() if name not in RETIRED}
    for name, default in _FORMAT_1_DEFAULTS.items():
        if result.get(name) == default:
            result[name] = getattr(Config, name)
    if result.get("optimistic_prior") is False and result.get("soft_cap") is False:
        result |= {name: _LITERAL[name] for name in ("trust", "hold", "history")}
    return result
