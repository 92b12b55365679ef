"""The `rankdef` command, and the one place where failures become exit codes."""

import gc
import os
import signal
import sys
import warnings
from contextlib import suppress
from typing import NoReturn

import click

from rankdef_cli import __version__
from rankdef_cli.cli import batch, windows
from rankdef_cli.cli.commands import crb_command, enhance_command, inspect_command, score_command
from rankdef_cli.cli.console import prepare_streams, say
from rankdef_cli.errors import SettingsError, explain

FAILED, WRONG_USAGE = 1, 2


@click.group(
    commands=[enhance_command, batch.command, inspect_command, score_command, crb_command],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="Start with: rankdef enhance in.wav out.wav",
)
@click.version_option(__version__, prog_name="rankdef")
def rankdef() -> None:
    """Remove noise and reverberation from speech recorded with several microphones."""
    # rankdef has threads of its own, and BLAS reads these when numpy is first imported.
    for variable in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        os.environ[variable] = "1"
    _keep_freed_memory()
    # The engine refuses a result that is not finite, so numpy's remarks on the way add nothing.
    warnings.simplefilter("ignore", RuntimeWarning)


def _keep_freed_memory() -> None:
    """glibc hands each freed array back to the kernel, and faulting the next in costs a tenth of
    a run.
    """
    import ctypes

    trim_threshold, mmap_threshold, arena_max = -1, -3, -8
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(mmap_threshold, 8 << 20)
        mallopt(trim_threshold, 32 << 20)
        mallopt(arena_max, 1)  # or each thread keeps as much for itself


class _Signalled(BaseException):
    """Unwinds the stack, so that unfinished outputs are removed."""


def _unwind(number: int, _: object) -> NoReturn:
    raise _Signalled(number)


def main() -> NoReturn:
    prepare_streams()
    for name in ("SIGINT", "SIGTERM", "SIGHUP"):
        if hasattr(signal, name) and (
            name != "SIGHUP" or signal.getsignal(signal.SIGHUP) != signal.SIG_IGN
        ):
            signal.signal(getattr(signal, name), _unwind)
    try:
        status = rankdef.main(
            windows.arguments(sys.argv[1:]), prog_name="rankdef", standalone_mode=False
        )
    except _Signalled as signalled:
        # Dying of the signal tells a shell loop, or make, to stop too.
        signal.signal(signalled.args[0], signal.SIG_DFL)
        signal.raise_signal(signalled.args[0])
        status = FAILED
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        status = WRONG_USAGE
    except click.UsageError as error:
        say(
            f"{error.format_message()} See "
            f"'{error.ctx.command_path if error.ctx else 'rankdef'} --help'."
        )
        status = WRONG_USAGE
    except Exception as error:
        say(explain(error))
        status = WRONG_USAGE if isinstance(error, SettingsError) else FAILED
        with suppress(OSError):  # or Python would report unflushed output as it exits
            os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    if "soxr" not in sys.modules:  # which complains of any resampler that is never collected
        gc.freeze()  # or Python would search all of numpy for cycles as it exits
    sys.exit(status)
