"""What the benchmarks share: running a command template, finding scenes, and printing a table."""

import shlex
import subprocess
import sys
from pathlib import Path

RANKDEF = f"{shlex.quote(sys.executable)} -m rankdef_cli"
PEER = shlex.join([sys.executable, str(Path(__file__).with_name("peer.py"))]) + " {in} {out}"


def command(template, **words):
    """Split first, then fill in, so that a file name stays one argument.

    A list fills in as several.
    """
    arguments = []
    for word in shlex.split(template):
        value = words.get(word.strip("{}")) if word.startswith("{") else None
        arguments += value if isinstance(value, list) else [word.format(**words)]
    return arguments


def run(arguments):
    done = subprocess.run(arguments, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{shlex.join(arguments)} failed:\n{done.stderr}")
    return done.stdout


def sets_in(folder, chosen=None):
    """Each set's scenes, as paths with no suffix. `chosen` are names with commas between."""
    sets = {}
    for notes in sorted(folder.glob("*_*.json")):
        sets.setdefault(notes.stem.rsplit("_", 1)[0], []).append(notes.with_suffix(""))
    names = chosen.split(",") if chosen else list(sets)
    if not names or set(names) - set(sets):
        sys.exit(f"{folder} has these sets: {', '.join(sets) or 'none'}")
    return {name: sets[name] for name in names}


def print_row(*cells, header=False):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
    if header:
        print("|" + "---|" * len(cells))
