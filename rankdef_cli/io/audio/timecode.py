"""SMPTE time codes, as counts of frames. A semicolon marks one that drops frame numbers."""

import re
from dataclasses import dataclass
from fractions import Fraction


@dataclass(frozen=True)
class TimeCode:
    frame: int  # since midnight
    rate: Fraction  # frames a second
    drops: bool

    @classmethod
    def parse(cls, text: str, rate: Fraction) -> "TimeCode | None":
        found = re.fullmatch(r"(\d{1,2}):(\d\d):(\d\d)([:;.])(\d{1,3})", text.strip())
        if not found or round(rate) < 1:
            return None
        code, minutes = cls(0, rate, found[4] != ":"), 60 * int(found[1]) + int(found[2])
        numbered = (60 * minutes + int(found[3])) * round(rate) + int(found[5])
        return cls(numbered - code._dropped * (minutes - minutes // 10), rate, code.drops)

    @property
    def _dropped(self) -> int:
        """The numbers that are skipped at the start of each minute but every tenth."""
        return round(self.rate) // 15 if self.drops else 0

    def later(self, seconds: float) -> "TimeCode":
        day = 24 * 6 * (600 * round(self.rate) - 9 * self._dropped)
        return TimeCode((self.frame + round(seconds * self.rate)) % day, self.rate, self.drops)

    @property
    def seconds(self) -> float:
        return float(self.frame / self.rate)

    def __str__(self) -> str:
        whole, dropped = round(self.rate), self._dropped
        tens, rest = divmod(self.frame, 600 * whole - 9 * dropped)
        skips = 9 * tens + max(rest - dropped, 0) // (60 * whole - dropped)
        seconds, frame = divmod(self.frame + dropped * skips, whole)
        mark = ";" if self.drops else ":"
        return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}{mark}{frame:02}"
