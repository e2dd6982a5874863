"""The time to 1%, as `benchmarks.goal` defines it, of the general search and of Adam beyond the paper's problem."""

from dataclasses import replace

from benchmarks.bench import Bench
from benchmarks.findings import Findings, Table
from benchmarks.peers.roster import GENERAL_ADAM
from benchmarks.race import METHOD, against, counted_entry, default_entry, own_entry, peer_entry, raced
from benchmarks.scenarios import GENERAL

_OURS = "ours, fewest iterations"
_NOTE = f"""\
At the size of the paper's Fig. 2 with Ps = 10 dB, in complex64. The cost is 1 over the sum rate, or the worst user's
MSE when each antenna has an equal share of its node's limit. Our call includes the proxies from which it starts. It
is timed with its fewest iterations, as Adam is, and also at its loosest tolerance. Adam has a plain model of its own
and a textbook start: each link's singular vectors at equal power, and MMSE filters for both hops at the relay.
{METHOD}"""


def measure(bench: Bench) -> Findings:
    bench, rows = replace(bench, draws=max(1, bench.draws // 4)), []
    for scenario in GENERAL:
        entries = {
            _OURS: counted_entry(bench, scenario),
            "ours, to its own stop": own_entry(bench, scenario, bench.network(scenario), None, 4),
            "default call": default_entry(bench, scenario),
            GENERAL_ADAM.name: peer_entry(bench, scenario, GENERAL_ADAM),
        }
        found = raced(bench, entries)
        rows += [{"problem": scenario.name} | row for row in found.values()]
        yield against("time to 1% beyond the paper", scenario, found[_OURS], [found[GENERAL_ADAM.name]], 5, None)
    yield Table("Time to 1%: beyond the paper", _NOTE, rows)
