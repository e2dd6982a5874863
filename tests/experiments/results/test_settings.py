"""Adding curves, x values and powers to a finished run."""

import pytest

from tests.experiments.commands import TINY
from torchrelay.experiments.results.chunks import Origin
from torchrelay.experiments.results.settings import CurveSettings, Point, Settings
from torchrelay.experiments.results.store import Store

A, B = (f"{{label:{name},backend._target_:own_solvers.Backoff,backend.share:{x}}}" for name, x in ("a1", ("b", 0.5)))
COMMON = "realizations=2 chunk_size=2"


def test_a_new_curve_and_a_new_x_value_take_the_folders_keys_and_cost_only_themselves(cli):
    first = f"{TINY} channels.error_db=-10 x.key=scenario.relay_antennas {COMMON}"
    cli.run(f"{first} curves=[{B},{A}] x.values=[2,3,4] output_dir=plain")
    cli.run(f"{first} curves=[{A}] x.values=[2,4] output_dir=out")
    stored = cli.snapshot("out/chunks")
    cli.solved()
    cli.run(f"{COMMON} curves=[{B},{A}] x.values=[2,3,4] output_dir=out")
    assert cli.solved() == [2] * 4
    assert cli.snapshot("out/chunks").items() >= stored.items()
    cli.assert_same_numbers("out", "plain")

    before = cli.snapshot("out")
    assert "x.values is [2, 4, 3] there and [5] here" in cli.refused(f"curves=[{B},{A}] x.values=[5] output_dir=out")
    changed = f"curves=[{B.replace('0.5', '0.6')},{A},naive] output_dir=out"
    assert "backend.share of curve 'b' is 0.5 there and 0.6 here" in cli.refused(changed)
    assert cli.snapshot("out") == before


def test_both_lists_of_powers_grow_and_the_folder_then_supplies_them(cli):
    line, wide = f"{TINY} curves=[{A}] {COMMON}", "scenario.source_power_db=[0,5,10] scenario.relay_power_db=[3,20]"
    cli.run(f"{line} {wide} realizations=3 output_dir=plain")
    cli.run(f"{line} scenario.source_power_db=[0,10] output_dir=out")
    cli.solved()
    cli.run(f"{line} {wide} output_dir=out")
    assert cli.solved() == [2] * 4
    cli.run(f"curves=[{A}] realizations=3 output_dir=out")
    assert cli.solved() == [1] * 6
    cli.assert_same_numbers("out", "plain")
    solved_by = {entry.get("index", 0): (entry["points"], entry["draws"]) for entry in cli.record("out")["solved_by"]}
    assert solved_by == {0: ([0, 1], [[0, 3]]), 1: ([0, 1, 2], [[0, 3]]), 2: ([0], [[0, 3]])}


def test_two_commands_that_add_at_once_never_share_a_place(tmp_path):
    def store(labels):
        powers = {"scenario.source_power_db": [0], "scenario.relay_power_db": [0]}
        return Store(tmp_path, Settings({}, tuple(CurveSettings(label, powers) for label in labels)))

    chunk = range(1), {"status": [0]}, Origin()
    store("a").write(Point(0, 0), *chunk)
    first, second = store("ab"), store("acb")
    first.write(Point(1, 0), *chunk)
    with pytest.raises(ValueError, match="another command has just added"):
        second.write(Point(1, 0), *chunk)
    assert [bool(chunks.missing(range(1))) for chunks in store("acb").chunks.values()] == [False, True, False]
