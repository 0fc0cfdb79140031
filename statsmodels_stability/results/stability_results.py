"""The audit of a whole regression."""

import math
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

import pandas as pd

from ..models.prepared import PreparedModel
from ..report import plots
from ..report.naming import checked_noun, shown_names
from ..report.section import stability_section
from ..report.table import StabilitySummary
from ..support.process import one_thread
from ..support.settings import USUAL_THRESHOLD, Settings, number
from ..support.suggestions import suggestion
from .coefficient_stability import CoefficientStability
from .saving import file_format, json_file, migration, pickling, provenance
from .scope import scope_of
from .verification import StabilityVerification, verify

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
        description: dict[str, Any] | None = None,
        format_version: int = json_file.VERSION,
    ) -> None:
        self._records = {record.name: record for record in records}
        self._settings, self._format_version = settings, format_version
        # Describing the data takes a pass over them, so only a saved audit comes with it.
        self._saved_description = description

    def __getitem__(self, name: str) -> CoefficientStability:
        if name not in self._records:
            raise KeyError(f"{name!r} was not audited. {suggestion(name, self._records)}")
        return self._records[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._records)

    def __len__(self) -> int:
        return len(self._records)

    def summary(
        self, xname: Sequence[str] | Mapping[str, str] | None = None, unit: str | None = None
    ) -> StabilitySummary:
        """The table of bounds, with its notes. Those of a loaded audit say which model to fit.

        Parameters
        ----------
        xname : list of str or dict, optional
            Names to print: one for each audited coefficient, or a dict that renames some.
        unit : str, optional
            What is dropped, in the plural, such as "states".

        Returns
        -------
        StabilitySummary
            Prints as text, and exports to HTML, Markdown, LaTeX and CSV.
        """
        saved = provenance.sentences(self._saved_description or {})
        names = shown_names(list(self), xname)
        return stability_section(list(self.values()), names, more=saved, noun=checked_noun(unit))

    def summary_frame(self) -> pd.DataFrame:
        """The records as a data frame.

        Returns
        -------
        DataFrame
            One row a coefficient, with the scalar fields of its record. Joint tests and first
            stages add their statistics and p-values.
        """
        columns = {name: [getattr(r, name) for r in self.values()] for name in _FRAME_COLUMNS}
        frame = pd.DataFrame(columns, index=list(self))
        floats = dict.fromkeys(["fractional_lower", "fractional_upper", "estimate_after"], float)
        if any(record._is_wald for record in self.values()):
            for name in ("statistic", "statistic_after", "pvalue", "pvalue_after"):
                frame[name] = pd.Series(
                    [getattr(r, name) for r in self.values()], list(self), float
                )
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
        return plots.intervals(list(self.values()), ax)

    def to_json(self, path: str | os.PathLike[str]) -> None:
        """Save the bounds, settings, witnesses, certificates and a fingerprint of the data.

        Parameters
        ----------
        path : str or path
            The file, which is replaced atomically if it exists.
        """
        contents = list(self.values()), self._settings, self._description(), self._format_version
        file_format.write(path, contents)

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

        Afterwards the records of a saved audit can also `refit`, plot and compare, and their
        `dropped` has the labels of these data.

        Parameters
        ----------
        results : RegressionResults
            The audited model, fitted to the same data. Rows and terms may be in another order,
            rows may have other labels, and values may have been rounded to seven digits.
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
        listed = any(record._proof and record._proof.listing for record in self.values())
        with one_thread():
            match = provenance.matched(results, self._settings, self._description(), listed)
            report = verify(list(self.values()), match, self._format_version, effort)
        if self._prepared is None:
            self._records = {name: r._given(match.prepared) for name, r in self.items()}
            if match.relabelled:
                self._saved_description = None  # Saved again, it must describe the new labels.
        return report

    @property
    def _prepared(self) -> PreparedModel | None:
        prepared = next(iter(self.values()))._prepared
        return prepared and (prepared.whole or prepared)

    def _description(self) -> dict[str, Any]:
        if self._saved_description is not None:
            return self._saved_description
        assert self._prepared
        return provenance.describe(self._prepared)

    def __getstate__(self) -> dict[str, Any]:
        return pickling.stamped(
            records=[record._state(with_model=False) for record in self.values()],
            settings=asdict(self._settings),
            description=self._saved_description,
            format_version=self._format_version,
            model=pickling.encode_model(self._prepared),
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = state if "version" in state else migration.upgrade_audit(state)
        pickling.check_version(state)
        prepared, self._records = pickling.decode_model(state["model"]), {}
        for saved in state["records"]:
            record = object.__new__(CoefficientStability)
            record.__setstate__(saved)
            source = prepared or state["description"]
            scope = scope_of(source, record.name, record._contrast)
            self._records[record.name] = replace(
                record, _prepared=record._within(prepared), _scope=scope
            )
        self._settings, self._format_version = (
            Settings(**state["settings"]),
            state["format_version"],
        )
        self._saved_description = state["description"]

    def _answers(self, options: dict[str, Any]) -> bool:
        """Whether this is an audit that those arguments of `finite_sample_stability` ask for."""
        assert self._prepared
        wanted = {"target": "sign", "value": 0.0, "alpha": 0.05, **options}
        is_stage = wanted["target"] == "first_stage"
        wanted["threshold"] = wanted.get("threshold", USUAL_THRESHOLD) if is_stage else None
        grouping, groups = self._prepared.grouping, wanted.pop("groups", None)
        same_groups = (
            isinstance(groups, str) and groups == grouping.column if grouping else groups is None
        )
        if self._prepared.protected is not None or wanted.pop("protect", None) is not None:
            return False
        return same_groups and all(getattr(self._settings, k, None) == v for k, v in wanted.items())

    @property
    def _question(self) -> tuple[Any, ...]:
        """What audits of one model have in common if they belong in one table."""
        prepared, settings = self._prepared, self._settings
        assert prepared
        units = prepared.grouping and prepared.grouping.codes, prepared.protected
        digests = (None if part is None else hash(part.tobytes()) for part in units)
        return (
            settings.target,
            settings.value,
            settings.is_test and settings.alpha,
            settings.threshold,
            *digests,
        )

    def _joined(self, later: "StabilityResults") -> "StabilityResults":
        """With mixed budgets it answers no table that names one. Ctrl-C displaces no record."""
        mixed = replace(later._settings, effort=math.nan, gap=math.nan, time_limit=math.nan)
        finished = {n: r for n, r in later.items() if r.stopped != "interrupted" or n not in self}
        alike = self._settings == later._settings or self.keys() <= finished.keys()
        return StabilityResults({**self, **finished}.values(), later._settings if alike else mixed)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
