"""Time and work by phase, and the progress of long phases."""

import sys
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

Item = TypeVar("Item")
_SECONDS_BEFORE_BAR, _SECONDS_BETWEEN_LINES = 1.0, 20.0


class Profile:
    """`seconds`, `flops` and `counts` of this rank. With `shown`, progress goes to stderr.

    `watch` is called between any two items of work, and may raise to stop it.
    """

    def __init__(self, shown: bool = False) -> None:
        self.seconds: dict[str, float] = defaultdict(float)
        self.flops: dict[str, float] = defaultdict(float)
        self.counts: dict[str, int] = defaultdict(int)
        self.watch: Callable[[], None] = lambda: None
        self.shown = shown

    @contextmanager
    def phase(self, *names: str) -> Iterator[None]:
        """Add the time of the block to each of the phases `names`."""
        start = time.perf_counter()
        try:
            yield
        finally:
            for name in names:
                self.seconds[name] += time.perf_counter() - start

    def track(self, items: Iterable[Item], title: str, total: int) -> Iterator[Item]:
        """`items`, with a bar on a terminal and a line now and then in a log."""
        logged = self.shown and not sys.stderr.isatty()
        if self.shown and not logged:
            from tqdm import tqdm

            items = tqdm(items, title, total, leave=False, delay=_SECONDS_BEFORE_BAR)
        start = last = time.perf_counter()
        for done, item in enumerate(items):
            self.watch()
            if logged and (now := time.perf_counter()) - last > _SECONDS_BETWEEN_LINES:
                last = now
                line = f"{title}: {100 * done // total}% after {now - start:.0f} s"
                print(line, file=sys.stderr, flush=True)
            yield item
