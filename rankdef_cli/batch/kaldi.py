"""A Kaldi data folder for the outputs of a batch."""

import itertools
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from rankdef_cli.batch.entries import Entry
from rankdef_cli.errors import RankdefError, SettingsError, Warn
from rankdef_cli.findings import Turn
from rankdef_cli.io.audio.reading import open_source
from rankdef_cli.io.clashes import Claim
from rankdef_cli.io.existing import Rule
from rankdef_cli.io.outputs import Outputs, is_stream, writing_to
from rankdef_cli.io.signature import checksum_of, signature
from rankdef_cli.io.text import read_text
from rankdef_cli.job import Job
from rankdef_cli.report.summary import recording_id, write_rttm
from rankdef_cli.settings import Settings

_FILES = ("wav.scp", "segments", "utt2spk", "spk2utt", "reco2dur", "rttm")
_TEXT = "text"  # without which lhotse imports nothing
_RECORD = ".rankdef"  # the checksums of the others
_SUBTYPE = "PCM_16"  # in WAV, all that Kaldi reads
# Kaldi refuses a | anywhere in a file's name, and the surrogates are bytes that are not UTF-8.
_UNLISTABLE = re.compile("[|\n\r\ud800-\udfff]")
_BARE_ID = re.compile(rb"\S+-[0-9]{9,}-[0-9]{9,}\s*")
_OUR_ID = re.compile(rb"\S+-talker[0-9]+-[0-9]{9,}-[0-9]{9,} ")


@dataclass(frozen=True)
class Recording:
    path: str
    seconds: float
    turns: list[Turn]
    rate: int


def for_kaldi(settings: Settings, form: str | None) -> Settings:
    """The settings under which Kaldi can read the outputs."""
    if settings.live:
        raise SettingsError("--data-dir cannot be causal, as it needs --turns; use --config asr")
    if form not in (None, ".wav") or settings.subtype not in (None, _SUBTYPE):
        raise SettingsError(
            "Kaldi reads only 16-bit WAV, which --data-dir writes; leave out --format and --subtype"
        )
    return replace(settings, subtype=_SUBTYPE)


def listable(entry: Entry, out_dir: str) -> Entry:
    """With a fault, if a line of wav.scp cannot name its output."""
    path = os.path.join(os.path.abspath(out_dir), entry.name)
    if entry.fault or not _UNLISTABLE.search(path):
        return entry
    cause = "wav.scp cannot hold a path with a |, a line break or bytes that are not UTF-8"
    return replace(entry, fault=f"{path}: {cause}; rename it, or give it a key in a list")


def recording_ids(entries: Iterable[Entry], out_dir: str) -> dict[str, str]:
    """By each output's path. A name that needed no change has the first claim to its id."""
    wanted = []
    for entry in (entry for entry in entries if not entry.fault):
        stem = entry.key or os.path.splitext(entry.name)[0]
        if entry.key:
            word = "".join(c if c.isprintable() else "_" for c in stem)
        else:
            word = recording_id(re.sub(r"[^\w.+-]", "_", stem.replace(os.sep, "-")) + ".wav")
        wanted.append((not entry.key, word != stem, entry.name, word))
    taken, used, ids = {word for *_, word in wanted}, set(), {}
    for *_, name, word in sorted(wanted):
        if word in used:
            word = next(x for n in itertools.count(2) if (x := f"{word}_{n}") not in taken)
        taken.add(word)
        used.add(word)
        ids[os.path.join(os.path.abspath(out_dir), name)] = word
    return ids


def read_recording(job: Job) -> Recording:
    """From a finished job's output and RTTM, which outlast a batch that is cut short."""
    with open_source(job.target, lambda _: None) as source:
        seconds = (source.length or 0) / source.rate
    end, turns = _whole_ms(seconds), set()  # a new rate may end the output a sample sooner
    with open(str(job.turns), encoding="utf-8", errors="replace") as file:
        for fields in map(str.split, file):
            start, length = float(fields[3]), float(fields[4])
            turns.add(Turn(start, min(round(start + length, 3), end), fields[7]))
    return Recording(job.target, seconds, sorted(x for x in turns if x.start < x.stop), source.rate)


