"""Tell a note's advice to whoever runs Python from its facts, which alone belong in a paper.

A record's note is one string, also in saved files, so advice is known by its wording.
"""

import re

_ADVICE = re.compile(
    "|".join(
        [
            r"Use `(protect|joint|distribution)=[^`]*` [^.]*\.",
            r"With their [\d,]+ \w+ in `protect=`, [^.]*\. The set that was found has [^.]*\.",
            r"A rerun rebuilds any term [^.]*\.",
            r"Choose another reference level there\.",
            r"If your rerun fails on that, [^.]*\.",
            r"Do not refit those: [^.]*\.",
            r"Keep the IV fit in a variable, [^.]*\.",
        ]
    )
)


def without_advice(note: str) -> str:
    return " ".join(
        _ADVICE.sub("", note).replace("`instrument` lacks", "the instruments lack").split()
    )
