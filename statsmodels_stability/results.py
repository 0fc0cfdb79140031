"""The audit of a whole regression."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import pandas as pd

from .records import CoefficientStability
from .report.section import stability_section
from .report.table import StabilitySummary
from .suggestions import suggestion

if TYPE_CHECKING:
    from .study import Settings

_FRAME_COLUMNS = [
    *("estimate", "nobs", "lower", "upper", "exact", "fractional_lower", "fractional_upper"),
    *("outcome", "estimate_after", "lower_method", "upper_method", "stopped"),
]


class StabilityResults(Mapping[str, CoefficientStability]):
    """A read-only mapping from coefficient name to `CoefficientStability`.

    Returned by `finite_sample_stability`; not meant to be built directly.
    """

    def __init__(self, records: Iterable[CoefficientStability], settings: "Settings") -> None:
        self._records = {record.name: record for record in records}
        self._settings = settings

    def __getitem__(self, name: str) -> CoefficientStability:
        if name not in self._records:
            raise KeyError(f"{name!r} was not audited. {suggestion(name, self._records)}")
        return self._records[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._records)

    def __len__(self) -> int:
        return len(self._records)

    def summary(self, xname: Sequence[str] | None = None) -> StabilitySummary:
        """The table of bounds, with its notes.

        Parameters
        ----------
        xname : list of str, optional
            Names to print, one for each audited coefficient.

        Returns
        -------
        StabilitySummary
            Prints as text, and exports to HTML, Markdown, LaTeX and CSV.
        """
        if xname is not None and (isinstance(xname, str) or len(xname) != len(self)):
            raise ValueError(
                f"`xname` must list {len(self)} names, one for each audited coefficient."
            )
        return stability_section(list(self.values()), list(self) if xname is None else xname)

    def summary_frame(self) -> pd.DataFrame:
        """The records as a data frame.

        Returns
        -------
        DataFrame
            One row a coefficient, with the scalar fields of its record.
        """
        columns = {name: [getattr(r, name) for r in self.values()] for name in _FRAME_COLUMNS}
        frame = pd.DataFrame(columns, index=list(self))
        floats = dict.fromkeys(["fractional_lower", "fractional_upper", "estimate_after"], float)
        return frame.astype(floats | ({"upper": "Int64"} if None in columns["upper"] else {}))

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
