"""Remove noise and reverberation from speech recorded with several microphones.

The names here are the whole public interface; the modules are not part of it.
"""

from typing import TYPE_CHECKING, Any

from rankdef_cli.errors import RankdefError, RankdefWarning

if TYPE_CHECKING:
    from rankdef_cli.api import enhance, enhance_file

__version__ = "0.2.0"
__all__ = ["RankdefError", "RankdefWarning", "enhance", "enhance_file"]


def __getattr__(name: str) -> Any:
    """Load numpy only when needed, so that `rankdef --help` starts quickly."""
    if name not in ("enhance", "enhance_file"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from rankdef_cli import api

    return getattr(api, name)
