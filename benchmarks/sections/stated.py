"""The time to a feasible point within 1%, of `tr.minimize` and of its peers, on three problems that a user states."""

from functools import partial

import torchrelay as tr
from benchmarks.bench import Bench
from benchmarks.findings import Findings, Table
from benchmarks.goal import GOAL
from benchmarks.peers.roster import Peer
from benchmarks.peers.stated import PEERS, StatedRunner
from benchmarks.race import METHOD, MOST_STARTS, Entry, against, raced, searched
from benchmarks.statements import STATEMENTS, Statement, default_call, drawn, over_best
from benchmarks.timing import Sample, timed
from torchrelay.solvers.minimize import Minimum

_FIRST_EFFORT, _MOST_EFFORT = 100, 1000  # ours, as 1 over the tolerance
_NOTE = f"""\
The cost is the worst user's MSE, or 1 over the energy efficiency or the secrecy rate. It is infinite for a draw that
misses a constraint. Ours is the whole call of `minimize`. It and Adam run in complex64. A peer has a plain model and
starts of its own. {METHOD}"""


def measure(bench: Bench) -> Findings:
    rows = []
    for statement in STATEMENTS:
        peers = {peer.name: _peer_entry(bench, statement, peer) for peer in PEERS}
        found = raced(bench, _own_entries(bench, statement) | peers)
        rows += [{"problem": statement.name} | row for row in found.values()]
        what, limit = "`minimize` to 1%, against the fastest peer", 3 if statement.subject_to else 1
        yield against(what, statement, found["ours"], [found[name] for name in peers], limit, None)
    yield Table("Time to 1%: stated problems", _NOTE, rows)


def _own_entries(bench: Bench, statement: Statement) -> dict[str, Entry]:
    data = drawn(bench, statement)
    draws = len(data["network"])

    def scored(sample: Sample, found: Minimum) -> Sample:
        ratio = over_best(bench, statement, data, *found.x["design"])
        return sample | {"over best": ratio, "steps": float(found.iterations.double().mean())}

    def call(solver: tr.ProjectedGradient | None) -> Sample:
        return scored(*timed(partial(statement.minimize, data, solver), bench.fill))

    def run(effort: int, starts: int) -> Sample:
        return call(tr.ProjectedGradient(tolerance=1 / effort, restarts=starts - 1))

    starts, effort, first = searched(bench, run, 1, _FIRST_EFFORT, _MOST_EFFORT, MOST_STARTS)
    settings = {"starts": starts, "tolerance": f"{1 / effort:.2g}"}
    return {
        "default call": Entry(draws, None, call, scored(*default_call(bench, statement)), {}),
        "ours": Entry(draws, effort, partial(run, starts=starts), first, settings),
    }


def _peer_entry(bench: Bench, statement: Statement, peer: Peer) -> Entry:
    draws, guess, settings, starts = peer.tunings[statement.name]
    runner = StatedRunner(bench, statement, peer, draws)
    run = partial(runner, settings=settings)
    run(1)  # Imports are not timed.
    starts, steps, first = searched(bench, run, starts, guess, peer.most_steps, starts)
    if first["over best"] > GOAL:  # Otherwise the tuned number stands, which a slow spell could unseat.
        starts, steps, first = searched(bench, run, starts + 1, guess, peer.most_steps, starts + 2)
    return Entry(runner.draws, steps, partial(run, starts=starts), first, {"starts": starts} | settings)
