"""The public sources that `sources.toml` lists, and their download."""

import re
import subprocess
import tempfile
import tomllib
import zipfile
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

ESC, _ESC_LICENCES = "saraalemadi/DroneAudioDataset", "maheshxr/ECS-50"
_MEASURED_ON = {"42139", "211527", "208030", "54505", "59324", "159347"}  # Freesound's numbers


@dataclass(frozen=True)
class Source:
    kind: str  # speech, noise or music
    name: str
    share: float
    origin: str | None = None
    files: str = ""
    rough: bool = False
    most: float = 1200.0


def sources() -> list[Source]:
    tables = tomllib.loads(Path(__file__).with_name("sources.toml").read_text(encoding="utf-8"))
    return [
        Source(kind, name, origin=fields.pop("from", None), **fields)
        for kind, table in tables.items()
        for name, fields in table.items()
    ]


def downloaded(origin: str, downloads: Path) -> Path:
    """The folder of a repository or a Debian package, which is fetched if it is not there."""
    folder = downloads / origin.replace("/", "+")
    if folder.exists():
        return folder
    downloads.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=downloads) as scratch:
        tree = Path(scratch, "tree")
        if "/" in origin:
            url = f"https://github.com/{origin}"
            subprocess.run(["git", "clone", "--quiet", "--depth=1", url, tree], check=True)
        else:
            subprocess.run(["apt-get", "download", origin], cwd=scratch, check=True)
            subprocess.run(["dpkg", "-x", *Path(scratch).glob("*.deb"), tree], check=True)
            for archive in [*tree.rglob("*.zip"), *tree.rglob("*.pk3")]:
                with zipfile.ZipFile(archive) as packed:
                    packed.extractall(tree, [x for x in packed.namelist() if x.endswith(".ogg")])
        tree.rename(folder)
    return folder


def recordings(source: Source, origin: str, downloads: Path) -> dict[str, list[Path]]:
    """The files of each voice or sound of a source, by its name."""
    folder, groups = downloaded(origin, downloads), defaultdict(list)
    for path in sorted(folder.rglob("*")):
        match = re.search(f"(?:{source.files})$", path.relative_to(folder).as_posix())
        if match and path.is_file():
            groups[re.sub(r"[^A-Za-z0-9-]", "-", "-".join(match.groups())) or "all"].append(path)
    if origin == ESC:
        free = _free_esc_clips(downloads)
        return {name: paths for name, paths in groups.items() if name in free}
    return groups


def _free_esc_clips(downloads: Path) -> set[str]:
    """The clips of ESC-50 that are under CC0 or CC BY, and that rankdef is not measured on."""
    text = (downloaded(_ESC_LICENCES, downloads) / "LICENSE").read_text(encoding="utf-8")
    clips = re.findall(r"^- \[(\d)-(\d+)-.*\[(?:CC0|CC-BY)\]$", text, re.MULTILINE)
    return {f"{fold}-{number}" for fold, number in clips if number not in _MEASURED_ON}
