"""A figure for print: the data and their restoration side by side."""

import math
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from string import ascii_uppercase

import numpy as np
from matplotlib import patheffects
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from napari_myopic.findings import encodable, labelled, rounded

WIDTH = 6.7
"""In inches, like the lengths below: two columns of a journal."""
_GAP, _TITLE, _LINE, _TALLEST = 0.05, 0.22, 0.135, 4.5
_LEAST_DPI, _MOST_DPI = 300, 1200
_CAPTION_LETTERS = 115

Limits = tuple[float, float]


@dataclass(frozen=True, eq=False)
class Look:
    """How one channel is shown."""

    name: str
    limits: tuple[Limits, Limits]
    """Of the data and of the restoration."""
    gamma: float
    colours: Callable[[np.ndarray], np.ndarray]
    """From values between 0 and 1 to rows of red, green and blue."""

    def picture(self, values: np.ndarray, side: int) -> np.ndarray:
        low, high = self.limits[side]
        shares = np.clip(np.nan_to_num((values - low) / (high - low)), 0, 1) ** self.gamma
        return self.colours(shares.ravel())[:, :3].reshape(*values.shape, 3)

    @property
    def in_words(self) -> str:
        data, restored = (" to ".join(rounded(end, 4) for end in ends) for ends in self.limits)
        ranges = data if data == restored else f"{data} in the data and {restored} restored"
        curve = "linear" if self.gamma == 1 else f"gamma {self.gamma:.2g}"
        return labelled(self.name, f"{ranges}, {curve}")


@dataclass(frozen=True, eq=False)
class View:
    """One row of the figure."""

    title: str
    planes: Sequence[tuple[np.ndarray, np.ndarray]]
    """For each channel: the data and the restoration."""
    aspect: float
    """A pixel's height over its width."""

    def picture(self, looks: Sequence[Look], side: int) -> np.ndarray:
        pairs = zip(looks, self.planes, strict=True)
        return np.minimum(np.sum([look.picture(pair[side], side) for look, pair in pairs], 0), 1)


def caption(views: Sequence[View], looks: Sequence[Look], about: str) -> str:
    letters = [f"({letter}) " if len(views) > 1 else "" for letter in ascii_uppercase]
    rows = " ".join(f"{letters[number]}{view.title}." for number, view in enumerate(views))
    return (
        f"{about} Left, the data; right, the restoration. {rows} Contrast, from black to full "
        f"colour: {'; '.join(look.in_words for look in looks)}. Values beyond these limits are "
        "shown as the limit."
    )


def comparison(
    views: Sequence[View], looks: Sequence[Look], pixel_size: float | None, about: str
) -> Figure:
    """Every view has the same columns. `about` opens the caption."""
    columns = views[0].planes[0][0].shape[1]
    shapes = [view.aspect * len(view.planes[0][0]) / columns for view in views]
    side = min((WIDTH - 3 * _GAP) / 2, _TALLEST / max(shapes))
    words = encodable(caption(views, looks, about))
    lines = textwrap.wrap(words, _CAPTION_LETTERS)
    height = _TITLE + sum(side * shape + _GAP for shape in shapes) + _LINE * (len(lines) + 1)
    # At least one dot for each pixel, where a printer can.
    figure = Figure((WIDTH, height), float(np.clip(np.ceil(columns / side), _LEAST_DPI, _MOST_DPI)))
    top = height - _TITLE
    for letter, view, shape in zip(ascii_uppercase, views, shapes, strict=False):
        top -= side * shape
        for column, title in enumerate(("Data", "Restored")):
            left = (WIDTH - _GAP) / 2 - side + column * (side + _GAP)
            place = left / WIDTH, top / height, side / WIDTH, side * shape / height
            panel = figure.add_axes(place)
            panel.imshow(view.picture(looks, column), aspect="auto", interpolation="none")
            panel.set_axis_off()
            panel.set_title(title * (view is views[0]), fontsize=9, pad=3)
            draw_scale_bar(panel, columns, pixel_size)
            if len(views) > 1 and column == 0:
                corner = (0, 1), (3, -3), "axes fraction", "offset points"
                panel.annotate(letter, *corner, va="top", color="white", weight="bold")
        top -= _GAP
    start = _GAP / WIDTH, (top - _GAP) / height
    figure.text(*start, "\n".join(lines), fontsize=7.5, va="top", parse_math=False)
    return figure


def draw_scale_bar(panel: Axes, columns: int, pixel_size: float | None) -> None:
    """For a picture so many pixels wide, each of so many micrometres."""
    width = columns * (pixel_size or 1)
    power = 10 ** math.floor(math.log10(width / 4))
    length = max(step * power for step in (1, 2, 5) if step * power <= width / 3.99)
    bar = Line2D((0.96 - length / width, 0.96), (0.05, 0.05), linewidth=2.5, color="white")
    bar.set(transform=panel.transAxes, solid_capstyle="butt")
    panel.add_artist(bar)
    words = f"{length:g} {'µm' if pixel_size else 'pixels'}"
    text = panel.annotate(words, (0.96, 0.05), (0, 3), "axes fraction", "offset points")
    outline = patheffects.withStroke(linewidth=1.5, foreground="black")
    text.set(ha="right", va="bottom", color="white", fontsize=8, path_effects=[outline])
