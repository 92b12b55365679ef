"""Stands in for the Engine where a test is about files. As a module, it is the command with it."""

import numpy as np

from rankdef_cli.cli.main import main
from rankdef_cli.engine import engine
from rankdef_cli.engine.plan import check_length
from rankdef_cli.findings import Findings, Talker, Turn
from rankdef_cli.finish.finisher import Delivery, Finisher

REAL = engine.Engine


class PassThrough:
    """Finishes the reference channel as it came. Any sound is one talker's one turn."""

    block_size = 800

    def __new__(cls, plan, warn, observers=(), delivery=None):
        # A dump or a plot shows the filter's insides, which only the real one has.
        return REAL(plan, warn, observers, delivery) if observers else super().__new__(cls)

    def __init__(self, plan, warn, observers=(), delivery=None):
        reference = plan.settings.reference or plan.channels[0]
        self.plan, self.heard = plan, False
        self.findings = Findings(set(plan.channels), reference=reference)
        self.finisher = Finisher(plan.stft, plan.settings, warn, delivery or Delivery())

    def process(self, samples):
        sound = samples[:, self.findings.reference - 1].astype(float)
        for stems in filter(None, (self.finisher.tracks, self.finisher.parts)):
            stems.add(0, self.findings.samples, sound)
        self.findings.samples += len(sound)
        self.heard |= np.any(sound)
        yield self.finisher.process(sound)

    def flush(self):
        findings = self.findings
        check_length(findings.samples, self.plan)
        if self.heard:
            seconds = findings.samples / self.plan.stft.rate
            findings.talkers = [Talker("talker1", seconds, None, None, None)]
            findings.turns, findings.members = [Turn(0, seconds, "talker1")], {"talker1": [0]}
        yield from self.finisher.flush(findings)

    def close(self):
        self.finisher.close()


if __name__ == "__main__":
    engine.Engine = PassThrough
    main()
