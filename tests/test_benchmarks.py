"""The benchmarks compare like with like. Nothing here depends on a time."""

import csv
from functools import partial
from itertools import product
from pathlib import Path
from pkgutil import resolve_name

import pytest
import torch
from torch.testing import assert_close

import torchrelay as tr
from benchmarks.__main__ import main
from benchmarks.baseline import installed
from benchmarks.bench import Bench
from benchmarks.findings import Target
from benchmarks.goal import GOAL, least_effort
from benchmarks.peers import stated
from benchmarks.peers.roster import ADAM, JAX_ADAM, JAX_LBFGS, JAX_RELAYS, JAX_SURFACE, SLSQP, WMMSE
from benchmarks.peers.runner import timed_design
from benchmarks.peers.task import task_for, within_limits
from benchmarks.processes import on_one_core, with_library_from
from benchmarks.scenarios import DEVICES, DIRECT, RELAYS, SCENARIOS, SURFACE, Scenario
from benchmarks.sections import scoring
from benchmarks.statements import PROTECTED, STATEMENTS

ONE_WAY, TWO_WAY = Scenario("one-way", 2, 2, 3, 2, spread_db=10), Scenario("two-way", 2, 1, 3, 2, two_way=True)
# The JAX peers share their model, and each case costs a compilation.
CASES = [*product((ADAM, SLSQP), (ONE_WAY, TWO_WAY)), (JAX_ADAM, ONE_WAY), (JAX_LBFGS, TWO_WAY)]
CASES += [(JAX_RELAYS, RELAYS), (JAX_SURFACE, SURFACE), (WMMSE, SURFACE)]


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


@pytest.fixture(scope="module")
def pinned():
    """JAX's threads would make every later fork of this process unsafe."""
    with pytest.MonkeyPatch.context() as patch, on_one_core() as process:
        patch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
        yield process


@pytest.mark.parametrize(("peer", "scenario"), [case for case in CASES if case[0].installed], ids=lambda x: x.name)
def test_a_peer_lowers_the_objective_of_the_library(peer, scenario, pinned):
    network = scenario.network(2, torch.complex128)
    tuned_on, starts = (scenario, 2) if scenario in DEVICES else (SCENARIOS[0], 1)
    options = peer.options(scenario) | peer.tunings[tuned_on.name].settings
    calls = [partial(timed_design, peer.function, task_for(network, starts), steps, options) for steps in (1, 40)]
    first, last = ((pinned.submit(call).result() if peer.uses_jax else call())[1] for call in calls)
    before, after = (scenario.cost(network, *within_limits(network, design)) for design in (first, last))
    assert_close(torch.tensor(last.cost).view(starts, -1).amin(0).double(), after, rtol=1e-3, atol=0)
    assert (after < 0.98 * before).all()


@pytest.mark.parametrize("statement", STATEMENTS, ids=lambda x: x.name)
@pytest.mark.parametrize("peer", stated.PEERS, ids=lambda x: x.name)
def test_a_peer_of_minimize_lowers_the_stated_objective_within_the_constraints(peer, statement):
    runner = stated.StatedRunner(Bench(torch.device("cpu")), statement, peer, 2)
    _, steps, settings, _ = peer.tunings[statement.name]
    first, last = (runner.designed(count, settings, 2)[1:] for count in (0, steps))
    before, after = (statement.cost(runner.data, B, F) for B, F, _ in (first, last))
    assert_close(last[2].double(), after if statement is PROTECTED else -1 / after, rtol=1e-4, atol=0)
    assert before.isfinite().all()
    assert (after < 0.98 * before).all()


@pytest.mark.parametrize("scenario", [DIRECT, *DEVICES], ids=lambda x: x.name)
def test_a_draw_is_the_same_among_any_number(scenario):
    """Contenders with fewer draws are scored against the first of the best known costs."""
    assert_close(scenario.network(2).tensors(), scenario.network(5)[:2].tensors())


def test_a_quick_run_compares_devices_and_a_release_with_itself(tmp_path):
    root = str(Path(tr.__file__).parents[1])
    main(["--quick", "--no-jax", "--output", str(tmp_path), "--baseline", root, "--only", "devices", "release"])
    devices, release = (rows(tmp_path / f"{name}.csv") for name in ("time_to_1_devices", "against_earlier_releases"))
    assert [row["within 1%"] for row in devices if row["contender"] == "ours"] == ["yes", "yes"]
    assert {"one draw at a time", "both passes, design loss", "time to 1%"} < {row["call"] for row in release}
    for row in (row for row in release if row["call"] != "time to 1%"):
        assert float(row["now: excess"]) == pytest.approx(float(row["release: excess"]), abs=1e-3)


def test_a_quick_run_writes_its_report_and_every_contender_beats_the_naive_design(tmp_path):
    main(["--quick", "--no-jax", "--output", str(tmp_path), "--only", "contest", "conic", "quality", "bound", "batch"])
    ratios = {
        row["contender"]: float(row["over best"])
        for name in ("time_to_1_one_way_10_db", "other_solvers")
        for row in rows(tmp_path / f"{name}.csv")
    }
    naive = ratios.pop("naive")
    assert {"Adam", "SLSQP", "Table 1 in plain CVXPY", "sdp", "torch, complex64"} < set(ratios)
    assert all(0.999 < ratio < naive for ratio in ratios.values())
    assert max(ratios["Adam"], ratios["SLSQP"], ratios["torch, complex64"]) <= GOAL
    assert "| memory beyond inputs and outputs |" in (tmp_path / "results.md").read_text()
    assert (tmp_path / "contest.png").read_bytes().startswith(b"\x89PNG")


def test_a_quick_run_scores_every_network(tmp_path):
    main(["--quick", "--output", str(tmp_path), "--only", "scoring"])
    assert {row["network"] for row in rows(tmp_path / "scoring.csv")} == set(scoring.CASES)


@pytest.mark.parametrize("guess", [1, 16, 500])
@pytest.mark.parametrize("needed", [1, 7, 16, 333, 400, 401])
def test_the_search_finds_the_least_effort_or_stops_at_the_most(guess, needed):
    found = least_effort(lambda effort: GOAL if effort >= needed else 2, guess, most=400, resolution=1.1)
    assert min(needed, 400) <= found <= min(needed * 1.1, 400)


def test_a_lower_bound_can_meet_a_target_but_not_miss_it():
    assert [Target("", "", value, 30, 100, lower_bound=True).verdict for value in (20, 40)] == ["not shown", "met"]
    assert [Target("", "", value, 30, 100).verdict for value in (None, 20, 120)] == ["missed", "missed", "aim met"]


def test_the_baseline_runs_in_place_of_the_installed_library(tmp_path):
    (tmp_path / "torchrelay").mkdir()
    (tmp_path / "torchrelay" / "__init__.py").touch()
    (tmp_path / "torchrelay" / "layer.py").write_text("origin = 'baseline'")
    with with_library_from(installed(str(tmp_path))) as process:
        assert process.submit(resolve_name, "torchrelay.layer:origin").result() == "baseline"
    assert installed("no-such-revision") is None
