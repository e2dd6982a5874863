"""Which kernel runs a search."""

import torch

from torchrelay.model.problem import Problem
from torchrelay.solvers.gradient.handover import HandoverKernel
from torchrelay.solvers.gradient.kernel import Kernel
from torchrelay.solvers.gradient.native.kernel import NativeKernel
from torchrelay.solvers.gradient.native.variants import MISSING, variants, warn_of_missing_kernel

KERNELS = "native", "torch"
# Torch's BLAS is faster than one lane past this work, and faster than all lanes past this many times as much.
_WORK_FOR_A_LANE, _LANES_THAT_PAY = 1.5e6, 16
# Past this work, one iteration of the native kernel would hold off Ctrl-C for too long.
_MOST_WORK = 1e8


def chosen_kernel(problem: Problem, wish: str | None, compile: bool, unrolled: bool, starts: int = 1) -> Kernel:
    """The kernel for `starts` searches on each draw of `problem`. Without a `wish`, it is the faster."""
    in_torch = Kernel(compile and not problem.H.is_cpu)
    if wish == "torch":
        return in_torch
    if wish == "native" and problem.is_general:
        raise ValueError(
            "kernel='native' is for the paper's problem, without rates, antenna limits, direct links or channel "
            "errors; use kernel=None or 'torch'"
        )
    if wish is None and not problem.H.is_cpu and variants() and not unrolled:
        host = NativeKernel(variant=variants()[0])
        return HandoverKernel(compile, host) if _work(problem) <= _WORK_FOR_A_LANE else in_torch
    obstacle = _obstacle(problem, unrolled)
    lanes = min(max(len(problem) * starts / torch.get_num_threads(), 1), _LANES_THAT_PAY)
    if wish == "native":
        if obstacle or not variants():
            raise ValueError(f"kernel='native' {obstacle or f'is missing: {MISSING}'}; use kernel=None or 'torch'")
    elif obstacle or _work(problem) > lanes * _WORK_FOR_A_LANE:
        return in_torch
    elif not variants():
        warn_of_missing_kernel()
        return in_torch
    return NativeKernel(variant=variants()[0])


def _obstacle(problem: Problem, unrolled: bool) -> str | None:
    if not problem.H.is_cpu:
        return f"runs on the CPU, and the network is on {problem.H.device}"
    if unrolled:
        return "does not have the iteration of backward='unroll'"
    if _work(problem) > _MOST_WORK:
        return f"is for small matrices, and an iteration would take {_work(problem):.0e} products for each draw"
    return None


def _work(problem: Problem) -> int:
    """About the complex products of one iteration."""
    topology = problem.topology
    streams, antennas = sum(topology.streams), sum(topology.rx_antennas)
    relay = min(problem.H.shape[-2], topology.nodes * max(problem.H.shape[-1], problem.G.shape[-2]))
    return streams * relay * (13 * streams + 2 * antennas + 5 * max(topology.tx_antennas + topology.rx_antennas))
