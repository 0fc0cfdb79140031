"""The audit of a whole regression."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from .arguments import number
from .extract.regression import Regression
from .process import one_thread
from .records import CoefficientStability
from .replication import file_format, provenance
from .replication.verification import StabilityVerification, verify
from .report.section import stability_section
from .report.table import StabilitySummary
from .study import Settings, Study
from .suggestions import suggestion

_FRAME_COLUMNS = [
    *("estimate", "nobs", "lower", "upper", "exact", "fractional_lower", "fractional_upper"),
    *("outcome", "estimate_after", "lower_method", "upper_method", "stopped"),
]


class StabilityResults(Mapping[str, CoefficientStability]):
    """A read-only mapping from coefficient name to `CoefficientStability`.

    Returned by `finite_sample_stability`; not meant to be built directly.
    """

    def __init__(
        self,
        records: Iterable[CoefficientStability],
        settings: Settings,
        source: Study | dict[str, Any],
    ) -> None:
        self._records = {record.name: record for record in records}
        self._settings = settings
        # The study, or for a saved audit its description. Describing it takes a pass over the data.
        self._source = source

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

    def plot(self, ax: Any = None) -> Any:
        """Plot each coefficient's bounds as a share of the sample.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from .report import plots

        return plots.intervals(list(self.values()), ax)

    def to_json(self, path: str | os.PathLike[str]) -> None:
        """Save the bounds, settings, witnesses, certificates and a fingerprint of the data.

        Parameters
        ----------
        path : str or path
            The file, which is replaced atomically if it exists.
        """
        file_format.write(path, (list(self.values()), self._settings, self._description()))

    @classmethod
    def from_json(cls, path: str | os.PathLike[str]) -> "StabilityResults":
        """Read an audit that `to_json` saved. Reading proves nothing; `verify` does.

        Parameters
        ----------
        path : str or path
            The file.

        Returns
        -------
        StabilityResults

        Raises
        ------
        ValueError
            If the file is truncated, damaged or of a newer format.
        """
        return cls(*file_format.read(path))

    def verify(self, results: Any, *, effort: float = 100.0) -> StabilityVerification:
        """Re-prove every bound from the data, with no search and no solver.

        Afterwards the records of a saved audit can also `refit`, plot and compare.

        Parameters
        ----------
        results : RegressionResults
            The audited model, fitted to the same data.
        effort : float
            The most work that the file may demand for each coefficient, on the scale of
            `finite_sample_stability`.

        Returns
        -------
        StabilityVerification
            A true report. For a bound that rests on SCIP it gives the value that was checked.

        Raises
        ------
        ValueError
            If the data differ, a bound does not follow, or checking it needs more `effort`.
        """
        effort = number("effort", effort, lambda e: e > 0, "a positive number, such as 100")
        regression, description = Regression(results), self._description()
        try:
            study, identical = provenance.rebuild(results, regression, self._settings, description)
        except (LookupError, AttributeError, TypeError, ArithmeticError) as error:
            raise ValueError(
                f"The audit's description of its data is damaged ({error!r}). Get an intact copy."
            ) from None
        with one_thread():
            version = description.get("version", file_format.VERSION)
            report = verify(self.values(), study, identical, version, effort)
        self._records = {n: r if r._study else replace(r, _study=study) for n, r in self.items()}
        return report

    def _description(self) -> dict[str, Any]:
        return (
            provenance.describe(self._source) if isinstance(self._source, Study) else self._source
        )

    def _answers(self, options: dict[str, Any]) -> bool:
        """Whether this is an audit that those arguments of `finite_sample_stability` ask for."""
        assert isinstance(self._source, Study)
        wanted = {"target": "sign", "value": 0.0, "alpha": 0.05, **options}
        grouping, groups = self._source.grouping, wanted.pop("groups", None)
        same_groups = (
            isinstance(groups, str) and groups == grouping.column if grouping else groups is None
        )
        return same_groups and all(getattr(self._settings, k, None) == v for k, v in wanted.items())

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
