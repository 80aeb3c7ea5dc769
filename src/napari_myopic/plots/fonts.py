"""Print names in any script, as far as the installed fonts allow."""

from functools import cache

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text

from napari_myopic.findings import encodable

_USUAL = "DejaVu Sans"
"""It comes with matplotlib, and lacks Chinese, Japanese and Korean, among others."""


def set_fonts(figure: Figure) -> str:
    """Give each text the fonts that its letters need. Returns the letters that no font has, which
    are spelt out by their numbers, as in \\u7ec6."""
    lacking: dict[str, None] = {}
    for text in figure.findobj(Text):
        words = encodable(text.get_text())
        if words.isascii():
            continue
        families = {letter: _family_with(letter) for letter in words if not letter.isascii()}
        lacking |= {letter: None for letter, family in families.items() if family is None}
        text.set_text("".join(ascii(x)[1:-1] if x in lacking else x for x in words))
        text.set_fontfamily(list(dict.fromkeys([_USUAL, *filter(None, families.values())])))
    return "".join(lacking)


@cache
def _family_with(letter: str) -> str | None:
    # A font of last resort has a box for every letter.
    names = {
        font.name for font in font_manager.fontManager.ttflist if "Last Resort" not in font.name
    }
    ordered = sorted(names, key=lambda name: (name != _USUAL, "Sans" not in name, name))
    return next((name for name in ordered if ord(letter) in _letters_of(name)), None)


@cache
def _letters_of(family: str) -> frozenset[int]:
    try:
        path = font_manager.findfont(font_manager.FontProperties(family=[family]))
        return frozenset(font_manager.get_font(path).get_charmap())
    except (OSError, RuntimeError, ValueError):  # A font that is damaged, or has no outlines.
        return frozenset()
