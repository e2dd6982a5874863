"""The time to 1%, as `benchmarks.goal` defines it, of our kernels and of the peers on the paper's problem."""

from collections.abc import Iterator

from benchmarks import workloads
from benchmarks.bench import DTYPES, Bench, dtype_name
from benchmarks.findings import Findings, Point, Row, Table, Target
from benchmarks.peers.roster import ADAM, JAX_ADAM, JAX_LBFGS, PEERS, SLSQP, Peer
from benchmarks.processes import on_one_core
from benchmarks.race import METHOD, Entry, against, default_entry, own_entry, peer_entry, raced
from benchmarks.scenarios import ONE_WAY, Scenario

_DEFAULT, _SINGLY = "default call, complex64", "default call, one draw at a time"


def measure(bench: Bench) -> Findings:
    with on_one_core() as pinned:
        for scenario in bench.scenarios:
            entries = dict(_ours(bench, scenario))
            peers = [peer for peer in bench.peers if scenario.name in peer.tunings]
            entries |= {peer.name: peer_entry(bench, scenario, peer, pinned) for peer in peers}
            rows = raced(bench, entries)
            note = f"The cost is the worst user's MSE. {METHOD}" if scenario == bench.scenarios[0] else "As above."
            yield Table(f"Time to 1%: {scenario.name}", note, list(rows.values()))
            yield from _targets(scenario, rows, f"{bench.kernels[0]}, complex64")
            for name, entry in entries.items():
                if entry.effort and not name.endswith("complex128"):
                    yield from _curve(scenario, entry, rows[name])
    if JAX_ADAM not in bench.peers:
        yield Table("JAX", "Skipped. It takes jax and optax, which the extra `bench` installs.")


def _ours(bench: Bench, scenario: Scenario) -> Iterator[tuple[str, Entry]]:
    """All run one algorithm, so each search for the effort begins where the last ended."""
    guess = None
    for kernel, dtype in ((bench.kernels[0], DTYPES[1]), *((kernel, DTYPES[0]) for kernel in bench.kernels)):
        entry = own_entry(bench, scenario, None, dtype, kernel, guess)
        yield f"{kernel}, {dtype_name(dtype)}", entry
        guess = entry.effort
    yield _DEFAULT, default_entry(bench, scenario)
    if scenario in ONE_WAY:
        yield _SINGLY, default_entry(bench, scenario, SLSQP.tunings[scenario.name].draws, workloads.singly)


def _targets(scenario: Scenario, rows: dict[str, Row], ours: str) -> Iterator[Target]:
    def target(what: str, own: str, peers: tuple[Peer, ...], limit: float, aim: float | None) -> Target:
        return against(what, scenario, rows[own], (rows[peer.name] for peer in peers if peer.name in rows), limit, aim)

    if scenario not in ONE_WAY:
        yield target("time to 1%, against the fastest peer", ours, PEERS, 30, 100)
        return
    yield target("time to 1%, against the faster of Adam and SLSQP", ours, (ADAM, SLSQP), 90, 250)
    if JAX_ADAM.name in rows:
        yield target("time to 1%, against JAX", ours, (JAX_ADAM, JAX_LBFGS), 60, 200)
    yield target("one draw, the default call against SLSQP's time to 1%", _SINGLY, (SLSQP,), 1, None)


def _curve(scenario: Scenario, entry: Entry, row: Row) -> Iterator[Point]:
    """The contender at a sixteenth and a quarter of its effort, and at all of it."""
    for sample in (entry.run(max(1, entry.effort // part)) for part in (16, 4)):
        yield Point(scenario.name, row["contender"], 1e3 * sample["seconds"] / entry.draws, sample["over best"])
    yield Point(scenario.name, row["contender"], row["ms a draw"], row["over best"])
