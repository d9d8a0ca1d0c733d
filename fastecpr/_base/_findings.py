"""One entry of a diagnosis."""

from __future__ import annotations

from typing import Literal, NamedTuple


class Finding(NamedTuple):
    """Something that a solve found, mended or doubts.

    Attributes:
        code: a name that stays the same in later releases; docs/verdict.md lists them.
        kind: "found" and "mended" need no action. A "doubt" deserves a look, and a "failure" is
            why the result has `failed`.
        evidence: what the data showed.
        remedy: what to do about it, if anything.
    """

    code: str
    kind: Literal["found", "mended", "doubt", "failure"]
    evidence: str
    remedy: str = ""

    def __str__(self) -> str:
        return f"{self.evidence}; {self.remedy}" if self.remedy else self.evidence


# The codes that raise no warning in Python, since a result's flags show them.
SHOWN_BY_FLAGS = "above-noise", "stalled", "timed-out", "blank"
