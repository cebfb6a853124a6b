"""When a run must save its state and stop: on a signal, or before its wall time is up."""

import signal
import threading
import time
from typing import Any, Self

from fracfp.base.errors import require_positive
from fracfp.base.parallel import Comm, anywhere

_RESERVE = 2  # a run stops when only this many of its longest steps or checkpoints would still fit


class Stop:
    """Decides when to stop. Within a `with` block, it catches SIGINT and SIGTERM into `signals`."""

    def __init__(self, wall_time: float | None = None, started: float | None = None) -> None:
        seconds = float("inf") if wall_time is None else require_positive("wall_time", wall_time)
        self._deadline = (started or time.monotonic()) + seconds
        self._asked: float | None = None
        self._longest = 0.0
        self._handlers: dict[int, Any] = {}
        self.signals: list[int] = []

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                self._handlers[number] = signal.signal(number, lambda n, _: self.signals.append(n))
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def due(self) -> bool:
        """Tell whether this rank wants to stop. Call it after each step, as it also times them."""
        now = time.monotonic()
        self._longest, self._asked = max(self._longest, now - (self._asked or now)), now
        return bool(self.signals) or now + _RESERVE * self._longest >= self._deadline

    def cause(self, comm: Comm) -> str:
        """Return the reason for the stop, in words. Collective."""
        return "a signal" if anywhere(comm, self.signals) else "the wall time"
