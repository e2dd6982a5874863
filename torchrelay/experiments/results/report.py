"""Making a finished run's tables, figure and exported designs from its stored draws."""

from dataclasses import dataclass

from torchrelay.experiments.results.designs import export_designs
from torchrelay.experiments.results.figure import save_figure
from torchrelay.experiments.results.plots import Plot
from torchrelay.experiments.results.store import Store
from torchrelay.experiments.results.tables import write_draws, write_means


@dataclass(frozen=True)
class Report:
    """What to report: the number of draws of each curve, the panels, and the format of the designs if any."""

    realizations: tuple[int, ...]
    plots: tuple[Plot, ...]
    designs: str | None

    def write(self, store: Store) -> None:
        """`results.csv` comes last, so that its presence shows that the rest is there."""
        rows = write_draws(store, self.realizations)
        if self.designs:
            export_designs(rows, self.designs, store.folder)
        save_figure(rows, self.plots, store.folder)
        write_means(rows, store.folder)
