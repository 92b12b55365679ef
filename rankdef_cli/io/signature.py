"""The mark by which rankdef knows its own files, and whether they have changed since.

A writer puts `signature()` in its file's header, with a blank for a checksum. When the file is
complete, `seal` fills that in. Editors pass tags on, so the words alone would prove nothing.
"""

import hashlib
import os
import re
import zlib
from typing import IO

SIGNATURE = "enhanced by rankdef"
_BLANK = b"-" * 16
_MARK = re.compile(SIGNATURE.encode() + rb"[a-z, ]{0,20}, checksum (?P<digits>[-0-9a-f]{16})")
_PIECE = 1 << 20
_LONGEST_HEADER = 64 * _PIECE  # a long video's index comes before its tags
_REVERSED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


def signature(kind: str = "") -> str:
    """`kind` tells one sort of output from the others, as "a track" does."""
    return ", ".join(filter(None, [SIGNATURE, kind, f"checksum {_BLANK.decode()}"]))


def checksum(path: str) -> str:
    """Of all a file's bytes, for one that has no header to keep it in."""
    with open(path, "rb") as file:
        return checksum_of(file)


def checksum_of(file: IO[bytes]) -> str:
    return _digest(file, 0, b"").decode()


def search(file: IO[bytes], pattern: re.Pattern[bytes]) -> tuple[int, re.Match[bytes]] | None:
    """The first match in the file's header or at its end, and the offset that it counts from."""
    size = file.seek(0, os.SEEK_END)
    for start in (*range(0, min(size, _LONGEST_HEADER), _PIECE // 2), max(size - _PIECE, 0)):
        file.seek(start)
        if found := pattern.search(file.read(_PIECE)):
            return start, found
    return None


def seal(file: IO[bytes]) -> str | None:
    """Fill in the checksum of a complete file, and return its signature, if it has one."""
    if not (place := search(file, _MARK)):
        return None
    start, found = place
    if found["digits"] != _BLANK:
        return found[0].decode()
    digits = _digest(file, start, found.string)
    file.seek(start)
    file.write(_with_digits(found, digits))
    file.flush()
    return found[0].replace(_BLANK, digits).decode()


def is_sealed(file: IO[bytes]) -> bool:
    """Whether every byte is as it was when the file was sealed."""
    if not (place := search(file, _MARK)):
        return False
    start, found = place
    return _digest(file, start, _with_digits(found, _BLANK)) == found["digits"]


def _digest(file: IO[bytes], start: int, piece: bytes) -> bytes:
    """Of the file, as if it held `piece` at `start`."""
    digest, position = hashlib.sha256(), file.seek(0)
    while position < start and (data := file.read(min(_PIECE, start - position))):
        digest.update(data)
        position += len(data)
    digest.update(piece)
    file.seek(start + len(piece))
    while data := file.read(_PIECE):
        digest.update(data)
    return digest.hexdigest()[: len(_BLANK)].encode()


def _with_digits(found: re.Match[bytes], digits: bytes) -> bytes:
    """The piece that holds the mark. PNG and Ogg guard their tags with a CRC, which must follow."""
    piece = bytearray(found.string)
    piece[found.start("digits") : found.end()] = digits
    if piece.startswith(b"\x89PNG") and (chunk := piece.rfind(b"tEXt", 0, found.start())) > 0:
        piece[found.end() : found.end() + 4] = zlib.crc32(piece[chunk : found.end()]).to_bytes(4)
    elif piece.startswith(b"OggS") and (page := piece.rfind(b"OggS", 0, found.start() - 27)) > 0:
        body = page + 27 + piece[page + 26]
        end = body + sum(piece[page + 27 : body])
        piece[page + 22 : page + 26] = bytes(4)
        # Ogg's CRC is zlib's with the bits in the other order, and with nothing inverted.
        crc = zlib.crc32(piece[page:end].translate(_REVERSED), 0xFFFFFFFF) ^ 0xFFFFFFFF
        piece[page + 22 : page + 26] = crc.to_bytes(4).translate(_REVERSED)
    return bytes(piece)
