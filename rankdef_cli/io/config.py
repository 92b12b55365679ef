"""Settings from a TOML file or a shipped config, with options laid over it."""

import difflib
import os
import re
import tomllib
from typing import Any

from rankdef_cli.errors import RankdefError, SettingsError
from rankdef_cli.io.text import configs_folder, read_text
from rankdef_cli.settings import OPTIONS, Settings, parse_option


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
    values = _read(config_path(config))
    for name, value in options.items():
        if name not in OPTIONS:
            raise SettingsError(_unknown(name))
        try:
            values |= {} if value is None else {name: parse_option(name, value)}
        except ValueError as error:
            raise SettingsError(f"--{name.replace('_', '-')} {value}: {error}") from error
    return Settings(**values)


def _unknown(key: str) -> str:
    close = difflib.get_close_matches(key.lower(), OPTIONS, 1)
    return f"unknown key {key!r}; " + (
        f"did you mean {close[0]}?" if close else f"the keys are {', '.join(OPTIONS)}"
    )


def _read(path: str) -> dict[str, Any]:
    try:
        text = read_text(path).replace("\xa0", " ")
        table = tomllib.loads(text + "\n")
    except RankdefError as error:
        raise SettingsError(str(error)) from error
    except (ValueError, RecursionError) as error:
        raise SettingsError(
            f"{path}: not valid TOML: {error}; "
            'write key = value, with a decimal point in numbers and "straight quotes" around '
            "text"
        ) from error
    values: dict[str, Any] = {}
    for key, value in table.items():
        name = re.sub("[- ]", "_", key.strip().lower())
        found = re.search(rf"^[ \t\[\"']*{re.escape(key)}(?![\w-])", text, re.MULTILINE)
        line = 1 + text.count("\n", 0, found.end() if found else 0)
        try:
            if isinstance(value, dict):
                raise ValueError(f"[{key}]: a config has no sections; put the keys at the top")
            if name not in OPTIONS or name in values:
                raise ValueError(
                    f"{key} is set twice; keep one" if name in values else _unknown(key)
                )
            try:
                values[name] = parse_option(name, value)
            except ValueError as error:
                raise ValueError(f"{key} = {value!r}: {error}") from error
        except ValueError as error:
            raise SettingsError(f"{path}: line {line}: {error}") from error
    for name in {"array", "noise_file"} & values.keys():
        beside = os.path.join(os.path.dirname(path), values[name])
        values[name] = beside if os.path.exists(beside) else values[name]
    return values
