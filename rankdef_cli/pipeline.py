"""The one pipeline.

    read → channels → STFT → predictor → PSD estimates → Wiener filter → inverse STFT → write
                        └→ learn a Model from a bounded window ┘

`paper` and `default` differ only in where the Model's parts come from.
"""

from collections import deque
from collections.abc import Callable, Sequence

import numpy as np

from rankdef_cli.dsp.types import Array
from rankdef_cli.errors import RecordingError, Warn
from rankdef_cli.filtering import Filtered, WienerFilter
from rankdef_cli.findings import Findings
from rankdef_cli.io.audio_in import Source
from rankdef_cli.learn.direction import Locator
from rankdef_cli.parallel import start_workers
from rankdef_cli.plan import Plan
from rankdef_cli.settings import Settings
from rankdef_cli.stream.geometric import geometric_segments
from rankdef_cli.stream.learned import learned_segments
from rankdef_cli.stream.segments import Segment
from rankdef_cli.stream.windows import open_windows

Observer = Callable[[Segment, Filtered], None]


def run(
    source: Source,
    plan: Plan,
    settings: Settings,
    write: Callable[[Array], None] | None,
    warn: Warn,
    observers: Sequence[Observer] = (),
) -> Findings:
    """Enhance `source`, passing the samples to `write` as they are finished.

    With no `write` and no observers, it only learns.
    """
    stft, findings = plan.stft, Findings(lead_in=settings.lead_in)
    locator = (
        None if plan.positions is None else Locator(plan.positions, stft.frequencies, settings)
    )
    with start_workers(settings.threads) as workers:
        reader = open_windows(source, plan, settings, workers, findings, warn)
        if locator and settings.model == "geometry":
            live = source.length is None
            segments = geometric_segments(reader, locator, settings, findings, warn, live=live)
        else:
            segments = learned_segments(reader, locator, settings, findings, warn)
        if not write and not observers:
            deque(segments, maxlen=0)
        wiener, tail = None, np.zeros(stft.history)
        for segment in segments:
            spectra, predictor, scale = segment.spectra, segment.predictor, segment.channels.scale
            if wiener is None or wiener.model is not segment.model:
                wiener = WienerFilter(segment.model, stft, settings, workers, psds=bool(observers))
                if segment.warm_up.size:
                    wiener(spectra[:, : segment.start], segment.warm_up, predictor)
            filtered = wiener(spectra, segment.shares, predictor)
            for observer in observers:
                observer(segment, filtered)
            samples, tail = stft.synthesise(filtered.output, tail / scale)
            samples, tail = (np.multiply(x, scale, dtype=float) for x in (samples, tail))
            if not np.isfinite(samples).all():
                raise RecordingError(
                    "its level leaps too far to compute with near "
                    f"{segment.first / stft.frame_rate:.1f} s; cut that part out"
                )
            position = segment.first * stft.hop - stft.history
            if write:
                write(samples[max(-position, 0) : max(reader.buffer.length - position, 0)])
            del segment, spectra  # they hold a window, which must go before the next is read
    findings.samples = reader.buffer.length
    if not findings.used:
        warn("the recording is digital silence, and so is the output")
    return findings
