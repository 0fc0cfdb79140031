"""Judge audits and ranges by rerunning the user's own call, on many designs in three libraries.

Each design runs in a child process, so a hang, an abort or any output counts as a failure.
Enumeration is switched off on odd seeds, so that the certificates are what is tested.
"""

import argparse
import multiprocessing
import os
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
from harness import header, row

TESTS = str(Path(__file__).parent.parent / "tests")
MOST_SECONDS = 120


def serve(pipe) -> None:
    sys.path.insert(0, TESTS)
    from rerun_judge import judge

    with tempfile.TemporaryFile() as output:
        for stream in (1, 2):
            os.dup2(output.fileno(), stream)
        for seed in iter(pipe.recv, None):
            start = output.tell()
            try:
                kind, checked, wrong = judge(seed, enumeration=seed % 2 == 0)
            except Exception as error:
                kind, checked, wrong = "crash", 0, (repr(error),)
            sys.stdout.flush()
            output.seek(start)
            text = output.read()
            pipe.send((kind, checked, (*wrong, f"printed {text[:200]!r}") if text else wrong))


def judged(seeds: range) -> Iterator[tuple[int, str, int, bool, float]]:
    """One child serves until it fails."""
    context, child = multiprocessing.get_context("spawn"), None
    for seed in seeds:
        if child is None:
            pipe, theirs = context.Pipe()
            child = context.Process(target=serve, args=(theirs,), daemon=True)
            child.start()
            theirs.close()
        started = time.perf_counter()
        pipe.send(seed)
        try:
            answer = pipe.recv() if pipe.poll(MOST_SECONDS) else ("hang", 0, ("it did not end",))
        except EOFError:
            answer = "abort", 0, ("it ended the process",)
        kind, checked, wrong = answer
        if kind in ("hang", "abort") or seed == seeds[-1]:
            child = child.kill()
        if wrong:
            print(f"seed {seed}: {wrong[:3]}", flush=True)
        yield seed, kind, checked, bool(wrong), time.perf_counter() - started


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--designs", type=int, default=5000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    arguments = parser.parse_args()
    os.environ |= dict.fromkeys(["OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS"], "1")
    seeds, jobs = range(arguments.first, arguments.first + arguments.designs), arguments.jobs
    with ThreadPoolExecutor(jobs) as pool:
        parts = pool.map(list, (judged(seeds[job::jobs]) for job in range(jobs)))
        found = [entry for part in parts for entry in part]
    frame = pd.DataFrame(found, columns=["seed", "kind", "checked", "wrong", "seconds"])
    columns = "lower_method", "with enumeration", "without", "checked above 2", "wrong"
    header(f"{len(frame):,} designs", *columns, "slowest, s")
    for kind, part in frame.groupby("kind"):
        odd = int((part.seed % 2).sum())
        counts = len(part) - odd, odd, (part.checked > 2).sum(), part.wrong.sum()
        row(kind, *counts, float(part.seconds.max()))
    sys.exit(int(frame.wrong.any()))


if __name__ == "__main__":
    main()
