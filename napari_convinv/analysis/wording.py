"""Messages that name Python settings, in the words of the forms; and the cures that they name."""

import re
from contextlib import suppress
from dataclasses import is_dataclass
from typing import Any

from napari_convinv.errors import ConvinvError
from napari_convinv.options import Options, Spec, describe
from napari_convinv.solver.settings import Settings

# A name that is part of a path or of a file's name is left alone.
_NAME = r"(?<![\w/\\.-])([a-z][a-z0-9_]*)(?![\w/\\-]|\.\w)"
_VALUE = r"""["']?([\w+-]+(?:\.\d[\w+-]*)?)["']?"""
_PHRASES = {
    r"=? \(--[\w-]+\)": "",
    r"read it with read_psf or read_series": "set role to PSF bank",
    r"\bnonnegative\b": "Non-negative",
}
_HEADLINES = {
    "band_means": "A band may be off by a constant level.",
    "psf_background": "The PSF seems to sit on a background.",
    "psf_normalise": "The PSF's sum is far from 1.",
    "psf_pixel_ratio": "The PSF has another pixel size.",
    "psf_recentre": "The PSF is off centre.",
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


def headline(warning: str) -> str:
    """What `warning` is about, in a few words and without its cure."""
    known = [text for name, text in _HEADLINES.items() if name in warning]
    return (
        known[0]
        if len(known) == 1
        else re.split(r"\. |: |, so ", plain(warning))[0].rstrip(".") + "."
    )


def named_cures(warning: str) -> dict[str, Any]:
    """The settings to which `warning` gives a value, as in "set x to 2" or "turn x off"."""
    specs, cures = {spec.name: spec for spec in describe(Settings)}, {}
    patterns = (f"[Ss]et {_NAME} to {_VALUE}", f"[Tt]urn {_NAME} (on|off)", f"{_NAME}={_VALUE}")
    found = [pair for pattern in patterns for pair in re.findall(pattern, warning)]
    found += [(name, "on") for name in re.findall(rf"[Ss]et {_NAME}(?! to)", warning)]
    for name, text in found:
        if name in specs and (text not in ("on", "off") or "bool" in specs[name].kinds):
            with suppress(ConvinvError):
                cures[name] = specs[name].parse(text)
    return cures


def setting_words(spec: Spec, value: Any) -> str:
    """A setting's value as a person would write it."""
    if isinstance(value, bool):
        return "on" if value else "off"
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


def cure_words(cure: dict[str, Any]) -> str:
    """What applying `cure` does, for a button."""
    specs = {spec.name: spec for spec in describe(Settings)}
    parts = [
        f"{specs[name].label} to {setting_words(specs[name], value)}"
        if name in specs
        else f"{name.capitalize()} to {value}"
        for name, value in cure.items()
    ]
    return "Set " + " and ".join(parts)
