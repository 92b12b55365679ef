"""What the benchmarks share: running a command template, and printing a table."""

import shlex
import subprocess
import sys

RANKDEF = f"{shlex.quote(sys.executable)} -m rankdef_cli"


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


def print_row(*cells, header=False):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
    if header:
        print("|" + "---|" * len(cells))
