"""The light of measured objects against time."""

import pandas as pd
from matplotlib.figure import Figure

MOST_CURVES = 8


def draw_time_course(figure: Figure, table: pd.DataFrame) -> None:
    """A curve with error bars for each of the first objects and images in the table."""
    axes, has_seconds = figure.subplots(), "time_s" in table and table["time_s"].notna().all()
    curves = list(table.groupby(["label", "image"], sort=True))
    for _, rows in curves[:MOST_CURVES]:
        name = f"{rows['label'].iloc[0]}"
        name += f", channel {rows['channel'].iloc[0]}" if table["channel"].any() else ""
        times = rows["time_s" if has_seconds else "time"]
        axes.errorbar(times, rows["net"], rows["net_std"], label=name, marker=".", linewidth=1)
    title = f"The first {MOST_CURVES}. Select rows for others" if curves[MOST_CURVES:] else ""
    axes.set(xlabel="time (s)" if has_seconds else "time point", ylabel="net light", title=title)
    axes.legend(frameon=False, ncols=2, fontsize=6)
