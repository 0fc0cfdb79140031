"""The error for a fit that cannot be audited, as against a fault in the question."""

from collections.abc import Iterator
from contextlib import contextmanager


class RefusedFit(ValueError):
    """A table of several models leaves this one's cells empty, and goes on."""


@contextmanager
def refusing(remark: str = "") -> Iterator[None]:
    """Any `ValueError` within is about the fit. `remark` is added to its message."""
    try:
        yield
    except ValueError as error:
        raise RefusedFit(f"{error} {remark}".strip()) from error.__cause__
