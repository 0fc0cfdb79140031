"""Judge both bounds by rerunning the user's own call on every small subset, on many designs.

Enumeration is switched off on odd seeds, so that the certificates are what is tested.
"""

import argparse
import sys
from pathlib import Path

import joblib
import pandas as pd
from harness import header, row

TESTS = str(Path(__file__).parent.parent / "tests")


def judged(seed):
    if TESTS not in sys.path:
        sys.path.insert(0, TESTS)
    from user_calls import judge

    try:
        method, checked, wrong = judge(seed, enumeration=seed % 2 == 0)
    except Exception as error:
        method, checked, wrong = "crash", 0, [repr(error)]
    if wrong:
        print(f"seed {seed}: {wrong}", flush=True)
    return method, checked, bool(wrong)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--designs", type=int, default=5000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--jobs", type=int, default=-1)
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.designs)
    found = joblib.Parallel(arguments.jobs)(map(joblib.delayed(judged), seeds))
    frame = pd.DataFrame(found, columns=["method", "checked", "wrong"], index=seeds)
    columns = "lower_method", "with enumeration", "without", "checked above 2", "wrong"
    header(f"{len(frame):,} designs", *columns)
    for method, part in frame.groupby("method"):
        odd = int((part.index % 2).to_numpy().sum())
        row(method, len(part) - odd, odd, (part.checked > 2).sum(), part.wrong.sum())
    sys.exit(int(frame.wrong.any()))


if __name__ == "__main__":
    main()
