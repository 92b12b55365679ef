"""Units of length, as a table's header, a title or a comment names them."""

import re

_METRES = {
    "mm|millimet(?:er|re)s?": 1e-3,
    "cm|centimet(?:er|re)s?": 1e-2,
    "dm|decimet(?:er|re)s?": 1e-1,
    "[uµμ]m|microns?|micromet(?:er|re)s?": 1e-6,
    "km|kilomet(?:er|re)s?": 1e3,
    "inch|inches": 0.0254,
    "mils?|thou": 2.54e-5,
    "ft|feet": 0.3048,
    "yds?|yards": 0.9144,
    "m|met(?:er|re)s?": 1.0,
}
# These have other meanings too, so they count only where nothing but a unit could stand.
_SIGNS = {
    "in": 0.0254,
    '"': 0.0254,
    "\u2033": 0.0254,
    "\u201d": 0.0254,
    "'": 0.3048,
    "\u2032": 0.3048,
}
_NO_LENGTH = r"px|pixels?|pt|deg|degrees?|°|rad|radians?|samples?|wavelengths?|lambda|λ|ms"
_NO_UNIT = r"(?:(?:rel|abs|pos|coord|off|loc|mic|cart|axis|room|array|world|glob|meas)\w*+\W*+)*+"
_WORD = r"[^\W\d_]++"


def _named(words: list[str]) -> float | None:
    for pattern, metres in _METRES.items():
        if any(re.fullmatch(pattern, word) for word in words):
            return metres
    return None


def _unknown(text: str) -> ValueError:
    return ValueError(f"{text[:30]!r} is no known unit of length; use m, cm, mm, in or ft")


def stated_unit(text: str) -> float:
    """Metres in a unit, from text that can be nothing else."""
    text = text.strip().lower()
    if metres := _named(re.findall(_WORD, text)) or _SIGNS.get(text.rstrip(".")):
        return metres
    raise _unknown(text)


def split_unit(cell: str) -> tuple[str, float | None]:
    """The rest of a cell, and the metres in a unit at its end: "4.5 cm", "2in" or "[mm]"."""
    found = re.fullmatch(r"(|.*?\d) ?[(\[]?([^\d\s()\[\]]++)[)\]]?", cell[:100].lower())
    metres = found and (_named([found[2]]) or _SIGNS.get(found[2]))
    return (found[1], metres) if found and metres else (cell, None)


def column_units(names: list[str]) -> list[float | None]:
    """For the columns' names, less their axes: " (mm)", "_in", "pos  / cm"."""
    units, remarks = [], []
    for name in (name.lower()[:100] for name in names):
        words = re.findall(_WORD, name)
        bracketed = re.search(r"[(\[{/]([^)\]}]*)", name)
        remark = bracketed[1].strip() if bracketed else ""
        last = words[-1] if words else name.strip()
        unit = _named(words) or _SIGNS.get(remark.rstrip(".")) or _SIGNS.get(last)
        if not unit and re.fullmatch(_NO_LENGTH, remark or last):
            raise _unknown(remark or last)
        units.append(unit)
        remarks.append("" if unit else remark or "".join(re.findall(r"\bin (\w+)$", name)))
    # A direction differs from column to column, as in x (east), y (north). A unit does not.
    if remarks[0] == remarks[1] and not re.fullmatch(_NO_UNIT, remarks[0]):
        raise _unknown(remarks[0])
    return units


def declared_unit(line: str) -> float | None:
    """From "units: cm" or "unit = in"."""
    found = re.search(rf"\bunits?\s*+[:=][\s\"']*+({_WORD}|[\u2032\u2033])", line.lower())
    # "Unit: ReSpeaker" names a device, so only the plural must be a length.
    if found and not found[0].startswith("units"):
        return _named([found[1]]) or _SIGNS.get(found[1])
    return None if not found else 1.0 if found[1] == "si" else stated_unit(found[1])


def title_unit(line: str) -> float | None:
    """From "positions in mm", "(in)" or "positions, cm", but not from "8 cm apart"."""
    line = line[:1000].lower()
    found = re.findall(rf"(?=(?:\bin\s++|\bunits?\W++|[(\[])({_WORD})(\s*+[^)\],;.])?)", line)
    # With more after them, these are likelier the name of a device, as in (KM 184).
    words = [word for word, more in found if not (more and word in ("km", "dm", "um", "mil"))]
    words += re.findall(r"(?:^|[,;:/#])\s*+([^\W\d_]{2,}+)[\s,;.]*+$", line)
    inches = re.search(r"[(\[]in\.?[)\]]|\bin in\b(?! \w)|\bunits?\W++in\W*+$", line)
    return declared_unit(line) or _named(words) or (_SIGNS["in"] if inches else None)
