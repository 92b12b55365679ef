"""What FFmpeg passes over in silence: Ogg and FLAC files joined end to end, and a cut Ogg page."""

import re
from itertools import pairwise

from rankdef_cli.io.audio.callbacks import View

_STARTS = {"ogg": rb"OggS\0\x02\0{8}", "flac": rb"fLaC[\0\x80]\0\0\x22"}
_LONGEST_PAGE = 27 + 255 * 256
_PIECE, _OVERLAP = 1 << 20, 16


def links(view: View, form: str) -> list[range]:
    """The files that this one is made of. FFmpeg would stop at a change of rate or channels."""
    starts = {0, view.size}
    for offset in range(0, view.size, _PIECE) if form in _STARTS else ():
        piece = view.at(offset, _PIECE + _OVERLAP)
        starts |= {offset + found.start() for found in re.finditer(_STARTS[form], piece)}
    return [range(*ends) for ends in pairwise(sorted(starts))]


def ends_inside_a_page(ogg: View) -> bool:
    page = ogg.at(max(ogg.size - _LONGEST_PAGE, 0), _LONGEST_PAGE).rpartition(b"OggS")[2]
    count = int.from_bytes(page[22:23])  # of the sizes that follow, whose sum is that of the body
    return len(page) < 23 + count + sum(page[23 : 23 + count])
