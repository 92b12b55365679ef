"""Which stage of `default` takes what share of one thread's time, by a profile."""

import cProfile
import pstats

from rankdef_cli import enhance_file
from rankdef_cli.channels.front_end import FrontEnd
from rankdef_cli.dsp.stft import Stft
from rankdef_cli.engine.engine import Engine
from rankdef_cli.engine.windows import analysed
from rankdef_cli.filters.postfilter import WienerGain
from rankdef_cli.model.fit import fit_model
from rankdef_cli.model.search import Search
from rankdef_cli.network.layers import Network

# None of these calls another.
STAGES = {
    "aligning and screening the channels": [FrontEnd.prepare],
    "the STFT and its inverse": [analysed, Stft.synthesise],
    "the network's runs for presence and as the postfilter": [Network.__call__],
    "finding the places": [Search.__init__, Search.follow, Search.staleness, Search.afresh],
    "fitting Models": [fit_model],
    "predictors, beams, PSDs and the Wiener gain": [Engine._beamform, WienerGain.__call__],
}


def shares(recording, folder):
    profile = cProfile.Profile()
    profile.runcall(enhance_file, recording, folder / "out.wav", lead_in=1, threads=1)
    stats = pstats.Stats(profile)

    def share(function):
        code = function.__code__
        row = stats.stats.get((code.co_filename, code.co_firstlineno, code.co_name))
        return row[3] / stats.total_tt if row else 0

    found = {name: sum(map(share, functions)) for name, functions in STAGES.items()}
    return found | {"reading, writing and the rest": 1 - sum(found.values())}
