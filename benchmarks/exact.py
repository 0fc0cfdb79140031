"""Exact whole-row answers with `gap=0`."""

from harness import fit, header, load_cases, row, timed


def main() -> None:
    cases = load_cases(__doc__)
    header("gap=0", "case", "lower", "upper", "method", "seconds")
    for case in [*cases.low_dimensional(), *cases.textbook(), *cases.cash_transfers()]:
        if case.name in ("boston_zn", "wage1", "hprice2", "bwght", "jtrain2") or "non" in case.name:
            record, seconds = timed(fit(case), case.param, gap=0)
            row(case.name, record.lower, record.upper, record.lower_method, seconds)

    pairs = [timed(fit(case), case.param, gap=0) for case in cases.boston_pairs()]
    header("156 Boston pairs, gap=0", "exact", "slowest, seconds", "all, seconds")
    seconds = [taken for _, taken in pairs]
    row(sum(record.exact for record, _ in pairs), max(seconds), sum(seconds))


if __name__ == "__main__":
    main()
