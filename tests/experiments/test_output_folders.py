"""Jobs that are given no folder of their own never meet."""

from pathlib import Path

import numpy as np
import pytest


def test_runs_without_output_dir_never_meet(cli):
    for seed in (0, 1, 1):
        cli.run(f"backend=naive realizations=2 scenario.source_power_db=0 seed={seed}")
    assert len(list((cli.folder / "runs").glob("*/results.csv"))) == 3


def test_swept_values_that_are_paths_stay_apart(cli):
    for number, name in enumerate(("a/b.npz", "a_b.npz"), 1):
        Path(name).parent.mkdir(exist_ok=True)
        np.savez(name, H=np.ones((1, 1, 1, 1)) * number, G=np.ones((1, 1, 1, 1)))
    cli.run("-m channels=file channels.path=a/b.npz,a_b.npz backend=naive scenario.source_power_db=0 output_dir=out")
    values = [cli.column(path.parent, "worst_nmse")[0] for path in Path("out").glob("*/results.csv")]
    assert sorted(values) == pytest.approx([105 / 505, 102 / 202])
