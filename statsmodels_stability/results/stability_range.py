"""How far dropping part of the sample can move each estimate."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from ..models.prepared import PreparedModel
from ..report import range_report
from ..report.naming import checked_noun, shown_names
from ..report.table import StabilitySummary
from ..support.settings import Settings, number
from ..support.suggestions import suggestion
from .range_record import RangeRecord, check_range
from .saving import pickling, provenance, range_format
from .scope import scope_of
from .verification import StabilityVerification, data_notes

_COLUMNS = ["dropped", "proved_low", "found_low", "estimate", "found_high", "proved_high"]


class StabilityRange:
    """The range of each estimate over all ways of dropping some number of observations.

    Returned by `finite_sample_range`; not meant to be built directly.

    Attributes
    ----------
    nobs : int
        The rows, or groups, that could be dropped.
    unit : {"row", "group"}
        What is counted.
    """

    def __init__(
        self,
        records: Sequence[RangeRecord],
        settings: Settings,
        nobs: int,
        source: PreparedModel | dict[str, Any],
        notes: Sequence[str] = (),
    ) -> None:
        self._notes = list(notes)
        self._scopes = {r.name: scope_of(source, r.name, r.contrast) for r in records}
        self._records, self._settings, self._source = list(records), settings, source
        grouped = source["groups"] if isinstance(source, dict) else source.grouping
        self.nobs, self.unit = nobs, "group" if grouped else "row"

    def summary_frame(self) -> pd.DataFrame:
        """The ends as a data frame.

        Returns
        -------
        DataFrame
            A row for each coefficient and count, indexed by name. No set of at most `dropped`
            takes the estimate as far as `proved_low` or `proved_high`, which are infinite where
            nothing is proved. Some set takes it to `found_low`, and another to `found_high`.
        """
        rows = [
            (r.count, r.low.proved, r.low.found, r.estimate, r.high.found, r.high.proved)
            for r in self._records
        ]
        return pd.DataFrame(rows, [record.name for record in self._records], _COLUMNS)

    def summary(
        self, xname: Sequence[str] | Mapping[str, str] | None = None, unit: str | None = None
    ) -> StabilitySummary:
        """The table of ranges, with its notes.

        Parameters
        ----------
        xname : list of str or dict, optional
            Names to print: one for each coefficient, or a dict that renames some.
        unit : str, optional
            What is dropped, in the plural, such as "states".

        Returns
        -------
        StabilitySummary
            Prints as text, and exports to HTML, Markdown, LaTeX and CSV.
        """
        saved = provenance.sentences(self._source) if isinstance(self._source, dict) else []
        names = dict(zip(self._scopes, shown_names(list(self._scopes), xname), strict=True))
        scopes = {names[name]: scope for name, scope in self._scopes.items()}
        frame, notes = self.summary_frame().rename(index=names), [*self._notes, *saved]
        return range_report.section(frame, self.nobs, self.unit, scopes, notes, checked_noun(unit))

    def dropped(self, name: str, end: str, count: int | None = None) -> pd.Index:
        """The rows, or groups, behind a found end.

        Parameters
        ----------
        name : str
            The coefficient or contrast.
        end : {"low", "high"}
            Which end.
        count : int, optional
            A value of the `dropped` column. The default is the largest.

        Returns
        -------
        Index
            Their labels.
        """
        return self._record(name, end, count).labels[end == "high"]

    def dropped_positions(self, name: str, end: str, count: int | None = None) -> Any:
        """As `dropped`, but the row positions in the design matrix.

        Parameters
        ----------
        name : str
            The coefficient or contrast.
        end : {"low", "high"}
            Which end.
        count : int, optional
            A value of the `dropped` column. The default is the largest.

        Returns
        -------
        ndarray
        """
        return self._record(name, end, count).positions[end == "high"].copy()

    def _named(self, name: str) -> list[RangeRecord]:
        if not (records := [record for record in self._records if record.name == name]):
            hint = suggestion(name, dict.fromkeys(record.name for record in self._records))
            raise KeyError(f"{name!r} has no range here. {hint}")
        return records

    def _record(self, name: str, end: str, count: int | None) -> RangeRecord:
        if end not in ("low", "high"):
            raise ValueError(f"`end` must be 'low' or 'high', not {end!r}.")
        by_count = {record.count: record for record in self._named(name)}
        if count is not None and count not in by_count:
            raise ValueError(f"`count` must be one of {list(by_count)}, not {count!r}.")
        return by_count[max(by_count) if count is None else count]

    def plot(self, ax: Any = None, name: str | None = None) -> Any:
        """Plot the proved and the found band against the share dropped.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw one coefficient. The default is a new figure, with a panel for each.
        name : str, optional
            The one coefficient to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        frame = self.summary_frame()
        frame = frame if name is None else frame.loc[[self._named(name)[0].name]]
        scope = next(iter(self._scopes.values()))
        return range_report.bands(frame, self.nobs, self.unit, scope, ax)

    def to_json(self, path: str | os.PathLike[str]) -> None:
        """Save the ends, their sets and certificates, and a fingerprint of the data.

        Parameters
        ----------
        path : str or path
            The file, which is replaced atomically if it exists.
        """
        range_format.write(path, self._contents())

    @classmethod
    def from_json(cls, path: str | os.PathLike[str]) -> "StabilityRange":
        """Read a range that `to_json` saved. Reading proves nothing; `verify` does.

        Parameters
        ----------
        path : str or path
            The file.

        Returns
        -------
        StabilityRange

        Raises
        ------
        ValueError
            If the file is truncated, damaged or of a newer format.
        """
        return cls(*range_format.read(path))

    def verify(self, results: Any, *, effort: float = 100.0) -> StabilityVerification:
        """Re-prove every proved end from the data, and refit every found one.

        Parameters
        ----------
        results : RegressionResults
            The same model, fitted to the same data.
        effort : float
            The most work that the file may demand for each end.

        Returns
        -------
        StabilityVerification
            A true report.

        Raises
        ------
        ValueError
            If the data differ, or an end does not follow.
        """
        effort = number("effort", effort, lambda e: e > 0, "a positive number, such as 100")
        match = provenance.matched(results, self._settings, self._description())
        effort = min(effort, max(self._settings.effort, 1))
        moved = [check_range(record, match, self.nobs, effort) for record in self._records]
        whole, saved = match.prepared, isinstance(self._source, dict)
        scopes = {r.name: scope_of(whole, r.name, r.contrast) for r in self._records}
        if saved and (match.relabelled or any(moved)):
            self._records = [record.given(whole) for record in self._records]
            self._source, self._scopes = whole, scopes
        notes = data_notes(whole, scopes, any(moved))
        return StabilityVerification(self.summary_frame(), match.identical, notes)

    def _description(self) -> dict[str, Any]:
        source = self._source
        return source if isinstance(source, dict) else provenance.describe(source)

    def _contents(self) -> range_format.Contents:
        return self._records, self._settings, self.nobs, self._description(), self._notes

    def __getstate__(self) -> dict[str, Any]:
        return pickling.stamped(document=range_format.encode(self._contents()))

    def __setstate__(self, state: dict[str, Any]) -> None:
        pickling.check_version(state)
        vars(self).update(vars(StabilityRange(*range_format.decode(state["document"]))))

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
