"""What a recorder notes beside the samples, made to fit a mono copy of the same length.

It is held as little-endian WAV chunks by name: `bext` (description and time reference), `iXML`
(scene, take and notes), `cue ` (markers) and `LIST` (the markers' labels).
"""

import struct
from collections.abc import Iterable

import numpy as np

from rankdef_cli.io.riff import LARGEST_CHUNK, Chunk, Riff, pack_chunk

MEANINGS = {
    b"bext": "the BWF time reference",
    b"iXML": "the iXML scene and take",
    b"cue ": "the cue markers",
}
_BEXT_BYTES = 602  # the fixed part, before the coding history
_BEXT_TIME, _BEXT_VERSION = 338, 346
# These describe the input's tracks and samples, and would be false of the output.
_IXML_OF_INPUT = (b"TRACK_LIST", b"FILE_SET", b"FILE_UID", b"LOUDNESS", b"AUDIO_BIT_DEPTH")


def read_metadata(riff: Riff, chunks: Iterable[Chunk]) -> dict[bytes, bytes]:
    converters = {b"bext": _bext, b"iXML": _ixml, b"cue ": _cues, b"LIST": _labels}
    found: dict[bytes, bytes] = {}
    for chunk in chunks:
        if chunk.name in converters and 0 < chunk.size <= LARGEST_CHUNK:
            body = converters[chunk.name](riff.data.at(chunk.start, chunk.size), riff.order)
            found |= {chunk.name: body} if body else {}
    return found


def start_time(bext: bytes) -> bytes:
    """The date, the time and the time reference, which the tracks of one take share."""
    return bext[320:_BEXT_VERSION]


def _bext(body: bytes, order: str) -> bytes:
    """As version 1, since version 2's loudness figures describe the input."""
    body = body.ljust(_BEXT_BYTES, b"\0")
    low, high = struct.unpack_from(order + "II", body, _BEXT_TIME)
    return (body[:_BEXT_TIME] + struct.pack("<IIH", low, high, 1)).ljust(_BEXT_BYTES, b"\0")


def _ixml(body: bytes, order: str) -> bytes:
    """Cut as text, because recorders write XML that a parser would refuse."""
    if 0 in body[:4]:  # UTF-16, or only reserved space
        return body if any(body) else b""
    for tag in _IXML_OF_INPUT:
        before, _, rest = body.partition(b"<%s>" % tag)
        _, closed, after = rest.partition(b"</%s>" % tag)
        body = before + after if closed else body
    return body.rstrip(b"\0 ")


def _cues(body: bytes, order: str) -> bytes:
    """Recorders reserve room for markers, so the count decides how many there are."""
    count = struct.unpack_from(order + "I", body)[0] if len(body) >= 4 else 0
    count = min(count, (len(body) - 4) // 24)
    if count < 1:
        return b""
    points = np.frombuffer(body, order + "u4", 6 * count, 4).astype("<u4").reshape(count, 6)
    points[:, 2] = int.from_bytes(b"data", "little")
    return struct.pack("<I", count) + points.tobytes()


def _labels(body: bytes, order: str) -> bytes:
    if body[:4] != b"adtl":
        return b""
    if order == "<":
        return body
    parts, offset = [b"adtl"], 4
    while offset + 12 <= len(body):
        name, size = struct.unpack_from(">4sI", body, offset)
        item = body[offset + 8 : offset + 8 + size]
        fields = "II4s4H" if name == b"ltxt" else "I"  # a region, or a marker's number
        if len(item) >= (length := struct.calcsize("<" + fields)):
            numbers = struct.pack("<" + fields, *struct.unpack_from(">" + fields, item))
            parts.append(pack_chunk(name, numbers + item[length:]))
        offset += 8 + size + size % 2
    return b"".join(parts)
