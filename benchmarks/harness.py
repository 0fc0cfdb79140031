"""Shared by the benchmarks: the published cases, timing and peak memory."""

import argparse
import importlib
import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from types import ModuleType
from typing import Any

import statsmodels.formula.api as smf

from statsmodels_stability import finite_sample_stability


def load_cases(description: str | None) -> ModuleType:
    """Import the module that builds the published regressions, from the folder given."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("cases", type=Path, help="the folder that holds cases.py")
    folder = parser.parse_args().cases
    if not (folder / "cases.py").exists():
        parser.error(f"{folder} holds no cases.py")
    sys.dont_write_bytecode = True
    sys.path.insert(0, str(folder))
    return importlib.import_module("cases")


def fit(case: Any) -> Any:
    return smf.ols(case.formula, case.data).fit()


def timed(results: Any, param: str | None, **options: Any) -> tuple[Any, float]:
    """The record for `param`, or the whole default audit, and the seconds that it took."""
    started = time.perf_counter()
    audit = finite_sample_stability(results, param, progress=False, **options)
    return audit if param is None else audit[param], time.perf_counter() - started


def with_peak_memory(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """Call the function in a new process; also return that process's peak memory in MB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measured, function, *arguments).result()


def _measured(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    value = function(*arguments)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return value, peak / (2**20 if sys.platform == "darwin" else 2**10)


def row(*cells: Any) -> None:
    """Print one line of a Markdown table."""
    texts = [f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in cells]
    print(f"| {' | '.join(texts)} |", flush=True)


def header(title: str, *columns: str) -> None:
    print(f"\n{title}\n")
    row(*columns)
    row(*["---"] * len(columns))
