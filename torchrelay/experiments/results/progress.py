"""Progress bars, whose clock keeps ticking while one step takes long."""

import sys
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from tqdm import tqdm

_CURVES_IN_SILENCE = 50


@contextmanager
def progress_bar(**keywords: Any) -> Iterator[tqdm]:
    """In a log file it is written less often than on a terminal."""
    interval, tick = (0.1, 1) if sys.stderr.isatty() else (2, 10)
    done = threading.Event()

    def keep_ticking() -> None:
        while not done.wait(tick):
            bar.refresh()

    with tqdm(smoothing=0, miniters=1, mininterval=interval, **keywords) as bar:
        clock = threading.Thread(target=keep_ticking, daemon=True)
        clock.start()
        try:
            yield bar
        finally:
            done.set()
            clock.join()


def checking(curves: int, slow: bool = False) -> AbstractContextManager[tqdm]:
    """A bar for a pass over a job's curves, which shows only if they are many or `slow`."""
    return progress_bar(desc="checking", total=curves, unit="curve", disable=not slow and curves <= _CURVES_IN_SILENCE)
