"""Options made from Settings, and help that lists them in groups."""

from collections.abc import Callable, Collection
from typing import Any

import click

from rankdef_cli.settings import ESTIMATORS, OPTIONS, POSTFILTERS, RAW_FORMATS, SUBTYPES

_GROUPS = (
    *("Batch", "Noise", "Array", "Method", "Headerless PCM"),
    *("Finishing", "Output", "Running", "Options"),
)
_CHOICES = {
    "estimator": ESTIMATORS,
    "postfilter": POSTFILTERS,
    "subtype": SUBTYPES,
    "raw_format": tuple(RAW_FORMATS),
}
Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]
PATH = click.Path(readable=False)  # completes file names, and leaves the checks to rankdef


class _GroupedOption(click.Option):
    def __init__(self, *args: Any, group: str, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.group = group


class GroupedCommand(click.Command):
    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for group in _GROUPS:
            members = [
                p
                for p in self.get_params(ctx)
                if isinstance(p, click.Option) and getattr(p, "group", "Options") == group
            ]
            if records := [record for member in members if (record := member.get_help_record(ctx))]:
                with formatter.section(group):
                    formatter.write_dl(records)


def option(group: str, *names: str, **details: Any) -> Decorator:
    return click.option(*names, cls=_GroupedOption, group=group, **details)


def examples(*lines: str) -> str:
    return "\b\nExamples:\n" + "\n".join(f"  {line}" for line in lines)


def _completer(choices: Collection[str]) -> Callable[[Any, Any, str], list[str]]:
    return lambda ctx, param, start: [choice for choice in choices if choice.startswith(start)]


def _none_if_absent(ctx: click.Context, param: click.Parameter, value: Any) -> Any:
    return None if value is False or value == () else value


def settings_options(without: Collection[str] = ()) -> Decorator:
    """--config and a flag for each setting. A flag that is not given arrives as None."""
    options = [
        option(
            "Method", "--config", default="default", metavar="NAME|FILE", type=PATH,
            help="default, podcast, asr, fast, live, paper, or a TOML file. Flags win over it.",
        )
    ]  # fmt: skip
    for name, field in OPTIONS.items():
        group, metavar, text = (field.metadata[key] for key in ("group", "metavar", "help"))
        if group and name not in without:
            details: dict[str, Any] = {"metavar": metavar} if metavar else {"is_flag": True}
            if name == "noise":
                details["multiple"] = True
            if name in _CHOICES:
                details["shell_complete"] = _completer(_CHOICES[name])
            if "FILE" in metavar:
                details["type"] = PATH
            if field.default:
                text += f" Default: {field.default}."
            flag = "--" + name.replace("_", "-")
            options.append(
                option(
                    group,
                    flag,
                    help=text,
                    callback=_none_if_absent,
                    **details,
                )
            )

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        for each in reversed(options):
            function = each(function)
        return function

    return decorate


quiet_option = option(
    "Running", "-q", "--quiet", is_flag=True, help="Print only warnings and errors."
)
verbose_option = option(
    "Running", "-v", "--verbose", is_flag=True, help="Say more about what was found."
)
plot_option = option(
    "Output",
    "--plot",
    metavar="FILE.png",
    type=PATH,
    help="Draw spectrograms, PSDs and noise eigenvalues.",
)
