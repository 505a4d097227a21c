"""The result of registration: each frame's shift, scale, rotation and gain."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_convinv.errors import ConvinvError

_VERSION = 1
_COLUMNS = "y shift, x shift, scale, rotation, gain"


@dataclass(frozen=True, eq=False)
class Calibration:
    """Each frame's similarity transform and gain. ``str()`` of it says what is corrected.

    A point at p from the centre of the result lies at ``shift + scale * rotated(p)`` from the
    centre of a frame. ``np.array()`` of it is a table with a row for each frame: the two shifts,
    the scale, the rotation and the gain.

    Parameters
    ----------
    shifts_px
        ``(K, 2)``: down the rows, and along the columns.
    zooms, turns_deg, gains
        The scales, rotations and gains: one for each frame, or one for all. A positive rotation is
        anticlockwise on the screen.
    doubt
        What a fit could not settle, as a sentence.

    Examples
    --------
    >>> print(Calibration([(1.5, 0), (-1.5, 0)], gains=(1.02, 0.98)))
    Corrected the frames for shifts of up to 1.5 px and gain changes of up to 2%.
    """

    shifts_px: Any
    zooms: Any = 1.0
    turns_deg: Any = 0.0
    gains: Any = 1.0
    doubt: str = ""

    def __post_init__(self) -> None:
        try:
            shifts = np.array(self.shifts_px, float).reshape(len(self.shifts_px), 2)
            rest = (
                np.broadcast_to(x, len(shifts)) for x in (self.zooms, self.turns_deg, self.gains)
            )
            table = np.column_stack([shifts, *rest]).astype(float)
        except (TypeError, ValueError):
            raise ConvinvError(
                "A calibration needs two shifts, a scale, a rotation and a gain for each frame: "
                "give shifts_px as (frames, 2), and as many of each of the others."
            ) from None
        if not (table.size and np.isfinite(table).all() and table[:, [2, 4]].min() > 0):
            raise ConvinvError("A calibration must be finite, with scales and gains above zero.")
        table.flags.writeable = False
        zooms, turns, gains = table[:, 2:].T
        vars(self).update(shifts_px=table[:, :2], zooms=zooms, turns_deg=turns, gains=gains)

    @classmethod
    def none(cls, count: int, doubt: str = "") -> "Calibration":
        """That of `count` frames that are left as they are."""
        return cls(np.zeros((count, 2)), doubt=doubt)

    @classmethod
    def from_table(cls, table: Any, doubt: str = "") -> "Calibration":
        """The inverse of ``np.array(calibration)``."""
        shape = np.shape(table)
        if len(shape) < 2 or shape[-1] != 5 or np.prod(shape[:-2]) != 1:
            raise ConvinvError(
                f"A calibration cannot have the shape {shape}: give result.calibration, or "
                f"a row for each frame with its {_COLUMNS}."
            )
        table = np.reshape(np.asarray(table), (-1, 5))
        return cls(table[:, :2], table[:, 2], table[:, 3], table[:, 4], doubt)

    @classmethod
    def from_document(cls, document: Any) -> "Calibration":
        """The inverse of `document`."""
        names = {"shifts_px", "zooms", "turns_deg", "gains", "doubt"}
        if not isinstance(document, dict) or document.get("version") != _VERSION:
            raise ConvinvError("This calibration is from a newer release: update napari-convinv.")
        if document.keys() != {"version", *names}:
            raise ConvinvError("This calibration is damaged: fit it again, with calibrate=True.")
        return cls(**{name: document[name] for name in names})

    def document(self) -> dict[str, Any]:
        """Every number, exactly, as JSON values with a version."""
        values = {name: np.asarray(value).tolist() for name, value in vars(self).items()}
        return {"version": _VERSION, **values}

    @property
    def factors(self) -> np.ndarray:
        """Each scale and rotation as one complex factor on ``row + i col``."""
        return self.zooms * np.exp(1j * np.radians(self.turns_deg))

    @property
    def changes_anything(self) -> bool:
        """False for frames that are left as they are."""
        return bool(self._corrections())

    def check(self, shape: tuple[int, ...]) -> None:
        """Refuse to serve measurements of this shape, if it cannot be theirs."""
        if len(self.gains) != shape[0]:
            raise ConvinvError(
                f"The calibration is for {len(self.gains)} frames, and there are {shape[0]}: give "
                "one from a run with the same frames."
            )
        if np.any(2 * np.abs(self.shifts_px) > shape[-2:]) or not _is_mild(self.zooms):
            raise ConvinvError(
                "The calibration moves a frame by more than half its size: check that its "
                f"columns are the {_COLUMNS}."
            )

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        table = np.column_stack([self.shifts_px, self.zooms, self.turns_deg, self.gains])
        return table.astype(dtype or float)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Calibration) and self.document() == other.document()

    def __str__(self) -> str:
        if not (parts := self._corrections()):
            return (
                self.doubt
                or "No significant motion or gain change was found, so no frame was corrected."
            )
        listed = " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))
        return f"Corrected the frames for {listed}. {self.doubt}".strip()

    def _corrections(self) -> list[str]:
        sizes = {
            "shifts": (np.hypot(*self.shifts_px.T), " px"),
            "scale changes": (100 * (self.zooms - 1), "%"),
            "rotations": (self.turns_deg, " degrees"),
            "gain changes": (100 * (self.gains - 1), "%"),
        }
        return [
            f"{name} of up to {float(f'{np.abs(size).max():.2g}'):g}{unit}"
            for name, (size, unit) in sizes.items()
            if size.any()
        ]


def magnifications(given: Any, count: int) -> np.ndarray:
    """One factor for each of `count` frames, scaled to a mean of 1."""
    factors = np.array(1.0 if given is None else given, float, ndmin=1)
    if len(factors) not in (1, count):
        raise ConvinvError(
            f"magnification has {len(factors)} values for {count} measurements: give one for each."
        )
    if np.ptp(factors) == 0:
        return np.ones(count)
    if not _is_mild(factors := factors / factors.mean()):
        raise ConvinvError(
            "A magnification is over twice the mean, or under half of it: give each frame's "
            "scale, such as its detector's distance, or leave out the frames that differ most."
        )
    return factors


def _is_mild(factors: np.ndarray) -> bool:
    return bool(factors.min() >= 0.5 and factors.max() <= 2)
