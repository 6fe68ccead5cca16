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
    """The defaults need no tuning. Sizes of values are shares of the range of returns."""

    # For any user.

    horizon: Annotated[int, Range(1, MAX_HORIZON, "[]")] | None = None
    """H. Episodes are cut here. By default it is the environment's own limit."""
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
    """The oracle that measures the width, which is how uncertain the values are."""
    bonus_scale: NonNegative = 0.35
    """β_1: the size of the small bonus that an episode follows until it switches, in units of the noise."""
    replay_ratio: Positive = 16.0
    """Replayed samples for each step. Real actions and goals take four times as many, and a run's start
    more."""
    function_class: Literal["auto", "table", "neural"] = "auto"
    """By default a table for small discrete spaces and one-hot vectors, and otherwise a network."""

    # The rest are for research. The bonus.

    outer_bonus_scale: NonNegative = 1.0
    """β_2: the size of the large bonus that an episode follows once it has switched."""
    ensemble_members: PositiveInt = 16
    """How many members the ensemble has."""
    ensemble_hidden: Count = 8
    """How many nonlinear units each member has to itself."""
    oversampling: Positive = 2.0
    """Subsampling keeps a sample with this times its sensitivity as the probability."""

    # The variance weights.

    weights: Literal["replanned", "arrival", "constant"] = "replanned"
    """A sample's σ̄ is recomputed at each plan, fixed by the paper's formula on arrival, or is `noise`."""
    noise: Positive = 0.02
    """The σ of every regression without weights."""
    second_moment: Literal["residual", "optimistic", "over_optimistic"] = "residual"
    """The second-moment head fits the square of f̂_1's residual, of r + f_1, or of r + f_2."""
    gap_weight: NonNegative | None = None
    """c in σ̄ = max(σ, c·√(f_2 − f_−2)·D, α). By default 0.03 in the deep learner, and 0 in LSVI."""
    min_sigma: Positive = 0.005
    """α, the lower bound on σ̄. The deep learner's is at least 0.015."""
    borrowed_samples: NonNegative = 3.0
    """An action's variance counts that of its state's noisiest action as this many more samples."""

    # The switch.

    switch_threshold: NonNegative = 1.0
    """Multiplies u_t, the gap between the two upper values at which an episode switches to exploring."""
    switch_budget: Annotated[float, Range(0, ends="[]")] = math.inf
    """At most this times min(√t, t/18) of t episodes switch. 0 turns the switch off."""
    headroom: Positive = 1.0
    """How far f_2's cap lies above f_1's."""

    # Planning.

    pool_levels: bool = True
    """Each transition serves every level. Turn it off for a task that changes with time."""
    plan_growth: NonNegative = 0.2
    """Plan whenever the data has grown by this share, or sooner with a network. 0 is after every episode."""
    depth: PositiveInt | None = None
    """With pooled levels, how many of the last get heads of their own. By default it follows the data."""
    discount: Annotated[float, Range(0, 1, "(]")] | None = None
    """Used in planning only. By default it follows the length of the better episodes."""
    optimistic_prior: bool = True
    """An action that has not been tried starts at the highest value, and not at 0."""
    soft_cap: bool = True
    """A bonus is a share of the way to the highest value, and is not simply added."""
    remove_deadline: bool = True
    """With pooled levels, a final reward that falls with time counts at its value for the first step."""

    # Acting.

    hold: PositiveInt | None = None
    """For how many steps an action is held. By default only exploration holds one, where a step changes
    little."""
    trial_every: Count = 3
    """With a network, one episode in this many tries a greedy policy. 0 deploys the newest untried."""
    repeat_penalty: NonNegative = 0.05
    """Subtracted for each useless repeat of an (observation, action) within an episode."""
    random_actions: Annotated[float, Range(0, 1, "[]")] = 0.02
    """In the deep learner, the least chance at each decision of repeating a random action for a random time.
    It acts once an episode has switched, and on a task that is scored at its end."""

    # The network.

    trust: Annotated[float, Range(0, 1, "[]")] | None = None
    """Below 0.5 the values come from the backward pass, and from 0.5 from the trunk. By default both are
    tried."""
    heads: bool = True
    """Turned off, the trunk is on its own: there is no backward pass, and no head corrects it."""
    history: bool = True
    """Give the trunk a memory of the episode so far, once the data shows that the past matters."""
    always_remember: bool = False
    """Use that memory from the start, without waiting for evidence."""
    trunk_steps: Count | None = None
    """The most gradient steps before each plan. 0 leaves the trunk untrained."""
    learning_rate: Positive = 2e-3
    """AdamW's. The wider trunk for real actions and goals takes 1/√2 of it."""
    trace: Annotated[float, Range(0, 1, "[]")] = 0.8
    """λ of the λ-returns that the trunk and the heads are fitted to. 0 gives one-step targets."""
    averaging: Annotated[float, Range(0, 1, "[)")] = 0.7
    """The share of the greedy head that comes from earlier backward passes, once they see only a sample."""
    trunk_features: PositiveInt = 32
    """How many units of the trunk's last layer the heads read."""
    fourier_features: Count = 128
    """Untrained random features beside those, for the backward pass."""
    bandwidth: Positive = 1.0
    """Theirs, as a multiple of the one found from the distances between observations."""
    action_scale: Annotated[float, Range(0.001, 1, "[]")] | None = None
    """The prior size of an action's own weights, beside those that all share. 1 fits the actions apart.
    By default it follows the length of the better episodes and the amount of data."""

    # The paper's constants.

    scale: Positive | None = None
    """Take every radius from the paper's table, times this. 1 is the paper."""
    episodes: PositiveInt = 1000
    """T in those constants. It does not limit training."""
    delta: Annotated[float, Range(0, 1, "()")] | None = None
    """δ. By default 1/(T + H² + 12), just within the theorem's condition."""
    epsilon: Annotated[float, Range(0, 1, "[]")] = 0.0
    """ε, the misspecification."""
    lam: Positive = 1.0
    """λ."""
    value_bound: Annotated[float, Range(1)] = 1.0
    """L, and the linear class's norm bound B."""
    log_class_size: NonNegative | None = None
    """log N. By default that of a linear class's cover."""
    log_bonus_class_size: NonNegative | None = None
    """log N_b. By default that of its elliptical bonuses."""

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
        """LSVI-UCB (Jin, Yang, Wang and Jordan), with β = `radius` and λ = β²: no data, a bonus of ‖φ‖."""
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
"""Those that have changed since."""


def upgraded(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The settings that a format 1 checkpoint or run folder lists, with today's defaults for its own."""
    result = {name: value for name, value in settings.items() if name not in RETIRED}
    for name, default in _FORMAT_1_DEFAULTS.items():
        if result.get(name) == default:
            result[name] = getattr(Config, name)
    if result.get("optimistic_prior") is False and result.get("soft_cap") is False:
        result |= {name: _LITERAL[name] for name in ("trust", "hold", "history")}
    return result
