"""The self-check passes where all is well, and reports a device that computes wrongly or fails."""

import pytest
import torch

from tests import simulated_device
from torchrelay import selfcheck


def only(monkeypatch, *names):
    checks = selfcheck._checks
    monkeypatch.setattr(selfcheck, "_checks", lambda *given: (each for each in checks(*given) if each.name in names))


def test_the_two_kernels_agree(capsys):
    assert selfcheck.main(["cpu", "--draws", "64"]) == 0
    report = capsys.readouterr().out
    assert "native, s" in report and "implicit gradient" in report and report.endswith("All checks agree.\n")


def test_a_device_without_double_precision_agrees(monkeypatch, capsys):
    only(monkeypatch, "3 iterations, complex64", "3 iterations, complex128", "ber")
    with simulated_device.hardware(double=False):
        assert selfcheck.main(["sim", "--draws", "16"]) == 0
    report = capsys.readouterr().out
    assert "without double precision" in report and "complex64" in report and "complex128" not in report


def test_a_wrong_result_and_a_failure_are_both_reported(monkeypatch, capsys):
    def faulty(operator, *arguments, run=simulated_device._run, **keywords):
        if operator is torch.ops.aten.linalg_qr.default:
            raise NotImplementedError("no QR here")
        result = run(operator, *arguments, **keywords)
        return 1.01 * result if operator is torch.ops.aten.bmm.default else result

    only(monkeypatch, "Naive", "ber")
    monkeypatch.setattr(simulated_device, "_run", faulty)
    assert selfcheck.main(["sim", "--draws", "16"]) == 1
    report = capsys.readouterr().out
    assert (
        "  FAILED\n" in report and "FAILED on sim: NotImplementedError: no QR here" in report and "2 of the" in report
    )


def test_a_device_that_is_not_there_is_named(capsys):
    with pytest.raises(SystemExit, match="2"):
        selfcheck.main(["abacus"])
    assert "cannot use the device 'abacus'" in capsys.readouterr().err
