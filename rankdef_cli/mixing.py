"""Each group of channels through a filter of its own, and the groups' outputs added."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain

import numpy as np

from rankdef_cli.channels.levels import ChannelMap
from rankdef_cli.dsp.linalg import power
from rankdef_cli.dsp.stft import Stft
from rankdef_cli.dsp.types import Array
from rankdef_cli.filters.beamformer import Filtered, WienerFilter
from rankdef_cli.filters.postfilter import Clues, NetworkPostfilter
from rankdef_cli.parallel import Workers
from rankdef_cli.settings import Settings
from rankdef_cli.stream.segments import Segment

Observer = Callable[[Segment, Filtered], None]
Result = tuple[Segment, Filtered]
_STRETCH = 8.0  # seconds that the network takes at a time; it cannot look ahead past their end


@dataclass
class Filters:
    stft: Stft
    settings: Settings
    workers: Workers
    psds: bool
    errors: bool
    listeners: Sequence[Observer]  # to each group's own output
    _filters: dict[int, WienerFilter] = field(default_factory=dict)
    _networks: dict[int, tuple[ChannelMap, NetworkPostfilter]] = field(default_factory=dict)

    def __call__(
        self, main: Iterator[Segment], others: Sequence[Iterator[Segment]]
    ) -> Iterator[Result]:
        """The main group's Segments and estimates, with the output of all the groups."""
        added: Array | None = None
        for group, segments in enumerate(others, 1):
            results = self._group(group, segments)
            output = np.hstack([x.output * np.float64(one.channels.scale) for one, x in results])
            added = output if added is None else added + output
        for segment, filtered in self._group(0, main):
            if added is not None:
                part, added = np.split(added, [filtered.output.shape[1]], axis=1)
                filtered = replace(filtered, output=filtered.output + part / segment.channels.scale)
            yield segment, filtered
            del segment  # it holds a window, which must go before the next is read

    def _group(self, group: int, segments: Iterator[Segment]) -> Iterator[Result]:
        results: Iterator[Result] = ((x, self._filter(group, x)) for x in segments)
        if self.settings.postfilter == "network":
            stretches = _stretches(results, self.stft.frames_in(_STRETCH))
            results = chain.from_iterable(self._masked(group, x) for x in stretches)
        for segment, filtered in results:
            for listener in self.listeners:
                listener(segment, filtered)
            yield segment, replace(filtered, output=segment.widened(filtered.output))

    def _masked(self, group: int, stretch: list[Result]) -> Iterator[Result]:
        """Takes the Results out of `stretch`, and gives them back with the network's gain."""
        channels, network = self._networks.get(group, (None, None))
        if network is None or channels != stretch[0][0].channels:  # the level is another
            channels = stretch[0][0].channels
            network = NetworkPostfilter(self.stft, len(channels.rows), self.settings.gain_floor)
            self._networks[group] = channels, network
        clues = Clues(*map(np.hstack, zip(*(_clues(*x) for x in stretch), strict=True)))
        beam = np.hstack([x.estimates.beam for _, x in stretch])
        gains = network(beam, np.hstack([x.gain for _, x in stretch]), clues)
        del beam, clues
        while stretch:
            segment, filtered = stretch.pop(0)
            gain, gains = np.hsplit(gains, [filtered.gain.shape[1]])
            if segment.voices:
                # A beam that misses its talker dulls them, so what was heard before it counts too.
                gain = np.maximum(gain, np.minimum(filtered.gain, segment.voices.cells))
            else:  # when in doubt, keep it
                gain = np.maximum(gain, np.sqrt(gain * filtered.gain))
            gain = segment.model.allowed(gain, filtered.gain)
            yield segment, replace(filtered, gain=gain, output=filtered.estimates.beam * gain)

    def _filter(self, group: int, segment: Segment) -> Filtered:
        spectra, predictor, wiener = segment.spectra, segment.predictor, self._filters.get(group)
        if wiener is None or wiener.model is not segment.model:
            psds = self.psds and not group
            wiener = self._filters[group] = WienerFilter(
                segment.model, self.stft, self.settings, self.workers, psds=psds, errors=self.errors
            )
            if segment.warm_up.size:
                wiener(spectra[:, : segment.start], segment.warm_up, predictor)
        return wiener(spectra, segment.shares, predictor)


def _clues(segment: Segment, filtered: Filtered) -> Clues:
    estimates, heard = filtered.estimates, segment.spectra[:, segment.start :]
    return Clues(
        power(heard[..., segment.channels.reference]),
        estimates.speech_psd,
        estimates.residual_psd,
        np.broadcast_to(filtered.noise_psd, filtered.gain.shape),
    )


def _stretches(results: Iterator[Result], frames: int) -> Iterator[list[Result]]:
    """Runs of at least so many frames, but for the last."""
    stretch: list[Result] = []
    for result in results:
        stretch.append(result)
        if sum(x.gain.shape[1] for _, x in stretch) >= frames:
            yield stretch
            stretch = []
    if stretch:
        yield stretch
