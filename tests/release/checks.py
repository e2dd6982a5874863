"""What the tests of all releases share. It uses no private name of the package."""

from types import SimpleNamespace

import numpy as np
import pytest


def assert_rows_kept(old, new):
    for was, now in zip(old, new, strict=True):
        for key, cell in was.items():
            assert now[key] == cell or float(now[key]) == pytest.approx(float(cell), rel=1e-12)


def assert_chunks_kept(folder, count):
    stored = list(folder.glob("chunks/**/*.npz"))
    assert len(stored) == count
    assert all(("out" / path.relative_to(folder)).read_bytes() == path.read_bytes() for path in stored)


def revisions(cli, label):
    """The revision that `run.json` gives each draw of a curve's first point."""
    entries = [entry for entry in cli.record("out")["solved_by"] if entry["curve"] == label and 0 in entry["points"]]
    by_draw = {i: entry["revision"] for entry in entries for draws in entry["draws"] for i in range(*draws)}
    return [by_draw[i] for i in range(len(by_draw))]


def by_hand(net, B, F):
    """For one draw, in NumPy: each receiver's error covariance, each source's power, and each relay antenna's."""
    B, F, H, G = (np.asarray(x, complex) for x in (B, F, net.H, net.G))
    pairs, nodes = len(H), len(B)
    up = [*H, *(G.swapaxes(1, 2) if net.two_way else [])]
    down = [U.T for U in up] if net.two_way else G
    h_error, g_error = (
        np.zeros(nodes) if x is None else x.numpy() for x in (net.h_error_variance, net.g_error_variance)
    )
    sources = (abs(B) ** 2).sum((1, 2))
    noise = float(net.relay_noise) + h_error @ sources
    relayed = [F @ U @ b[: U.shape[1]] for U, b in zip(up, B, strict=True)]
    antennas = (abs(np.hstack([*relayed, noise**0.5 * F])) ** 2).sum(1)
    covariances = []
    for k, D in enumerate(down):
        heard = [D @ x for x in relayed]
        C = noise * D @ F @ (D @ F).conj().T + g_error[k] * antennas.sum() * np.eye(len(D))
        if net.direct is not None:
            heard = [np.vstack([x, net.direct[k, j].numpy() @ B[j]]) for j, x in enumerate(heard)]
            C = np.pad(C, (0, len(D)))
        C = C + float(net.destination_noise[k]) * np.eye(len(C))
        C = C + sum(x @ x.conj().T for j, x in enumerate(heard) if not (net.two_way and j == k))
        wanted = heard[(k + pairs) % nodes]
        covariances.append(np.eye(B.shape[-1]) - wanted.conj().T @ np.linalg.solve(C, wanted))
    return np.array(covariances), sources, antennas


def scores(net, B, F):
    """The same for a batch, with each receiver's MSE, NMSE and rate."""
    E, sources, antennas = map(np.array, zip(*(by_hand(net[i], B[i], F[i]) for i in range(len(F))), strict=True))
    streams = np.tile(net.streams, 1 + net.two_way)
    mse = np.trace(E, axis1=-2, axis2=-1).real - (E.shape[-1] - streams)
    rate = -np.log2(np.linalg.det(E).real) / 2
    return SimpleNamespace(E=E, mse=mse, nmse=mse / streams, rate=rate, sources=sources, antennas=antennas)


def assert_within_limits(net, B, F):
    used = scores(net, B, F)
    for power, limit in (
        (used.sources, net.source_power),
        (used.antennas.sum(-1), net.relay_power),
        ((abs(np.asarray(B)) ** 2).sum(-1), net.source_antenna_power),
        (used.antennas, net.relay_antenna_power),
    ):
        assert limit is None or (power <= limit.numpy() * (1 + 1e-9)).all()
