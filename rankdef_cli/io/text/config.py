"""Settings from a TOML file or a shipped config, with options laid over it."""

import difflib
import os
import re
import tomllib
from pathlib import Path
from typing import Any

from rankdef_cli.errors import RankdefError, SettingsError
from rankdef_cli.io.text import configs_folder, read_text
from rankdef_cli.settings import OPTIONS, Settings, checked_option, parse_option

_SHOWN = 60  # characters of a key or a value, in a message
# tomllib's time and memory grow with the square of the number of parts in a dotted key.
_DEEP_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){32}""")


def shipped_configs() -> list[str]:
    return sorted(path.stem for path in configs_folder().glob("*.toml"))


def config_path(config: str) -> str:
    """A shipped name wins over a file of that name, which can be given as ./NAME."""
    if config.lower() in shipped_configs():
        return str(configs_folder() / f"{config.lower()}.toml")
    if not os.path.exists(config):
        raise SettingsError(
            f"{config}: no such config file; the shipped ones are {', '.join(shipped_configs())}"
        )
    return config


def load_settings(config: str = "default", **options: Any) -> Settings:
    """Options that are None are not given."""
    values = _read(config_path(config), shipped=config.lower() in shipped_configs())
    for name, value in options.items():
        if name not in OPTIONS:
            raise SettingsError(_unknown(name))
        values |= {} if value is None else {name: checked_option(name, value)}
    if values.get("model") == "geometry":  # which never runs the network, and keeps its samples
        values = {"postfilter": "decision-directed", "gain_floor": -20.0} | values
    return Settings(**values)


def _shown(text: str) -> str:
    return text if len(text) <= _SHOWN else f"{text[:_SHOWN]}..."


def _unknown(key: str) -> str:
    key = _shown(key)
    close = difflib.get_close_matches(key.lower(), OPTIONS, 1)
    return f"unknown key {key!r}; " + (
        f"did you mean {close[0]}?" if close else f"the keys are {', '.join(OPTIONS)}"
    )


def _read(path: str, *, shipped: bool) -> dict[str, Any]:
    try:
        text = Path(path).read_text("utf-8") if shipped else read_text(path).replace("\xa0", " ")
        if deep := _DEEP_KEY.search(text):
            raise RankdefError(
                f"{path}: line {_line_at(text, deep.start())}: a key of many dotted parts; "
                "a config has no sections, so write key = value"
            )
        table = tomllib.loads(text + "\n")
    except RankdefError as error:
        raise SettingsError(str(error)) from error
    except (ValueError, RecursionError) as error:
        raise SettingsError(
            f"{path}: not valid TOML: {str(error)[-3 * _SHOWN :]}; "
            'write key = value, with a decimal point in numbers and "straight quotes" around '
            "text"
        ) from error
    values: dict[str, Any] = {}
    for key, value in table.items():
        name = re.sub("[- ]", "_", key.strip().lower())
        try:
            if isinstance(value, dict):
                raise ValueError(
                    f"[{_shown(key)}]: a config has no sections; put the keys at the top"
                )
            if name not in OPTIONS or name in values:
                raise ValueError(
                    f"{key} is set twice; keep one" if name in values else _unknown(key)
                )
            try:
                values[name] = parse_option(name, value)
            except ValueError as error:
                raise ValueError(f"{key} = {_shown(repr(value))}: {error}") from error
        except ValueError as error:
            raise SettingsError(f"{path}: line {_line_of(key, text)}: {error}") from error
    for name in {"array", "noise_file"} & values.keys():
        beside = os.path.join(os.path.dirname(path), values[name])
        values[name] = beside if os.path.exists(beside) else values[name]
    return values


def _line_of(key: str, text: str) -> int:
    whole = r"(?![\w-])" * (len(key) <= _SHOWN)
    found = re.search(rf"^[ \t\[\"']*{re.escape(key[:_SHOWN])}{whole}", text, re.MULTILINE)
    return _line_at(text, found.end() if found else 0)


def _line_at(text: str, offset: int) -> int:
    return 1 + text.count("\n", 0, offset)
