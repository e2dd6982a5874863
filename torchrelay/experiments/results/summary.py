"""Means, intervals and counts: from the values of single draws to a row of `results.csv`."""

import math
from collections import Counter, defaultdict

import numpy as np
from scipy.special import stdtrit

from torchrelay.experiments.results.chunks import Arrays
from torchrelay.model.solution import Status

STORED = ("status", "iterations", "seconds", "draw_seconds", "nmse", "rate", "predicted_nmse", "bit_errors", "bits")
_TAIL = 0.025


def per_draw(stored: Arrays) -> Arrays:
    """One value for each draw and column, NaN where there is none."""
    nmse = stored["nmse"].astype(np.float64)
    values = {"worst_nmse": nmse.max(-1), "mean_nmse": nmse.mean(-1)}
    values["iterations"] = np.where(stored["status"] == Status.INVALID_INPUT, np.nan, stored["iterations"])
    if "rate" in stored:
        values |= {"sum_rate": stored["rate"].sum(-1, np.float64), "min_rate": stored["rate"].min(-1).astype(float)}
    if "draw_seconds" in stored:
        values["draw_seconds"] = stored["draw_seconds"]
    if "lower_bound" in stored:  # Over the same draws as the mean that it bounds.
        values["lower_bound"] = np.where(np.isfinite(values["worst_nmse"]), stored["lower_bound"], np.nan).astype(float)
    if "predicted_nmse" in stored:
        values["predicted_worst_nmse"] = stored["predicted_nmse"].astype(np.float64).max(-1)
    if "bits" in stored:
        errors, bits = stored["bit_errors"], np.where(stored["bits"] > 0, stored["bits"], np.nan)
        values |= {"ber": errors.sum(-1) / bits.sum(-1), "worst_ber": (errors / bits).max(-1)}
    return values


class Mean:
    """A mean and its 95% Student interval, gathered block by block. Values that are not finite are left out."""

    def __init__(self) -> None:
        self.count, self._mean, self._squares = 0, 0.0, 0.0

    def add(self, values: np.ndarray) -> None:
        values = values[np.isfinite(values)]
        if len(values):
            total, shift = self.count + len(values), float(values.mean()) - self._mean
            self._squares += float(values.var()) * len(values) + shift**2 * self.count * len(values) / total
            self._mean += shift * len(values) / total
            self.count = total

    @property
    def value(self) -> float:
        return self._mean if self.count else math.nan

    @property
    def interval(self) -> tuple[float, float]:
        if self.count < 2:
            return math.nan, math.nan
        half = float(stdtrit(self.count - 1, 1 - _TAIL)) * math.sqrt(self._squares / (self.count - 1) / self.count)
        return max(self._mean - half, 0), self._mean + half


class Summary:
    """The statistics of one curve at one pair of powers."""

    def __init__(self) -> None:
        self._means: defaultdict[str, Mean] = defaultdict(Mean)
        self._statuses: Counter[int] = Counter()
        self._counts: Counter[str] = Counter()
        self._seconds = 0.0

    def add(self, stored: Arrays) -> None:
        for name, values in per_draw(stored).items():
            self._means[name].add(values)
        self._statuses.update(stored["status"].tolist())
        self._counts.update({name: int(stored[name].sum()) for name in ("bit_errors", "bits") if name in stored})
        self._seconds += float(stored["seconds"].sum())

    def row(self) -> dict[str, float]:
        draws = self._statuses.total()
        return {
            "realizations": draws,
            "scored": self._means["worst_nmse"].count,
            **self._with_interval("worst_nmse"),
            **self._with_interval("mean_nmse"),
            "predicted_worst_nmse": self._means["predicted_worst_nmse"].value,
            **self._with_interval("ber"),
            **self._with_interval("worst_ber"),
            "bit_errors": self._counts.get("bit_errors", math.nan),
            "bits": self._counts.get("bits", math.nan),
            "converged": self._statuses[Status.CONVERGED] / draws,
            "unconverged": self._statuses[Status.MAX_ITERATIONS],
            "failed": self._statuses[Status.FAILED],
            "invalid": self._statuses[Status.INVALID_INPUT],
            **self._with_interval("iterations"),
            "seconds": self._seconds,
            "draw_seconds": self._means["draw_seconds"].value,
            **self._over_all_draws("sum_rate"),
            **self._over_all_draws("min_rate"),
            **({"lower_bound": self._means["lower_bound"].value} if "lower_bound" in self._means else {}),
        }

    def _over_all_draws(self, name: str) -> dict[str, float]:
        """Empty where some draws were stored without the value, since the row would claim them all."""
        columns, whole = self._with_interval(name), self._means[name].count == self._means["worst_nmse"].count
        return columns if whole else dict.fromkeys(columns, math.nan)

    def _with_interval(self, name: str) -> dict[str, float]:
        mean = self._means[name]
        low, high = mean.interval
        if name.endswith("ber") and mean.value == 0:
            # No spread to measure. The BER cannot exceed the chance that a draw has any error, which this bounds.
            low, high = 0, 1 - _TAIL ** (1 / mean.count)
        return {name: mean.value, f"{name}_low": low, f"{name}_high": high}
