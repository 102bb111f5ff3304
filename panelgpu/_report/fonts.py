"""Fonts for labels in scripts that matplotlib's own font lacks."""

from __future__ import annotations

from contextlib import suppress
from functools import cache
from typing import TYPE_CHECKING

from panelgpu._errors import PanelWarning, warn

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.text import Text

# Newer releases of matplotlib bring this font, which has a box for every character.
_BOXES = "Last Resort High-Efficiency"


def cover_scripts(ax: Axes, *others: Axes) -> Axes:
    """Give each text of these axes, and of their colour bar, the fonts it needs; return ``ax``.

    matplotlib would warn of each missing character at each drawing. This warns once.
    """
    from matplotlib.text import Text

    parts = [ax, *others, *(image.colorbar.ax for image in ax.images if image.colorbar)]
    texts = [text for part in parts for text in part.findobj(Text)]
    undrawn: set[str] = set()
    for text in texts:
        if text.get_text().isascii():
            continue
        families, lacking = _fonts_for(frozenset(text.get_text()), tuple(text.get_fontfamily()))
        undrawn |= lacking
        text.set_fontfamily(families)
    if undrawn:
        if _BOXES not in _installed():
            _replace(parts, texts, dict.fromkeys(map(ord, undrawn), "\ufffd"))
        warn(
            "No installed font has the characters of some labels, so plots show boxes for them. "
            "Install one, such as a Noto font, and delete matplotlib's cached list of fonts.",
            PanelWarning,
        )
    return ax


def _replace(parts: list[Axes], texts: list[Text], marks: dict[int, str]) -> None:
    for text in texts:
        text.set_text(text.get_text().translate(marks))
    # Tick labels are written anew at each drawing.
    for axis in (axis for part in parts for axis in (part.xaxis, part.yaxis)):
        labels = [label.get_text() for label in axis.get_ticklabels()]
        if (known := [label.translate(marks) for label in labels]) != labels:
            axis.set_ticklabels(known)


def _fonts_for(characters: frozenset[str], own: tuple[str, ...]) -> tuple[list[str], set[str]]:
    """The text's ``own`` families with those that it needs besides, and what none of them has."""
    families, lacking = list(own), {c for c in characters if not c.isascii()}
    for family in own:
        lacking -= _characters(family)
    for family in _installed():
        if lacking and family != _BOXES and (found := lacking & _characters(family)):
            families.append(family)
            lacking -= found
    if lacking and _BOXES in _installed():
        families.append(_BOXES)
    return families, lacking


def _installed() -> list[str]:
    """Families with a plain upright face, those without serifs first."""
    from matplotlib.font_manager import fontManager

    names = {f.name for f in fontManager.ttflist if f.style == "normal" and f.weight == 400}
    return sorted(names, key=lambda name: ("Sans" not in name, name))


def _characters(family: str) -> frozenset[str]:
    from matplotlib.font_manager import FontProperties, findfont

    with suppress(OSError, RuntimeError, ValueError):
        return _in_file(findfont(FontProperties(family=[family]), fallback_to_default=False))
    return frozenset()


@cache
def _in_file(path: str) -> frozenset[str]:
    from matplotlib.font_manager import get_font

    font = get_font(path)
    # A font of bitmaps, as for emoji, cannot be drawn at every size.
    return frozenset(map(chr, font.get_charmap())) if font.scalable else frozenset()
