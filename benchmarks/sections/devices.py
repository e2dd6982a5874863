"""The time to 1%, as `benchmarks.goal` defines it, of our solver and of the peers on a surface and on four relays."""

from benchmarks.bench import Bench
from benchmarks.findings import Findings, Table
from benchmarks.peers.roster import PEERS
from benchmarks.processes import on_one_core
from benchmarks.race import METHOD, against, default_entry, own_entry, peer_entry, raced
from benchmarks.scenarios import DEVICES

_DRAWS = 256
_NOTE = f"""\
The surface's cost is 1 over the sum rate, and that of the relays the worst user's MSE. Ours runs in complex64. A peer
has a plain model and starts of its own. {METHOD}"""


def measure(bench: Bench) -> Findings:
    rows = []
    with on_one_core() as pinned:
        for scenario, limit in zip(DEVICES, (6, 15), strict=True):
            peers = [peer for peer in bench.peers if scenario.name in peer.tunings]
            entries = {"default call": default_entry(bench, scenario, _DRAWS)}
            entries["ours"] = own_entry(bench, scenario, _DRAWS)
            found = raced(bench, entries | {peer.name: peer_entry(bench, scenario, peer, pinned) for peer in peers})
            rows += [{"problem": scenario.name} | row for row in found.values()]
            if rivals := [found[peer.name] for peer in peers]:
                yield against("time to 1%, against the fastest peer", scenario, found["ours"], rivals, limit, None)
    yield Table("Time to 1%: devices", _NOTE, rows)
    if missing := [peer.name for peer in PEERS if peer not in bench.peers]:
        yield Table("Peers left out", f"{'; '.join(missing)}. The extra `bench` installs what they need.")
