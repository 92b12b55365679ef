"""Imports run one way."""

import ast
from pathlib import Path

import pytest

import rankdef_cli

ROOT = Path(rankdef_cli.__file__).parent
# A part may import those on later lines, and none on its own.
LAYERS = [
    ["__main__"],
    ["cli"],
    ["batch", "__init__"],
    ["api", "estimation"],
    ["job"],
    ["report"],
    ["engine", "take"],
    ["filters", "finish"],
    ["model"],
    ["channels", "io"],
    ["network", "sync"],
    ["dsp", "findings", "parallel"],
    ["settings"],
    ["errors"],
]
DEPTH = {part: depth for depth, parts in enumerate(LAYERS) for part in parts}


def imported(path):
    """The project's modules that a file imports, at its top or inside a function."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def uses(part):
    paths = [*ROOT.glob(f"{part}.py"), *ROOT.glob(f"{part}/**/*.py")]
    names = {name for path in paths for name in imported(path) if name.startswith("rankdef_cli.")}
    # The version and the array type belong to no layer.
    free = ("rankdef_cli.__version__", "rankdef_cli.dsp.Array")
    return {name.split(".")[1] for name in names if not name.startswith(free)} - {part}


def test_every_part_has_a_layer():
    assert {path.relative_to(ROOT).parts[0].removesuffix(".py") for path in ROOT.rglob("*.py")} == (
        set(DEPTH)
    )


@pytest.mark.parametrize("part", DEPTH)
def test_a_part_imports_only_what_lies_below_it(part):
    assert {other for other in uses(part) if DEPTH[other] <= DEPTH[part]} == set()


@pytest.mark.parametrize(
    ("part", "allowed"),
    [
        ("dsp", set()),
        ("io", {"settings", "errors"}),
        ("model", {"channels", "network", "dsp", "parallel", "settings", "errors"}),
    ],
)
def test_the_maths_and_the_files_know_nothing_of_each_other(part, allowed):
    assert uses(part) <= allowed
