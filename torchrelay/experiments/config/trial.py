"""Trying a curve on a few draws without solving them, to raise at once what would stop the run later."""

import warnings

import torch

from torchrelay.experiments.config.curve import Curve
from torchrelay.experiments.config.run_keys import RunKeys
from torchrelay.experiments.errors import about
from torchrelay.model.network import Network
from torchrelay.scoring.ber import check_detection
from torchrelay.scoring.bound import lower_bound
from torchrelay.solvers.conic.base import ConicSolver
from torchrelay.solvers.solve import solve

_USUAL_SNR_DB = -30, 60
_TRIAL_DRAWS = 8


def try_out(curve: Curve, run: RunKeys) -> None:
    """Raise if the channels, the solver, the detector or the bound refuse the curve, and warn of an unlikely SNR."""
    draws, backend = range(min(_TRIAL_DRAWS, curve.draws_at_once, curve.realizations)), curve.backend
    network, believed = curve.networks(draws, curve.points[0])
    with about(_keys_beyond_the_paper(curve)):
        solve(believed[:0], backend.solver, **backend.keywords(network))
    if isinstance(backend.solver, ConicSolver):
        backend.solver.checked_size(backend.problem(network))
    if run.ber:
        check_detection(run.ber.modulation, run.ber.detector, max(network.streams))
    if run.bound:
        with about("bound=true"):
            lower_bound(network[:0])
    _warn_of_unusual_snr(curve, network)


def _keys_beyond_the_paper(curve: Curve) -> str | None:
    """Those that the solver may refuse, which it does by the names that they have in `Network`."""
    choice, honours = curve.channels.choice, curve.backend.solver.honours
    wanted = {
        "scenario.per_antenna": curve.scenario.per_antenna and "relay_antenna_power" not in honours,
        "channels.direct_loss_db": choice.direct_loss_db is not None and "direct" not in honours,
        "backend.robust": curve.backend.robust and choice.error_db is not None and "h_error_variance" not in honours,
    }
    return ", ".join(key for key, refused in wanted.items() if refused) or None


def _warn_of_unusual_snr(curve: Curve, network: Network) -> None:
    scenario = curve.scenario
    source_db, relay_db = map(max, zip(*curve.points, strict=True))
    hops = {
        "first": (network.H, source_db - scenario.relay_noise_db),
        "second": (network.G, relay_db - scenario.noise_db),
    }
    for hop, (X, above_noise_db) in hops.items():
        gains = X.to(torch.complex128).abs().square().mean((-2, -1)).amax(-1)
        snr = 10 * float(gains.nanmedian().log10()) + above_noise_db
        if snr < _USUAL_SNR_DB[0] or snr > _USUAL_SNR_DB[1]:
            warnings.warn(
                f"the {hop} hop's SNR is {snr:.0f} dB for one antenna at the highest power: "
                f"check that scenario.noise_db ({scenario.noise_db:g}) and the powers suit the channels' units",
                stacklevel=2,
            )
