"""Carry the valid bounds found so far out of an audit that Ctrl-C ends."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

from .ledger import Bounds


class Interrupted(KeyboardInterrupt):
    """`found` has the bounds on the first few questions. The last may be unfinished."""

    def __init__(self, found: Sequence[Bounds] = ()) -> None:
        super().__init__()
        self.found = list(found)


@contextmanager
def keeping(salvage: Callable[[Bounds | None], Bounds | None]) -> Iterator[None]:
    """On Ctrl-C, pass on what `salvage` makes of any bounds that an inner audit had."""
    try:
        yield
    except KeyboardInterrupt as interrupt:
        inner = interrupt.found if isinstance(interrupt, Interrupted) else []
        bounds = salvage(inner[0] if inner else None)
        found = [replace(bounds, stopped="interrupted")] if bounds else []
        raise Interrupted(found).with_traceback(interrupt.__traceback__) from None
