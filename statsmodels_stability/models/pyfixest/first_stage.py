"""Recognise the first stage of an IV fit, which pyfixest runs on that fit's complete rows.

Its positions are then not those of the user's data. It keeps no link to the IV fit, and its only
mark is the test of the instruments, which a user may also have run on an ordinary fit.
"""

import gc
from typing import Any

import numpy as np

from ...design.arrays import Ints

AMBIGUOUS = (
    "If this is the first stage of an IV fit that lost rows, positions count that fit's complete "
    "rows. Keep the IV fit in a variable, and they count the rows of your data."
)


def may_be_first_stage(results: Any) -> bool:
    """Its formula is the instruments and then the controls, or `1`. Only the first were tested."""
    if results._is_iv or not hasattr(results, "_wald_statistic"):
        return False
    controls = results._k - results._dfn - ("Intercept" in results._coefnames)
    return controls > 0 or (controls == 0 and results.FixestFormula.second_stage.endswith(" + 1"))


def owner(results: Any) -> Any:
    """The IV fit whose first stage this is, if that still exists."""
    holders = gc.get_referrers(results)
    # Depending on Python's release, an attribute is held by its object or by a dictionary.
    holders += gc.get_referrers(*(h for h in holders if type(h) is dict and "_is_iv" in h))
    fits = (holder for holder in holders if type(holder).__name__ == "Feiv")
    return next((fit for fit in fits if vars(fit).get("_model_1st_stage") is results), None)


def positions(results: Any, iv: Any) -> tuple[Ints, Ints]:
    """Of the fitted rows and of the lost ones, in the data that the user gave."""
    fitted = results._data.index.to_numpy()
    count = len(fitted) + len(results._na_index)
    if iv is not None:
        fitted, count = iv._data.index.to_numpy()[fitted], count + len(iv._na_index)
    return fitted, np.delete(np.arange(count), fitted)
