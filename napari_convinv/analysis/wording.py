"""Messages that name Python settings, in the words of the forms."""

import re
from collections.abc import Sequence
from dataclasses import is_dataclass
from typing import Any

from napari_convinv.numerals import format_lengths
from napari_convinv.options import Options, Spec, describe
from napari_convinv.solver.settings import Settings

# A name that is part of a path or of a file's name is left alone.
_NAME = r"(?<![\w/\\.-])([a-z][a-z0-9_]*)(?![\w/\\-]|\.\w)"
_VALUE = r"""["']?([\w+-]+(?:\.\d[\w+-]*)?)["']?"""
_PHRASES = {
    r"=? \(--[\w-]+\)": "",
    r"read it with read_psf or read_series": "set role to PSF bank",
    r" or fit_psf": "",
    r"\bnonnegative\b": "Non-negative",
}


def _kinds_of(base: type) -> list[type]:
    children: list[type] = base.__subclasses__()
    return [kind for child in children for kind in (child, *_kinds_of(child))]


def _labels() -> dict[str, str]:
    """Of every form that has been imported. Where two share a name, that of `Settings` holds."""
    forms = (*filter(is_dataclass, _kinds_of(Options)), Settings)
    labels = {spec.name: spec.label for form in forms for spec in describe(form)}
    return {name.removesuffix("_m"): label for name, label in labels.items()} | labels


def plain(message: object) -> str:
    """`message` with each setting called as its form calls it.

    Examples
    --------
    >>> plain("If it was measured, set psf_background to 'auto'.")
    "If it was measured, set PSF background to 'auto'."
    """
    text, labels = str(message), _labels()
    for pattern, words in _PHRASES.items():
        text = re.sub(pattern, words, text)

    def assigned(found: re.Match[str]) -> str:
        if found[1] not in labels:
            return found[0]
        value = {"True": "on", "False": "off"}.get(found[2], found[2])
        return labels[found[1]] + (f" ({value})" if value else "")

    def named(found: re.Match[str]) -> str:
        # A name of one word is plain English too, so only a verb before it marks it as a setting.
        verb, name = found[1] or "", found[2]
        return verb + labels[name] if name in labels and (verb or "_" in name) else found[0]

    text = re.sub(f"{_NAME}=(?:{_VALUE})?", assigned, text)
    return re.sub(rf"(\b(?:[Ss]et|[Tt]urn|one with) )?{_NAME}", named, text)


def name_channels(message: str, names: Sequence[str] = ()) -> str:
    """`message` with each label such as ``c=0`` as that channel's name, or its number from 1.

    Examples
    --------
    >>> name_channels("At c=1: It is blank.", ["DAPI", "GFP"]), name_channels("At t=2, c=0: No.")
    ('In GFP: It is blank.', 'At t=2, channel 1: No.')
    """

    def named(found: re.Match[str]) -> str:
        index = int(found[2])
        name = names[index] if index < len(names) else f"channel {index + 1}"
        return f"In {name}" if found[1] else name

    return re.sub(r"(?:(At c=|Channel (?=\d+:))|\bc=)(\d+)", named, message)


def setting_words(spec: Spec, value: Any) -> str:
    """A setting's value as a person would write it."""
    if isinstance(value, bool):
        return "on" if value else "off"
    if spec.unit == "m" and isinstance(value, float | tuple):
        return format_lengths(value if isinstance(value, tuple) else [value])
    if isinstance(value, tuple):
        return f"{', '.join(f'{each:g}' for each in value)} {spec.unit}".strip()
    if isinstance(value, float):
        return f"{value:g} {spec.unit}".strip()
    if hasattr(value, "shape"):
        return f"given values, {' x '.join(map(str, value.shape))}"
    return "none" if value is None else "a function" if callable(value) else str(value)


def settings_words(settings: Settings, changed_only: bool = False) -> dict[str, str]:
    """The prior and every setting, or only those that differ from their defaults, by label."""
    words = {"Prior": settings.prior.title}
    for options in (settings.prior, settings):
        wanted = options.changed() if changed_only else vars(options)
        kind: type = type(options)
        for spec in describe(kind):
            if spec.name in wanted:
                words[spec.label] = setting_words(spec, wanted[spec.name])
    return words


def fix_words(fix: dict[str, Any]) -> str:
    """What applying a diagnostic's `fix` does, for a button."""
    specs = {spec.name: spec for spec in describe(Settings)}
    parts = [
        f"{specs[name].label} to {setting_words(specs[name], value)}"
        if name in specs
        else f"{name.capitalize()} to {value}"
        for name, value in fix.items()
    ]
    return "Set " + " and ".join(parts)
