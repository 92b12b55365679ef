"""Which talker each place belongs to, from Model to Model. A talker is a set of like places."""

from dataclasses import dataclass, field

import numpy as np

from rankdef_cli.channels.levels import ChannelMap
from rankdef_cli.dsp import Array
from rankdef_cli.dsp.linalg import TINY, energy, loaded, matvec, power, whitener
from rankdef_cli.dsp.smoothing import moving_mean
from rankdef_cli.dsp.stft import Stft
from rankdef_cli.model.model import Model
from rankdef_cli.model.places import SYLLABLE
from rankdef_cli.settings import MOST_TALKERS

_BAND, _BINS = (500.0, 6000.0), 128  # Hz, and the bins in it that places are compared by
_LOW = 2000.0  # Hz, under which places a step apart are still alike
_LOADING = 1e-3  # of Γ, whose weakest directions differ from one Model to the next
# The likeness of two steering vectors, from 0 by chance to 1.
_LINKED = 0.22  # that joins two places of one Model
_KNOWN = 0.3  # that gives a place to a talker from before
_SAME = 0.7  # at which it is remembered in place of the old one
_FAINT = 0.25  # of the highest activity; a place below it is too unsure to be a new talker
# Two who talk at once take cells from each other, where one talker's places rise and fall together.
_PHRASE = 0.66  # seconds about which an activity swings
_OPPOSED = -0.6  # the correlation of those swings...
_AT_ONCE = 1.5  # ...over this many seconds of shared activity
_MOST_PLACES = 10


@dataclass(frozen=True, eq=False)
class _Place:
    talker: int
    rows: tuple[int, ...]
    steering: Array  # for the channels as recorded, (bins, rows)


