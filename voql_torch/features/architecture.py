"""The sizes and gains that give a network's weights their meaning."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Architecture:
    """A checkpoint holds these, and its network is built from them, whatever the defaults have become.

    A number that only fitting or initialisation reads belongs beside that rule instead.
    """

    width: int = 128
    """Units in each of the trunk's hidden layers."""
    control_width: int = 256
    """The same for real actions and changing goals, which need a wider network."""
    output_scale: float = 0.05
    """Outputs start at 0, and Adam moves them this much more slowly than it would."""
    terms: int = 8
    """A real component's advantage is a polynomial of this degree."""

    goal_gain: float = 3.0
    """The difference of the goals is magnified by this, since it matters most where it is small."""
    sharpness: float = 8.0
    """With goals, each number also enters as tanh of this times its scaled distance from 0. Contact turns on
    small offsets and speeds, which a network is slow to tell apart."""

    cell_features: int = 8
    """The length of the embedding of a cell in a grid of codes."""
    channels: int = 16
    """The output channels of each convolution."""
    kernel: int = 3
    """The side of a convolution's kernel, unless its stride is at least as long."""
    map_side: int = 8
    """A picture's first convolution strides so that at least this many places are left on a side."""
    longest_stride: int = 4
    """It strides no further than this."""
    second_stride: int = 2
    """The stride and the side of a picture's second convolution."""
    patch_features: int = 8
    """How many of the first convolution's maps the second reads."""
    fewest_keypoints: int = 8
    most_keypoints: int = 32
    """Within these limits, a picture has two keypoints for each of its channels."""
    keypoint_gain: float = 2.0
    """Multiplies their coordinates, which lie in [−1, 1]."""
    detail_gain: float = 0.05
    """Multiplies the second convolution's outputs, and so slows what is learnt from them."""

    sketch_width: int = 128
    """The most numbers in the random projection that the Fourier features read."""
    thumbnail: int = 16
    """The projection and the memory see a picture shrunk to at most this side."""
    waves_per_feature: int = 4
    """LSVI's Fourier features are the principal components of this many times as many random sinusoids."""
    fourier_share: float = 0.5
    """Their share of the squared length of φ. The trunk's units have the rest."""
    novelty_features: int = 80
    """The intrinsic reward reads this many untrained features: the memory's cue, and Fourier features."""

    cue_size: int = 48
    """The most numbers that stand for an observation in the memory."""
    action_size: int = 16
    """The most numbers that stand for an action there."""
    recent_steps: int = 48
    """The memory holds this many of the episode's last steps."""
    opening_steps: int = 16
    """It also holds the first this many whose cues were new to the episode."""
    clock_steps: float = 64.0
    """A step's clock reads tanh of its number in the episode over this."""
    memory_heads: int = 4
    """The number of its attention heads."""
    memory_sharpness: float = 8.0
    """Attention's scores are multiplied by this, so that Adam moves them this much faster."""


ARCHITECTURE = Architecture()
