"""SIGTERM and SIGUSR1, as a request to stop at the next safe moment."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_received: list[str] = []


@contextmanager
def catching_stop_signals() -> Iterator[None]:
    """Note the signals for `stop_signal` in place of dying. Only the main thread can."""
    is_main = threading.current_thread() is threading.main_thread()
    kinds = (signal.SIGTERM, signal.SIGUSR1) if is_main else ()
    before = [signal.signal(kind, _note) for kind in kinds]
    try:
        yield
    finally:
        for kind, handler in zip(kinds, before, strict=True):
            signal.signal(kind, signal.SIG_DFL if handler is None else handler)
        if _note not in before:
            _received.clear()


def stop_signal() -> str | None:
    """The name of the signal that has arrived, if one has."""
    return _received[0] if _received else None


def _note(number: int, frame: object) -> None:
    _received.append(signal.Signals(number).name)
