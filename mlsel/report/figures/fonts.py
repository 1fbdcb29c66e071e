"""Installed fonts for the characters of users' names that the figures' own font lacks."""

from collections.abc import Iterator
from functools import cache

from matplotlib import font_manager
from matplotlib.artist import Artist
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text

FAMILY = "DejaVu Sans"


def _characters(path: str) -> frozenset[int]:
    try:
        return frozenset(FT2Font(path).get_charmap())
    except (OSError, RuntimeError):  # removed since it was listed, or not a font
        return frozenset()


@cache
def _own_characters() -> frozenset[int]:
    return _characters(font_manager.findfont(FAMILY))


@cache
def _installed() -> list[font_manager.FontEntry]:
    """Plain sans-serif faces first. Matplotlib's own list lacks any that came after it was made."""
    manager = font_manager.fontManager
    for path in sorted(set(font_manager.findSystemFonts()) - {f.fname for f in manager.ttflist}):
        try:
            manager.addfont(path)
        except (OSError, RuntimeError):  # such as a bitmap font, which cannot be drawn to scale
            continue
    # The Last Resort font has every character, and draws each as a box.
    usable = [font for font in manager.ttflist if "Last Resort" not in font.name]
    return sorted(usable, key=lambda f: (f.style != "normal", "Sans" not in f.name, f.name))


@cache
def _families_for(missing: frozenset[int]) -> list[str]:
    families = []
    for name in dict.fromkeys(font.name for font in _installed()):
        face = font_manager.findfont(font_manager.FontProperties(family=[name]))
        if covered := missing & _characters(face):
            families.append(name)
            if not (missing := missing - covered):
                break
    return families


def _texts(artist: Artist) -> Iterator[Text]:
    """As ``findobj``, which would also make every tick of every axis."""
    if isinstance(artist, Text):
        yield artist
    elif isinstance(artist, Axis):
        yield artist.label
        for tick in vars(artist).get("majorTicks", ()):  # those that it makes later are numbers
            yield from (tick.label1, tick.label2)
    else:
        for child in artist.get_children():
            yield from _texts(child)


def cover_every_script(figure: Figure) -> None:
    texts = list(_texts(figure))
    used = {ord(c) for text in texts for c in text.get_text() if not c.isascii()}
    if used and (missing := frozenset(used) - _own_characters()):
        for text in texts:
            text.set_fontfamily([FAMILY, *_families_for(missing)])