@dataclass
class Speakers:
    """Talkers are numbered from 0 as they are met."""

    stft: Stft
    nearest: list[int] = field(default_factory=list)  # of each: the one before that it is most like
    # Of each pair, the lower number first: how alike their nearest places are in the low band.
    nearness: dict[tuple[int, int], float] = field(default_factory=dict)
    wanted: int = 0  # talkers that the user says there are
    _places: list[_Place] = field(default_factory=list)

    def assign(self, model: Model, channels: ChannelMap, activity: Array) -> tuple[int, ...]:
        """The talker of each of the Model's places, whose `activity` is (K, frames)."""
        frequencies = self.stft.frequencies
        top = min(_BAND[1], 0.45 * self.stft.rate)
        bins = np.flatnonzero((frequencies >= _BAND[0]) & (frequencies <= top))
        bins = bins[:: -(-len(bins) // _BINS)]
        gains = np.array(channels.gains) / max(channels.gains)
        steering, coherence = model.steering[:, bins], model.coherence[bins]
        new = [_Place(-1, channels.rows, one / gains) for one in steering]
        known = self._places
        likeness = _likeness(steering, coherence, gains, channels.rows, [*known, *new])
        likeness[:, len(known) :] *= ~_talk_at_once(activity, self.stft)
        peaks = moving_mean(activity, self.stft.frames_in(SYLLABLE)).max(1)

        # Every place, old then new, has a talker or -1. The most active are settled first, or a
        # place that holds the overlap of two talkers would link them.
        talkers = np.array([place.talker for place in (*known, *new)])
        own, sure = talkers[len(known) :], np.ones(len(new), bool)
        if known:
            before = likeness[:, : len(known)]
            own[:] = np.where(before.max(1) > _KNOWN, talkers[before.argmax(1)], -1)
        for place in np.flatnonzero(own < 0):
            links = np.where(talkers >= 0, likeness[place], -1)
            other, likest = links[len(known) :].argmax(), max(int(talkers[links.argmax()]), 0)
            if links[len(known) + other] > _LINKED:
                own[place], sure[place] = own[other], sure[other]
            elif peaks[place] < _FAINT * peaks.max() or len(self.nearest) == MOST_TALKERS:
                own[place], sure[place] = likest, False
            else:
                own[place] = len(self.nearest)
                self.nearest.append(likest)

        clear = sure & (peaks >= _FAINT * peaks.max())
        for _ in range(self.wanted - len(self.nearest)):
            self._part(own, likeness[:, len(known) :], clear)

        low = slice(np.searchsorted(frequencies[bins], _LOW))
        others = [_Place(-1, x.rows, x.steering[low]) for x in (*known, *new)]
        near = _likeness(steering[:, low], coherence[low], gains, channels.rows, others)
        for place, other in np.argwhere(np.outer(sure, np.r_[np.ones(len(known), bool), sure])):
            one, two = sorted((int(own[place]), int(talkers[other])))
            self.nearness[one, two] = max(self.nearness.get((one, two), 0), near[place, other])

        outdated = np.asarray((likeness[sure, : len(known)] > _SAME).any(0))
        places = [place for place, old in zip(known, outdated, strict=True) if not old]
        places += [
            _Place(int(own[k]), channels.rows, new[k].steering) for k in np.flatnonzero(sure)[::-1]
        ]
        self._places = [
            place
            for talker in range(len(self.nearest))
            for place in [one for one in places if one.talker == talker][-_MOST_PLACES:]
        ]
        return tuple(own.tolist())

    def _part(self, own: Array, likeness: Array, clear: Array) -> None:
        """Make two of the talker whose `clear` places are least alike, if they differ at all."""
        pairs = np.triu((own[:, None] == own) & np.outer(clear, clear), 1)
        kept, other = np.unravel_index(np.where(pairs, likeness, 1).argmin(), pairs.shape)
        if pairs[kept, other] and likeness[kept, other] < _SAME:
            talker = int(own[kept])
            own[(own == talker) & (likeness[other] > likeness[kept])] = len(self.nearest)
            self.nearest.append(talker)


def microphone_snrs(model: Model, place: int, stft: Stft) -> Array:
    """The dB by which each microphone hears a place over its own noise, but for one constant."""
    band = slice(*np.searchsorted(stft.frequencies, (_BAND[0], min(_BAND[1], 0.45 * stft.rate))))
    noises = np.einsum("bii->bi", model.noise_covariance[band]).real + TINY
    return np.asarray(10 * np.log10(power(model.steering[place, band]) / noises + TINY).mean(0))


def _talk_at_once(activity: Array, stft: Stft) -> Array:
    """Which pairs of places are two talkers, however alike a small array makes them. (K, K)"""
    usual = moving_mean(activity, stft.frames_in(_PHRASE))
    swings, shared = activity - usual, np.minimum(usual[:, None], usual)
    products, squares = np.vecdot(shared, swings[:, None] * swings), np.vecdot(shared, swings**2)
    opposed = products < _OPPOSED * np.sqrt(squares * squares.T)
    return np.asarray(opposed & (shared.sum(2) > stft.frames_in(_AT_ONCE)))


def _likeness(
    steering: Array, coherence: Array, gains: Array, rows: tuple[int, ...], others: list[_Place]
) -> Array:
    """Of each steering vector to each other place, on the channels that they share. (K, others)"""
    likeness = np.zeros((len(steering), len(others)))
    for theirs in dict.fromkeys(other.rows for other in others):
        columns = [index for index, other in enumerate(others) if other.rows == theirs]
        _, here, there = np.intersect1d(rows, theirs, return_indices=True)
        if len(here) < 2:  # one microphone tells no places apart
            likeness[:, columns] = len(here) * _SAME
            continue
        white = whitener(loaded(coherence[:, here[:, None], here], _LOADING))
        vectors = np.array([others[index].steering[:, there] for index in columns]) * gains[here]
        ours = steering[..., here]
        # A small array makes all places alike until whitened, and a directional noise once it is.
        cosines = np.minimum(
            _cosines(ours, vectors), _cosines(matvec(white, ours), matvec(white, vectors))
        )
        likeness[:, columns] = (cosines - 1 / len(here)) / (1 - 1 / len(here))
    return likeness.clip(0)


def _cosines(left: Array, right: Array) -> Array:
    """Their squares' mean over the bins, for every pair of (K, bins, N) vectors."""
    lengths = energy(left)[:, None] * energy(right) + TINY**4
    return np.asarray((power(np.vecdot(left[:, None], right)) / lengths).mean(2))
