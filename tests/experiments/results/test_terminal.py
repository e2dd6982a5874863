"""The printed table."""

import contextlib
import io

from tests.experiments.commands import TINY


def test_a_label_that_the_terminal_cannot_show_is_escaped(cli):
    with contextlib.redirect_stdout(io.TextIOWrapper(io.BytesIO(), "ascii")) as terminal:
        cli.run(f"{TINY} realizations=1 output_dir=out", "curves=[{label:'réglé',backend:naive}]")
    assert rb"r\xe9gl\xe9" in terminal.buffer.getvalue()
    assert cli.rows("out")[0]["curve"] == "réglé"
