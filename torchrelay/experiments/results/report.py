"""Making a finished run's tables, figure and exported designs from its stored draws."""

from collections.abc import Callable
from dataclasses import dataclass

from torchrelay.experiments.results.chunks import Arrays
from torchrelay.experiments.results.designs import export_designs
from torchrelay.experiments.results.figure import save_figure
from torchrelay.experiments.results.look import Look
from torchrelay.experiments.results.plots import Plot
from torchrelay.experiments.results.settings import Point
from torchrelay.experiments.results.store import Store
from torchrelay.experiments.results.tables import write_draws, write_means


@dataclass(frozen=True)
class Report:
    """What to report: the draws of each curve, the panels and their look, the format of any designs, and the bound."""

    realizations: tuple[int, ...]
    plots: tuple[Plot, ...]
    look: Look
    designs: str | None
    bound: bool

    def write(self, store: Store, describe: Callable[[Point], Arrays]) -> None:
        """`results.csv` comes last, so that its presence shows that the rest is there.

        `describe` gives what a point's network consists of besides its channels, for the exported designs.
        """
        rows = write_draws(store, self.realizations, self.bound)
        if self.designs:
            export_designs(
                rows, map(describe, store.chunks), store.record().settings.labels, self.designs, store.folder
            )
        save_figure(rows, self.plots, self.look, store.folder)
        write_means(rows, store.folder)
