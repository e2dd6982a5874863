"""Time and peak memory of one call, and the networks that are measured."""

import ctypes
import gc
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import torch

import torchrelay as tr

Row = dict[str, Any]


class Case(NamedTuple):
    name: str
    pairs: int = 3
    source_antennas: int = 3
    relay_antennas: int = 9
    destination_antennas: int = 3
    source_db: float = 10
    two_way: bool = False


ONE_WAY = Case("one-way, 10 dB"), Case("one-way, 25 dB", source_db=25)
TWO_WAY = Case("two-way, 25 dB", 3, 2, 6, 6, 25, True)
RELAY_POWER = tr.from_db(20)


@dataclass(frozen=True)
class Bench:
    """Where to measure. `quick` shrinks everything and skips compiling, only to check the code."""

    device: torch.device
    quick: bool = False

    def draws(self, count: int) -> int:
        return min(count, 2) if self.quick else count

    def network(self, case: Case, draws: int, dtype: torch.dtype = torch.complex64) -> tr.Network:
        sizes = {name: getattr(case, name) for name in Case._fields[1:5]}
        H, G = tr.rayleigh(draws, **sizes, seed=0, dtype=dtype, device=self.device)
        return tr.Network(H, G, source_power=tr.from_db(case.source_db), relay_power=RELAY_POWER, two_way=case.two_way)

    def once(self, call: Callable[[], Any]) -> tuple[float, Any]:
        """Seconds and result of one call, waiting for the device on both sides."""
        gc.freeze()  # Or a contender that makes many objects pays for collecting among the compiler's.
        self._wait()
        start = time.perf_counter()
        result = call()
        self._wait()
        seconds = time.perf_counter() - start
        gc.unfreeze()
        return seconds, result

    def timed(self, call: Callable[[], Any]) -> tuple[float, Any]:
        """The least time of as many calls as begin within a second, 9 at most, and the result."""
        times: list[float] = []
        while not times or (sum(times) < 1 and len(times) < 9 and not self.quick):
            seconds, result = self.once(call)
            times.append(seconds)
        return min(times), result

    def peak(self, call: Callable[[], Any]) -> tuple[float, float, Any]:
        """Seconds, peak megabytes beyond those in use before, and result of one call. NaN megabytes off Linux."""
        gc.collect()
        if self.device.type == "cuda":
            torch.cuda.reset_peak_memory_stats(self.device)
            before = torch.cuda.memory_allocated(self.device)
            seconds, result = self.once(call)
            return seconds, (torch.cuda.max_memory_allocated(self.device) - before) / 1e6, result
        if sys.platform != "linux":
            seconds, result = self.once(call)
            return seconds, float("nan"), result
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")  # resets this process's high-water mark
        before = _high_water()
        seconds, result = self.once(call)
        return seconds, (_high_water() - before) / 1e6, result

    def _wait(self) -> None:
        if self.device.type == "cuda":
            torch.cuda.synchronize(self.device)


def _high_water() -> int:
    line = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith("VmHWM"))
    return 1024 * int(line.split()[1])
