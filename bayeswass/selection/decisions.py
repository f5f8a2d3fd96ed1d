"""What became of each option that was chosen, in words."""

from typing import NamedTuple

import numpy as np

from .responses import Settings


class Decision(NamedTuple):
    option: str
    chosen: str
    runner_up: str
    margin: str  # The lead over the runner-up, or the deficit.

    def __str__(self) -> str:
        return f"{self.option}: {self.chosen}, over {self.runner_up} ({self.margin})"


def score_margin(ratio: float, score: str = "CRPS") -> str:
    """From the chosen value's score over the runner-up's."""
    if ratio < 1e-3:
        return f"{score} over 1000 times lower"
    if ratio < 0.1:
        return f"{score} {_two_digits(1 / ratio)} times lower"
    if ratio > 1:
        return f"the other's {_two_digits(100 * (1 - 1 / ratio))}% lower {score} may be chance"
    return f"{score} {_two_digits(100 * (1 - ratio))}% lower"


def log_margin(quantity: str, lead: float) -> str:
    return f"{quantity} {_two_digits(abs(lead))} {'higher' if lead >= 0 else 'lower'}"


def _two_digits(value: float) -> str:
    return np.format_float_positional(round(value, 3), 2, fractional=False, trim="-")


def in_words(candidate: Settings) -> str:
    if "log" in candidate:
        return ", ".join(map(str, candidate["log"])) or "none"
    if candidate.get("family", "normal") != "normal":
        return f"{candidate['family']} family"
    if "transform" in candidate:
        return candidate["transform"] or "none"
    if candidate.get("separable"):
        return f"separable {candidate['kernel']}" if "kernel" in candidate else "separable"
    if "kernel" in candidate or "separable" in candidate:
        return candidate.get("kernel", "joint")
    return str(next(iter(candidate.values())) or "none")
