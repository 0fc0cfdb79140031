"""The Boston pairs and the textbook regressions, which need no outside data."""

from harness import header, row, timed
from regressions import boston_pairs, textbook


def main() -> None:
    pairs = [timed(case.fit(), case.param) for case in boston_pairs()]
    records = [record for record, _ in pairs]
    header("156 Boston pairs", "fractional within 1%", "within 3 rows or 2%", "exact", "seconds")
    row(
        sum(r.fractional_upper <= 1.01 * r.fractional_lower for r in records),
        sum(r.upper - r.lower <= max(3, 0.02 * r.upper) for r in records),
        sum(r.exact for r in records),
        sum(seconds for _, seconds in pairs),
    )
    header("Textbook regressions", "case", "lower", "upper", "method", "seconds")
    for case in textbook():
        record, seconds = timed(case.fit(), case.param)
        row(case.name, record.lower, record.upper, record.lower_method, seconds)


if __name__ == "__main__":
    main()
