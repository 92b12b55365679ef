"""Ogg's order of surround channels, which some writers follow and others do not."""

from rankdef_cli.errors import Warn
from rankdef_cli.io.audio.source import Source
from rankdef_cli.settings import Settings

# The number that each channel of Vorbis, and of Opus's mapping family 1, has in WAV.
IN_WAV = {
    3: (1, 3, 2),
    5: (1, 3, 2, 4, 5),
    6: (1, 3, 2, 5, 6, 4),
    7: (1, 3, 2, 6, 7, 5, 4),
    8: (1, 3, 2, 7, 8, 5, 6, 4),
}


def warn_of_order(source: Source, settings: Settings, warn: Warn) -> None:
    """The file does not say whether its writer moved the channels, so they stay as they are."""
    if not (order := source.other_order):
        return
    flags = ["--array"] if settings.array else []
    reference = (settings.reference,) if settings.reference else None
    for flag, named in (
        ("--channels", settings.channels),
        ("--reference", reference),
        ("--loopback", settings.loopback),
    ):
        moved = [order[x - 1] for x in named or () if x <= len(order)]
        if named and (moved[:1] != [named[0]] or set(moved) != set(named)):
            flags.append(flag)
    if flags:
        which, numbers = f"{len(order)} channels", "they are the original's"
        if len(set(source.files)) > 1:
            names = {source.files[x - 1]: None for i, x in enumerate(order, 1) if x != i}
            which = f"the channels of {' and '.join(names)}"
            numbers = "the take's channels are the originals'"
        warn(
            f"Ogg has its own order of {which}: if ffmpeg wrote it, {numbers} "
            f"{','.join(map(str, order))}; check {' and '.join(flags)}, "
            "or have ffmpeg convert it to WAV"
        )
