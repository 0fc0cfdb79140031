"""Regressions with few controls, where cones close the fractional bounds."""

from harness import fit, header, load_cases, row, timed

MICROCREDIT = {
    "bosnia": 13,
    "ethiopia": 1,
    "india": 6,
    "mexico": 1,
    "mongolia": 15,
    "morocco": 11,
    "philippines": 9,
}


def main() -> None:
    cases = load_cases(__doc__)
    header("Single cases", "case", "fractional", "lower", "upper", "published", "seconds")
    named = [case for case in cases.boston_pairs() if case.name == "zn|crim"]
    named += [case for case in cases.textbook() if case.name in ("wage1", "hprice2")]
    for case in [*named, *cases.low_dimensional(), *cases.microcredit()]:
        record, seconds = timed(fit(case), case.param)
        row(
            case.name.replace("|", " given "),
            f"{record.fractional_lower:.2f} to {record.fractional_upper:.2f}",
            record.lower,
            record.upper,
            MICROCREDIT.get(case.name.removeprefix("microcredit_").lower(), ""),
            seconds,
        )


if __name__ == "__main__":
    main()
