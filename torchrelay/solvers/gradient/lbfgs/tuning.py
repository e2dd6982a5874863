"""The constants of the search. The native kernel reads them from here too."""

from typing import NamedTuple


class Tuning(NamedTuple):
    stride: float = 0.35
    """The longest step, as the root sum of squares of each block's change relative to its size."""
    stride_growth: float = 0.005
    """What a search that began with a shorter stride adds to it in each iteration."""
    mix_size: float = 0.3
    """A precoder's size is its energy. That of `U` is J times its energy, and that of a mix this share of it again."""
    first_scale: float = 0.3
    """A block's inverse curvature before any step, over J times its size."""
    scale_prior: float = 0.01
    scale_memory: float = 0.37
    boldness: float = 1.5
    """The inverse curvature along the last step is taken to be this much above its usual estimate."""
    first_sharpness: float = 2.0
    most_sharpness: float = 50.0
    sharpen: float = 1.06
    lag: float = 2.5
    """The merit is sharpened while `lag * sharpness * gap^2` exceeds the progress."""
    multiplier_rate: float = 0.3
    multiplier_drop: float = 0.35
    """The most that a log multiplier falls in one iteration."""
    headroom: float = 1.001
    """Keeps the level of a user who receives nothing finite."""
    slack: float = 0.1
    """A rise of this share of the tolerance is accepted, or rounding could stall the search."""
    progress_memory: float = 0.5
    first_progress: float = 64.0
    """In tolerances. It takes some iterations to fade, so no search stops before it has seen any curvature."""
    quick_search: float = 50.0
    """A search that has taken more iterations has more left to gain at the same rate of progress."""
    gap_weight: float = 1.5


TUNING = Tuning()
