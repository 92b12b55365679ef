"""The advice of `inspect`."""

import numpy as np
import pytest
import soundfile as sf
from scenes import RATE

from rankdef_cli.findings import Findings, Finished
from rankdef_cli.io.text.config import load_settings
from rankdef_cli.report import inspection


def inspected(**options):
    return inspection.inspect("in.wav", load_settings("fast", **options), None)


def test_only_a_channel_in_use_is_said_to_clip(recording):
    recording[:, 0] = np.clip(1.5 * recording[:, 0] / np.abs(recording[:, 0]).max(), -1, 1)
    sf.write("in.wav", recording, RATE)
    assert "clips on channel 1," in " ".join(inspected()["advice"])
    assert "clips" not in " ".join(inspected(channels="2-4")["advice"])


def test_options_that_were_given_are_not_advised_away(recording, monkeypatch):
    for name in ("_advice", "_finishing"):
        monkeypatch.setattr(inspection, name, lambda *_: [])
    assert inspected(channels="2-4")["advice"][0].endswith("with the same options.")
    plain = inspection.inspect("in.wav", load_settings(), None)
    assert plain["advice"][0].endswith("with no options.")


@pytest.mark.parametrize(("peak", "count"), [(0.0, 1), (-0.01, 1), (-1.0, 0), (None, 0)])
def test_a_peak_at_full_scale_may_clip(peak, count):
    findings = Findings(finished=Finished(RATE, RATE, -20.0, peak, 0.0, 0.0))
    advice = " ".join(inspection._finishing(findings, load_settings(max_reduction=12)))
    assert advice.count("peaks at 0.0 dBTP, and may clip") == advice.count("may clip") == count
