"""Small seeded recordings with a known answer: Piper's voices in a synthetic room."""

import functools
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import soundfile as sf
from scipy.ndimage import gaussian_filter1d, uniform_filter1d
from scipy.signal import butter, fftconvolve, hilbert, lfilter, resample_poly, sosfilt, stft

from rankdef_cli.dsp.acoustics import diffuse_coherence

RATE = 16000
VOICES = sorted(Path(__file__).with_name("voices").glob("*.flac"), reverse=True)


def line(mics, spacing=0.08):
    return np.outer((np.arange(mics) - (mics - 1) / 2) * spacing, [1, 0, 0])


def gaussian(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


@functools.cache
def _spoken(number):
    """The third and fourth are the first two, played slower and so deeper.

    Bass is cut and syllables are evened out, so that a scene's level holds for all of its speech.
    """
    speech = sf.read(VOICES[number % 2])[0]
    speech = sosfilt(butter(1, (1500, 3200), "bandpass", fs=RATE, output="sos"), speech)
    speech /= (gaussian_filter1d(speech**2, RATE // 25) + 0.03 * speech.var()) ** 0.4
    return resample_poly(speech, 4 + number // 2, 4)


def voice(seconds, seed=0, rate=RATE):
    """Speech throughout. Each seed has a voice and a start, and repeats at a new speed."""
    speech, parts = _spoken(seed % 4), []
    start = seed // 2 * 41000 % len(speech)
    start += np.argmax(uniform_filter1d(speech[start:] ** 2, 320) > speech.var())
    while sum(map(len, parts)) < seconds * RATE:
        parts.append(resample_poly(speech, 25 + len(parts), 25) if parts else speech[start:])
    sound = resample_poly(np.concatenate(parts), rate, RATE)[: round(seconds * rate)]
    if rate > 2 * RATE:  # its top octave is repeated higher up
        hissing = hilbert(sosfilt(butter(4, 4000, "high", fs=rate, output="sos"), sound))
        for hertz in (4000, 8000, 12000):
            sound += (hissing * np.exp(2j * np.pi * hertz * np.arange(len(sound)) / rate)).real / 2
    edges = np.minimum(np.arange(len(sound)), np.arange(len(sound))[::-1])
    return 0.44 * sound / sound.std() * np.minimum(edges / (0.01 * rate), 1)


def buzz(seconds, seed=0, rate=RATE):
    """Syllables of a gliding buzz and breath through a resonance, with gaps between them."""
    rng, parts = np.random.default_rng(seed), []
    while sum(map(len, parts)) < seconds * rate:
        length = int(rng.uniform(0.12, 0.3) * rate)
        cycles = np.cumsum(np.linspace(*rng.uniform(100, 220, 2), length)) / rate
        source = np.diff(np.floor(cycles), prepend=0) + 0.05 * rng.standard_normal(length)
        pole = 0.8 * np.exp(2j * np.pi * rng.uniform(300, 2500) / rate)
        syllable = lfilter([1, -1], np.poly([pole, pole.conj(), 0.92]).real, source)
        syllable *= np.hanning(length) ** 0.5 * rng.uniform(0.5, 1) / syllable.std()
        parts += [syllable, np.zeros(int(rng.choice([0.04, 0.08, 0.25]) * rate))]
    return np.concatenate(parts)[: round(seconds * rate)]


def tune(seconds):
    """Chords of held notes, with rests."""
    rng, times = np.random.default_rng(3), np.arange(RATE // 2) / RATE
    bars = [
        np.sin(2 * np.pi * np.outer(times, rng.uniform(200, 3500, 12))).sum(1) * np.exp(-3 * times)
        + 0.3 * rng.standard_normal(len(times)) * np.exp(-20 * times)
        for _ in range(2 * seconds)
    ]
    return np.concatenate(bars) / 2


def typing(seconds):
    """Clicks that ring a little, about six a second."""
    rng, times = np.random.default_rng(4), np.arange(RATE // 10) / RATE
    click = rng.standard_normal(len(times)) * np.exp(-150 * times)
    click += np.sin(2 * np.pi * 900 * times) * np.exp(-80 * times)
    strokes = rng.uniform(0.5, 1, seconds * RATE) * (rng.random(seconds * RATE) < 6 / RATE)
    return fftconvolve(strokes, click)[: len(strokes)]


def response(positions, azimuth, *, t60=0.3, echo=0.7, rate=RATE):
    """A plane wave's impulse response, then a diffuse decaying tail of amplitude `echo` beside
    it.
    """
    towards = [np.cos(np.radians(azimuth)), np.sin(np.radians(azimuth)), 0]
    delays = (positions[0] - positions) @ towards / 343 * rate
    lags = np.arange(int(t60 * rate))[:, None] - rate // 100
    direct = np.sinc(lags - delays) * np.exp(-(((lags - delays) / 30) ** 2))
    tail = np.random.default_rng(int(azimuth)).standard_normal(direct.shape)
    coherence = diffuse_coherence(positions, np.fft.rfftfreq(len(tail), 1 / rate))
    mixing = np.linalg.cholesky(coherence + 1e-6 * np.eye(len(positions)))
    tail = np.fft.irfft((mixing @ np.fft.rfft(tail, axis=0)[..., None])[..., 0], len(tail), axis=0)
    tail *= (lags > 0.01 * rate) * 10 ** (-3 * lags / (t60 * rate))
    return direct + echo * tail / np.linalg.norm(tail, axis=0)


def play(signal, positions, azimuth, rate=RATE, **room):
    """As heard, with the direct sound at microphone 1 in step with `signal`."""
    heard = fftconvolve(signal[:, None], response(positions, azimuth, rate=rate, **room), axes=0)
    return heard[rate // 100 :][: len(signal)]


def hiss(length, positions, azimuth, seed=1, rate=RATE, **room):
    source = np.random.default_rng(seed).standard_normal(length + rate)
    return play(source, positions, azimuth, rate, **room)[rate // 2 :][:length]


def finish(mixture, seed=2):
    """With sensor noise, at a level that 16 bits hold well."""
    return 0.03 * (mixture + 3e-3 * np.random.default_rng(seed).standard_normal(mixture.shape))


MICS = line(4)


def during(start, stop):
    return slice(round(start * RATE), round(stop * RATE))


def speaking(seconds, start, stop, seed=0, source=voice):
    clean = np.zeros(seconds * RATE)
    clean[during(start, stop)] = source(stop - start, seed)
    return clean


def room(*talkers, noise=0.3):
    """A recording of (signal, azimuth) pairs over a noise."""
    heard = sum(play(signal, MICS, azimuth) for signal, azimuth in talkers)
    return finish(heard + noise * hiss(len(heard), MICS, 140, echo=0.3))


def microphone_each():
    """Two talkers, each 16 dB louder at their own microphone."""
    talkers = speaking(8, 0.5, 4), 0.5 * speaking(8, 4.3, 8, 1)
    apart = line(2, 1.5)
    heard = [play(talker, apart, 90 + n, echo=0.15) for n, talker in enumerate(talkers)]
    noise = 0.01 * np.random.default_rng(0).standard_normal(heard[0].shape)
    return talkers, finish(heard[0] * [1, 0.16] + heard[1] * [0.16, 1] + noise)


@dataclass(frozen=True)
class Scene:
    samples: np.ndarray
    clean: np.ndarray
    positions: np.ndarray


@functools.cache
def scene(
    mics=4, seconds=3.0, lead_in=0.6, azimuth=60, noise=0.3, rate=RATE, echo=0.7, source=voice
):
    positions = line(mics, min(0.08, 0.6 / mics))
    clean = np.r_[np.zeros(round(lead_in * rate)), source(seconds - lead_in, rate=rate)]
    mixture = play(clean, positions, azimuth, rate, echo=echo)
    samples = finish(mixture + noise * hiss(len(clean), positions, 140, rate=rate, echo=0.3))
    samples.flags.writeable = False
    return Scene(samples, 0.03 * clean, positions)


def decibels(signal):
    return 10 * np.log10(np.mean(np.square(signal, dtype=float)) + 1e-300)


def level(clean, output, part=slice(None)):
    """The dB at which `output` holds a talker's direct sound, in the cells where that is loud."""
    own, out = (np.abs(stft(x[part], nperseg=512)[2]) for x in (0.03 * clean, output))
    loudest = own > np.quantile(own[own > 0.01 * own.max()], 0.8)
    return 20 * np.log10(np.median(out[loudest] / own[loudest]))


def sdr(clean, signal):
    """Signal to distortion in dB, after the best gain. A delay counts as distortion."""
    target = clean * (signal @ clean) / (clean @ clean)
    return decibels(target) - decibels(signal - target)


def spectral_sdr(clean, signal):
    """The same for magnitudes, which forgives a change of phase."""
    return sdr(*(np.abs(stft(x, nperseg=512)[2]).ravel() for x in (clean, signal)))
