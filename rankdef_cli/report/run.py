"""One recording's way through the Engine, with all that watches it. Every whole run starts here."""

from collections.abc import Callable, Iterator

from rankdef_cli.dsp import Array
from rankdef_cli.engine.engine import run
from rankdef_cli.engine.plan import make_plan
from rankdef_cli.errors import Warn
from rankdef_cli.findings import Findings
from rankdef_cli.finish.finisher import Delivery
from rankdef_cli.io.audio.order import warn_of_order
from rankdef_cli.io.audio.source import Source
from rankdef_cli.io.spool import Scratch
from rankdef_cli.report.dump import PsdDump, check_one_group
from rankdef_cli.report.levels import Levels
from rankdef_cli.report.plot import Overview
from rankdef_cli.report.psds import observing
from rankdef_cli.settings import Settings
from rankdef_cli.take.joining import timed_by_output
from rankdef_cli.take.picture import warn_of_left_out


class Run:
    """Making one refuses settings that do not fit the recording, and reads none of it."""

    def __init__(
        self,
        source: Source,
        settings: Settings,
        warn: Warn,
        *,
        dump: Scratch | None = None,
        plot: bool = False,
        to_video: bool = False,
    ) -> None:
        """A `dump` of the PSDs waits in the files that it opens."""
        settings = timed_by_output(settings, source)
        self.plan, self._warn = make_plan(source, settings, psds=bool(dump or plot)), warn
        warn_of_order(source, settings, warn)
        warn_of_left_out(source, warn, to_video=to_video)
        self.levels = Levels(source)
        self.dump = PsdDump(self.plan, dump) if dump else None
        self.overview = Overview(self.plan.stft) if plot else None

    def enhance(
        self,
        write: Callable[[Array], None],
        delivery: Delivery | None = None,
        write_track: Callable[[str, Iterator[Array]], None] | None = None,
    ) -> Findings:
        plan, warn, sides = self.plan, self._warn, (self.dump, self.overview)
        with observing(plan, [side for side in sides if side]) as observers:
            findings = run(self.levels.source, plan, write, warn, observers, delivery, write_track)
        findings.removed_db = self.levels.removed_db(findings)
        if self.dump:
            check_one_group(findings, warn)
        return findings
