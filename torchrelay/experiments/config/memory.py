"""Refusing, from the sizes alone, a curve that cannot fit in memory."""

import os

from torchrelay.experiments.config.curve import Curve
from torchrelay.experiments.config.run_keys import RunKeys


def check_memory(curve: Curve, run: RunKeys) -> None:
    """The estimates are lower ones, so that nothing is refused that would have run."""
    sizes, memory = curve.scenario.sizes, physical_memory()
    channels = 2 * sizes.entries * run.dtype.itemsize  # As drawn, and in unit form.
    streams = curve.scenario.streams or min(sizes.sources + sizes.destinations)
    links = sizes.pairs**2 * max(sizes.destinations) * (streams if isinstance(streams, int) else 1)
    if memory and (one := channels + links * run.dtype.itemsize) > memory:
        raise ValueError(f"one draw needs {_amounts(one, memory)}: take fewer pairs or antennas")
    draws = min(run.chunk_size or 1, len(run.shard.share(curve.realizations)))
    if memory and draws * channels > memory:
        raise ValueError(
            f"a chunk of {draws:,} draws needs {_amounts(draws * channels, memory)}: lower chunk_size or leave it out"
        )


def physical_memory() -> int | None:
    """In bytes, where the system tells."""
    try:
        return max(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), 0) or None
    except (AttributeError, ValueError, OSError):
        return None


def _amounts(needed: int, memory: int) -> str:
    return f"at least {needed / 2**30:,.0f} GiB of memory, and this machine has {memory / 2**30:,.0f}"
