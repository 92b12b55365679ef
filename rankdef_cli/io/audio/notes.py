"""What a recorder notes in a WAV file, made to fit a mono copy of the same length.

Notes are held as little-endian WAV chunks by name: `bext` (description and time reference), `iXML`
(scene, take and notes), `cue ` (markers), `LIST` (the markers' labels), and the tags `INFO`, which
is a LIST too, and `id3 `.
"""

import struct
from collections.abc import Collection, Iterator, Mapping

import numpy as np

INFO, ID3 = b"INFO", b"id3 "
_IN_ORDER = (b"bext", b"iXML", b"cue ", b"LIST", INFO, ID3)  # labels follow their markers
MEANINGS = {b"bext": "BWF time reference", b"iXML": "iXML scene and take", b"cue ": "markers"}
_BEXT_BYTES = 602  # the fixed part, before the coding history
BEXT_TIME, _BEXT_VERSION = 338, 346
# These describe the input's tracks and samples, and would be false of the output.
_IXML_OF_INPUT = (b"TRACK_LIST", b"FILE_SET", b"FILE_UID", b"LOUDNESS", b"AUDIO_BIT_DEPTH")


def pack_chunk(name: bytes, body: bytes) -> bytes:
    return name + struct.pack("<I", len(body)) + body + bytes(len(body) % 2)


def is_note(name: bytes) -> bool:
    return name in _IN_ORDER or name == b"ID3 "


def note(name: bytes, body: bytes, order: str) -> dict[bytes, bytes]:
    """What is kept of a chunk, by its name. `order` is its file's byte order."""
    if name.lower() == ID3:
        return {ID3: body}
    name = INFO if name == b"LIST" and body.startswith(INFO) else name
    convert = {b"bext": _bext, b"iXML": _ixml, b"cue ": _cues, b"LIST": _labels, INFO: _info}[name]
    return {name: kept} if (kept := convert(body, order)) else {}


def samples_since_midnight(bext: bytes) -> int:
    return int.from_bytes(bext[BEXT_TIME:_BEXT_VERSION], "little")


def bext_at(samples: int) -> bytes:
    """A chunk that says nothing but its time since midnight."""
    return _bext(bytes(BEXT_TIME) + struct.pack("<Q", samples), "<")


def packed(metadata: Mapping[bytes, bytes], names: Collection[bytes]) -> bytes:
    """Each has an even size, as Kaldi does not skip the byte that pads an odd one."""
    chunks = b""
    for name in (name for name in _IN_ORDER if name in names):
        body = metadata[name]
        body += (b" " if name == b"iXML" else b"\0") * (len(body) % 2)
        chunks += pack_chunk(b"LIST" if name == INFO else name, body)
    return chunks


def list_items(body: bytes, order: str = "<") -> Iterator[tuple[bytes, bytes]]:
    """The names and bodies of the chunks in a LIST."""
    offset = 4
    while offset + 8 <= len(body):
        name, size = struct.unpack_from(order + "4sI", body, offset)
        yield name, body[offset + 8 : offset + 8 + size]
        offset += 8 + size
        if size % 2 and body[offset : offset + 1] == b"\0":  # some forget the padding
            offset += 1


def markers(metadata: Mapping[bytes, bytes]) -> list[tuple[int, str]]:
    """Each cue point's sample, and its label."""
    items = list_items(metadata.get(b"LIST", b""))
    labels = {item[:4]: item[4:].rstrip(b"\0") for name, item in items if name == b"labl"}
    points = struct.iter_unpack("<4s16xI", metadata.get(b"cue ", b"")[4:])
    return [(sample, labels.get(key, b"").decode(errors="replace")) for key, sample in points]


def _bext(body: bytes, order: str) -> bytes:
    """As version 1, since version 2's loudness figures describe the input."""
    body = body.ljust(_BEXT_BYTES, b"\0")
    low, high = struct.unpack_from(order + "II", body, BEXT_TIME)
    return (body[:BEXT_TIME] + struct.pack("<IIH", low, high, 1)).ljust(_BEXT_BYTES, b"\0")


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
    parts = [b"adtl"]
    for name, item in list_items(body, order):
        fields = "II4s4H" if name == b"ltxt" else "I"  # a region, or a marker's number
        if len(item) >= (length := struct.calcsize("<" + fields)):
            numbers = struct.pack("<" + fields, *struct.unpack_from(">" + fields, item))
            parts.append(pack_chunk(name, numbers + item[length:]))
    return b"".join(parts)


def _info(body: bytes, order: str) -> bytes:
    """Without the name of the program that wrote the input."""
    items = [item for item in list_items(body, order) if item[0] != b"ISFT" and any(item[1])]
    return INFO + b"".join(pack_chunk(*item) for item in items) if items else b""
