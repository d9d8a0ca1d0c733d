"""Which frames belong to one image, by their files' names and not by what has arrived."""

from __future__ import annotations

import itertools
import re
import statistics
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path

# A file, and a frame's place in it.
Member = tuple[Path, int]
Key = tuple[str | int, ...]
# If no two of more files than this have consecutive numbers, their names do not count them.
_TELLING_FILES = 4


def natural_order(name: Path | str) -> Key:
    """Return a key by which frame_2 comes before frame_10: a name's texts and numbers, in turn."""
    return tuple(int(x) if odd % 2 else x for odd, x in enumerate(re.split(r"(\d+)", str(name))))


def _is_mostly(labels: list[Key], size: int) -> bool:
    """Return whether no label is on more than so many files, and half are in such full sets."""
    sizes = list(Counter(labels).values())
    return max(sizes) == size and 2 * size * sizes.count(size) >= len(labels)


def _labels(keys: list[Key], size: int) -> Sequence[object] | None:
    """Return for each file a label that its set shares, if the names show one."""
    columns = list(itertools.zip_longest(*keys))
    varying = [at for at, column in enumerate(columns) if len(set(column)) > 1]
    if len(varying) == 1 and varying[0] % 2:
        # One running number, as in f0, f1, f2. One that mostly skips is no count of the files.
        numbers = list(map(int, columns[varying[0]]))
        steps = [b - a for a, b in itertools.pairwise(numbers)]
        counts_files = min(steps) == statistics.median_low(steps) == 1
        return [(number - numbers[0]) // size for number in numbers] if counts_files else None
    # Names that begin alike within a set, as shot3_near and shot3_far do.
    prefixes = ([key[: at + 1] for key in keys] for at in varying)
    return next((each for each in prefixes if _is_mostly(each, size)), None)


def in_sets(counts: Mapping[Path, int], size: int) -> list[list[Member]]:
    """Return the frames of files, which hold so many each and are in order, in sets of `size`.

    Where the names show that a file is missing, its set is short, and no other set is affected.
    """
    keys = {path: natural_order(path) for path in counts}
    series = Counter(key[::2] for key in keys.values())
    numbered = {path: key for path, key in keys.items() if series[key[::2]] > 1}
    # A file whose name is like no other's is a stray one, unless the sets are clear with it.
    for some in (keys, numbered) if max(counts.values()) == 1 else ():
        if found := _labels(list(some.values()), size):
            labels = dict(zip(some, found, strict=True))
            groups = itertools.groupby(counts, lambda path: labels.get(path, path))  # noqa: B023
            return [[(path, 0) for path in group] for _, group in groups]
    runs = [[(path, place) for place in range(count)] for path, count in counts.items()]
    runs = runs if statistics.mode(counts.values()) % size == 0 else [[*itertools.chain(*runs)]]
    return [run[first : first + size] for run in runs for first in range(0, len(run), size)]


def _running_number(path: Path) -> tuple[Key, int]:
    """Return a name without its last number, and that number."""
    key = natural_order(path.with_suffix(""))
    return (key[:-2] + key[-1:], int(key[-2])) if len(key) > 1 else (key, 0)


class FrameNumbers:
    """Numbers the frames of files as they arrive, for sets of `size` whose order matters.

    Where the names have a running number, a lost or late file leaves its frames' numbers free.
    """

    def __init__(self, first: Path, size: int) -> None:
        self._size, (stem, self._origin) = size, _running_number(first)
        self._is_running: bool | None = None
        # The number of each file's first frame, and for each kind of name its latest file.
        self._starts, self._latest = {first: 0}, {stem: first}
        # The next number, that of the latest kind of name's first frame, and a file's usual frames.
        self._next, self._begun, self._usual = 0, 0, 1

    def decide(self, paths: Sequence[Path], must: bool) -> bool:
        """Return whether these first files can be numbered yet, which may take a few."""
        if self._is_running is None:
            numbers = sorted({self._origin, *(_running_number(path)[1] for path in paths)})
            steps = [b - a for a, b in itertools.pairwise(numbers)]
            if not (1 in steps or len(steps) > _TELLING_FILES or must):
                return not steps
            self._is_running = 1 in steps
        return True

    def _start_of(self, path: Path) -> int:
        stem, own = _running_number(path)
        if not self._is_running:
            return self._next
        if stem in self._latest:
            step = own - _running_number(latest := self._latest[stem])[1]
            if step < 0:
                return self._starts[latest] + step * self._usual
            self._latest[stem] = path
            return max(self._next, self._starts[latest] + 1) + (step - 1) * self._usual
        # A name such as scan2_0 begins a set, but row2_0 follows too few frames for that.
        if 2 * (self._next - self._begun) >= self._size:
            self._next += -self._next % self._size
        self._latest[stem], self._begun = path, self._next
        return self._next

    def of(self, path: Path, place: int) -> int:
        """Return the number of a file's frame."""
        if path not in self._starts:
            self._starts[path] = self._start_of(path)
        self._usual = max(self._usual, place + 1)
        self._next = max(self._next, (number := self._starts[path] + place) + 1)
        return number
