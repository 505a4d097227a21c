"""Typed numbers whose commas may be decimal."""

import re

from napari_convinv.errors import ConvinvError

_DECIMAL = re.compile(r"[-+]?(\d+),(\d+)(e[-+]?\d+)?", re.IGNORECASE)


def with_points(text: str, single: bool) -> str:
    """`text` with each decimal comma as a point. `single` says that one number would do.

    A comma and a space, a semicolon or a space part a list. So does a bare comma where only a
    list will do, as in ``2,10``, unless fewer digits follow it than precede it.
    """
    words = re.split(r"(,?\s+|;)", text.strip())
    for index, word in enumerate(words):
        if not (found := _DECIMAL.fullmatch(word)):
            continue
        whole, fraction = found[1], found[2]
        if len(words) == 1 and not single and len(fraction) >= len(whole):
            continue
        if single and len(fraction) == 3 and len(whole) <= 3 and int(whole):
            raise ConvinvError(
                f"{word} can be read in two ways: type {word.replace(',', '.')} or "
                f"{word.replace(',', '')}."
            )
        words[index] = word.replace(",", ".")
    return "".join(words)
