"""Time and peak memory of each backward mode, at the size of the paper's Fig. 2 and batch 256."""

import warnings
from collections.abc import Iterator

import torchrelay as tr
from benchmarks.measure import ONE_WAY, Bench, Row

_MODES = [
    ("implicit", "value", tr.ProjectedGradient(), "implicit"),
    ("implicit", "design", tr.ProjectedGradient(), "implicit"),
    ("unroll, 10 iterations", "design", tr.ProjectedGradient(max_iterations=10, tolerance=0), "unroll"),
    ("unroll, 20 iterations", "design", tr.ProjectedGradient(max_iterations=20, tolerance=0), "unroll"),
    ("Alternating, 1 iteration", "design", tr.Alternating(max_iterations=1), "unroll"),
    ("Simplified, 1 iteration", "design", tr.Simplified(max_iterations=1), "unroll"),
]


def backward(bench: Bench) -> Iterator[Row]:
    for mode, loss, solver, option in _MODES:
        _measured(bench, 1, loss, solver, option)
        yield {"mode": mode, "loss": loss} | _measured(bench, bench.draws(256), loss, solver, option)


def _measured(bench: Bench, draws: int, loss: str, solver: tr.Solver, option: str) -> Row:
    """The design loss scores the design on channels 10% away from those that it was made for."""
    both = bench.network(ONE_WAY[0], 2 * draws)
    H, G = both.H[:draws].clone().requires_grad_(), both.G[:draws]
    levels = {"source_power": both.source_power[0], "relay_power": both.relay_power[0]}
    other = tr.Network(H.detach() + 0.1 * both.H[draws:], G + 0.1 * both.G[draws:], **levels)

    def passes() -> tuple[float, float, tr.Solution]:
        forward, sol = bench.once(lambda: tr.solve(tr.Network(H, G, **levels), solver, backward=option))
        value = sol.worst_nmse if loss == "value" else tr.mse(other, sol.B, sol.F)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*no reliable gradient")
            return forward, bench.once(value.mean().backward)[0], sol

    _, megabytes, (forward, back, sol) = bench.peak(passes)
    return {
        "forward s": forward,
        "backward s": back,
        "backward / forward": back / forward,
        "peak MB": megabytes,
        "reliable": f"{int(sol.gradient_reliable.sum())} of {draws}",
    }
