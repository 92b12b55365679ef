"""Remove noise and reverberation from speech recorded with several microphones.

The names here are the whole public interface; the modules are not part of it.
"""

from typing import TYPE_CHECKING, Any

from rankdef_cli.errors import RankdefError, RankdefWarning

if TYPE_CHECKING:
    from rankdef_cli.api import Enhancer, analyse, enhance, enhance_file
    from rankdef_cli.estimation import estimate_psds

__version__ = "0.3.0"
__all__ = [
    "Enhancer",
    "RankdefError",
    "RankdefWarning",
    "analyse",
    "enhance",
    "enhance_file",
    "estimate_psds",
]


def __getattr__(name: str) -> Any:
    """Load numpy only when needed, so that `rankdef --help` starts quickly."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from rankdef_cli import api, estimation

    return getattr(estimation if name == "estimate_psds" else api, name)
