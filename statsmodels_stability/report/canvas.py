"""What the plots share. matplotlib is imported only when one is drawn."""

from typing import Any

PROVED, FOUND, MUTED, UNCONVINCING = "tab:blue", "tab:red", "0.6", "tab:orange"


def panels(ax: Any, count: int = 1, height: float = 4.0) -> list[Any]:
    """The axes given, or that many new ones above one another."""
    if ax is not None:
        return [ax]
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError(
            "Plots need matplotlib. Install it with `pip install matplotlib`."
        ) from None
    size = 6.8, height + 2.0 * (count - 1)
    axes = pyplot.subplots(count, figsize=size, layout="constrained", sharex=True, squeeze=False)[1]
    return list(axes[:, 0])


def plain(name: str) -> str:
    return name.replace("$", r"\$")  # A pair of dollar signs would start mathematics.


def legend_below(ax: Any, *others: Any) -> None:
    """Outside the axes, where it covers nothing."""
    from matplotlib.transforms import offset_copy

    entries: dict[str, Any] = {}
    for own in (ax, *others):
        handles, labels = own.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    below = offset_copy(ax.transAxes, ax.figure, y=-34, units="points")
    ax.legend(
        entries.values(),
        entries,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=below,
        ncols=2 if len(entries) == 4 or max(map(len, entries)) > 29 else 3,
        frameon=False,
        fontsize="small",
    )
