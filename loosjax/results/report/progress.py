"""Progress on standard error."""

import sys
import time

_PATIENCE = 10.0
"""Seconds after which a fit reports its progress without being asked."""


class Reporter:
    """Prints an optimiser's steps: always, never, or (None) once the fit grows long."""

    def __init__(self, wanted: bool | None) -> None:
        self._start = time.monotonic()
        delay = {True: 0.0, False: float("inf"), None: _PATIENCE}
        self._next = self._start + delay[None if wanted is None else bool(wanted)]
        if wanted:
            print("Fitting ...", file=sys.stderr, flush=True)

    def __call__(self, steps: int, objective: float) -> None:
        """Report a step, at most once a second."""
        self._say(f"step {steps:,}: mean score {objective:.9g}")

    def learning(self, rounds: int, gain: float) -> None:
        """Report a round of learning in the same way."""
        self._say(f"learning, round {rounds}: held-out gain {gain:.4f}")

    def _say(self, line: str) -> None:
        if (now := time.monotonic()) >= self._next:
            print(f"{line} ({now - self._start:.1f} s)", file=sys.stderr, flush=True)
            self._next = now + 1.0
