"""The one pipeline.

    read blocks → STFT → predictor → PSD estimates → Wiener filter → inverse STFT → write
                    └→ learn a Model from the noise frames and a bounded window ┘

`paper` and `default` differ only in where the Model's parts come from.
"""

from collections import deque
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from rankdef_cli.dsp.types import Array
from rankdef_cli.errors import RecordingError, Warn
from rankdef_cli.filtering import Filtered, WienerFilter
from rankdef_cli.findings import Findings
from rankdef_cli.io.audio_in import Source
from rankdef_cli.learn.aim import Aim
from rankdef_cli.parallel import Workers, start_workers
from rankdef_cli.plan import Plan, check_length, read_noise_file
from rankdef_cli.settings import Settings
from rankdef_cli.stream.geometric import geometric_stretches
from rankdef_cli.stream.layouts import LayoutChooser
from rankdef_cli.stream.learned import learned_stretches
from rankdef_cli.stream.notes import KEPT_NOISE
from rankdef_cli.stream.tape import BLOCK_FRAMES, NoiseTake, Tape, picked_blocks, read_ahead
from rankdef_cli.stream.windows import WindowCutter

_PAPER_NOISE = 16.0  # seconds of --noise and --noise-file that its one Model is learned from
Observer = Callable[[Filtered], None]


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
    with start_workers(settings.threads) as workers:
        cutter = _open_tape(source, plan, settings, findings, workers, warn)
        aim = None if plan.positions is None else Aim(plan.positions, settings, workers, warn)
        stretches = (
            geometric_stretches(cutter, aim)
            if aim and cutter.exact
            else learned_stretches(cutter, aim)
        )
        wiener, tail = None, np.zeros(stft.history)
        if not write and not observers:
            deque(stretches, maxlen=0)
        for stretch in stretches:
            if wiener is None or wiener.model is not stretch.model:
                wiener = WienerFilter(stretch.model, settings, workers, with_noise=bool(observers))
            filtered = wiener(stretch)
            for observer in observers:
                observer(filtered)
            samples, tail = stft.synthesise(filtered.output, tail / filtered.scale)
            samples, tail = (np.multiply(x, filtered.scale, dtype=float) for x in (samples, tail))
            if not np.isfinite(samples).all():
                raise RecordingError(
                    "its level leaps too far to compute with near "
                    f"{stretch.first / stft.frame_rate:.1f} s; cut that part out"
                )
            position = stretch.first * stft.hop - stft.history
            if write:
                write(samples[max(-position, 0) : max(cutter.tape.length - position, 0)])
            del stretch, filtered  # they hold a window, which must go before the next is cut
    findings.samples = cutter.tape.length
    if not findings.used:
        warn("the recording is digital silence, and so is the output")
    return findings


def _open_tape(
    source: Source, plan: Plan, settings: Settings, findings: Findings, workers: Workers, warn: Warn
) -> WindowCutter:
    """The tape, with the noise that was given from beyond its first window."""
    stft, rows = plan.stft, [channel - 1 for channel in plan.channels]

    def blocks() -> Iterator[Array]:
        length = 0
        for block in picked_blocks(source, rows, BLOCK_FRAMES * stft.hop):
            length += block.shape[1]
            yield block
        check_length(length, stft, settings)

    learned = settings.model == "learned"
    # A causal run must not read ahead for its lead-in, which is in its first window anyway.
    spans = settings.noise_spans if learned or settings.doa is None else settings.noise
    total = KEPT_NOISE if learned else _PAPER_NOISE
    each = total / max(len(spans) + bool(settings.noise_file), 1)
    takes, stream = read_ahead(
        blocks(), [(round(max(a, b - each) * stft.rate), round(b * stft.rate)) for a, b in spans]
    )
    if settings.noise_file:
        takes.append(NoiseTake(read_noise_file(settings.noise_file, source, plan, each, warn)))
    layouts = LayoutChooser(plan.channels, stft, settings, findings, warn)
    tape, live = Tape(stream, len(rows), stft), source.length is None
    return WindowCutter(tape, takes, settings, findings, workers, warn, live, layouts)