def _whole_ms(seconds: float) -> float:
    return int(round(seconds * 1000, 6)) / 1000


def claims(folder: str) -> list[Claim]:
    if is_stream(folder) or os.path.isfile(folder):
        raise SettingsError(f"{folder}: --data-dir needs a folder; name one, new or not")
    return [Claim(folder, "folder"), *(Claim(os.path.join(folder, name)) for name in _FILES)]


def folder_rule(folder: str, *, force: bool) -> Rule:
    """By which the files of an earlier batch are known, as they have no headers to sign."""
    record = os.path.join(folder, _RECORD)
    return Rule(force, read_text(record).split() if os.path.isfile(record) else ())


def _may_be_ours(folder: str) -> bool:
    """By the form of its first utterance's id, or if there are no segments, by its record."""
    with suppress(OSError), open(os.path.join(folder, "segments"), "rb") as file:
        return bool(_OUR_ID.match(file.readline(1 << 16)))
    return os.path.isfile(os.path.join(folder, _RECORD))


def _holds_transcripts(path: str) -> bool:
    """Whether it is there, and is more than the bare ids that are written here."""
    if not os.path.isfile(path):
        return os.path.lexists(path)
    with writing_to(path), open(path, "rb") as file:
        return not all(_BARE_ID.fullmatch(line) for line in file)


class DataFolder:
    """Its files are opened before the work, so that a folder that takes none fails early."""

    def __init__(self, outputs: Outputs, folder: str, ids: Mapping[str, str]) -> None:
        outputs.make_folder(folder)
        self._folder, self._ids = folder, ids
        names = _FILES if _holds_transcripts(os.path.join(folder, _TEXT)) else (*_FILES, _TEXT)
        ours = _may_be_ours(folder)
        self._files = {x: outputs.open(os.path.join(folder, x), headerless=ours) for x in names}
        self._record = outputs.open(os.path.join(folder, _RECORD))

    def write(self, recordings: Sequence[Recording], warn: Warn) -> None:
        """Python sorts text as the C locale sorts its UTF-8."""
        if not recordings:
            raise RankdefError(f"{self._folder}: not written, as every recording failed")
        if len(rates := sorted({recording.rate for recording in recordings})) > 1:
            warn(
                f"{self._folder} mixes rates of {' and '.join(map(str, rates))} Hz, and Kaldi's "
                "features need one; give --rate"
            )
        # If no id holds it, no speaker's id starts another's, and both orders of utt2spk agree.
        joint = "-"
        while any(f"{joint}talker" in name for name in self._ids.values()):
            joint += "-"
        utterances = []
        for name, recording in sorted({self._ids[x.path]: x for x in recordings}.items()):
            self._line("wav.scp", name, recording.path)
            self._line("reco2dur", name, f"{recording.seconds:.7f}".rstrip("0").rstrip("."))
            turns = [x._replace(talker=name + joint + x.talker) for x in recording.turns]
            write_rttm(self._files["rttm"], name, turns)
            if not turns:  # Kaldi wants a segment of every recording
                warn(f"{recording.path}: no turn was found, so its one segment is all of it")
                turns = [Turn(0, _whole_ms(recording.seconds), f"{name}{joint}talker1")]
            for start, stop, speaker in turns:
                utterance = f"{speaker}-{round(start * 1000):09}-{round(stop * 1000):09}"
                utterances.append((utterance, speaker, f"{name} {start:.3f} {stop:.3f}"))
        utterances.sort()
        for speaker, own in itertools.groupby(utterances, lambda row: row[1]):
            self._line("spk2utt", speaker, " ".join(row[0] for row in own))
        for utterance, speaker, span in utterances:
            self._line("utt2spk", utterance, speaker)
            self._line("segments", utterance, span)
        if _TEXT in self._files:
            self._files[_TEXT].writelines(f"{row[0]} \n".encode() for row in utterances)
        else:
            warn(f"{os.path.join(self._folder, _TEXT)} stays as it is; check it against segments")
        lines = [signature(), *(f"{name} {checksum_of(x)}" for name, x in self._files.items())]
        self._record.writelines(f"{line}\n".encode() for line in lines)

    def _line(self, file: str, key: str, value: str) -> None:
        self._files[file].write(f"{key} {value}\n".encode())
