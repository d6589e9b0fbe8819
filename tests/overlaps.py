"""Which texts of a rendered figure touch each other, or leave the figure."""

import itertools

from matplotlib.text import Text


def drawn_texts(figure):
    """Each text that drawing the figure shows, with its box."""
    found, draw = {}, Text.draw

    def record(text, renderer):
        if text.get_visible() and text.get_text().strip():
            found[text] = text.get_text(), Text.get_window_extent(text, renderer).frozen()
        draw(text, renderer)

    Text.draw = record
    try:
        figure.draw_without_rendering()
    finally:
        Text.draw = draw
    return list(found.values())


def overlaps(figure):
    texts, page = drawn_texts(figure), figure.bbox.padded(1)
    assert texts
    touching = [
        (a, b) for (a, one), (b, two) in itertools.combinations(texts, 2) if one.overlaps(two)
    ]
    outside = [a for a, box in texts if page.count_contains(box.corners()) < 4]
    return touching + outside
