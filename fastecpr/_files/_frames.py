"""Files as one stack of frames, read as they are needed."""

from __future__ import annotations

import copy
import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from fastecpr._base._errors import warn
from fastecpr._base._memory import require_memory
from fastecpr._files._facts import Facts
from fastecpr._files._formats import lit_channel
from fastecpr._files._reader import Reader
from fastecpr._files._sets import in_sets
from fastecpr._files._stored import Held, Place, StackAxis, Values, as_usual, check_size

_MOST_FRAMES = 10**7
# What it takes to correct and to check a frame, before any solve.
_BYTES_A_READING = 40
# The same for a set of frames: as stored, as amplitudes, in the solver's units, and their masks.
_BYTES_IN_A_SET = 16


@dataclass(frozen=True)
class RawFrame:
    """A frame as it is stored, but with colour last, and what its file says of it."""

    values: Values
    facts: Facts


# The frames that give one image: one, or a hologram for each distance, or a whole scan.
Shot = Sequence[RawFrame]


@dataclass(frozen=True)
class Layout:
    """How frames lie in a file."""

    dataset: str | None
    # How many one channel of a frame has.
    axes: int
    channel_axis: int | None
    stack_axis: StackAxis
    # The kinds of facts that are not to be used.
    ignored: tuple[str, ...]
    # The one colour to read.
    channel: int | None = None
    # Whether the light has one wavelength, and is seen by an ordinary camera, as a hologram's is.
    has_one_colour: bool = False


class FrameFile(Reader):
    """An open file: the shape of its `stack`, and that of a `frame` with colour last."""

    def __init__(self, path: Path, layout: Layout, held: Held | None = None) -> None:
        # A colour frame has three axes of its own.
        is_plain = layout.channel_axis is None or layout.stack_axis.given is not None
        super().__init__(path, layout.dataset, layout.stack_axis if is_plain else as_usual, held)
        self._layout = layout
        axis = layout.channel_axis
        # Counted from the end, so that it holds for a frame as for its stack.
        self._colour_axis = axis if axis is None or axis < 0 else axis - len(self.shape)
        try:
            self._channel = self._chosen_channel()
            self.stack, self.frame = self._split(layout)
        except BaseException:
            self.close()
            raise

    def _chosen_channel(self) -> int | None:
        """The one that is read, if the frames are in colour but are not to be solved so."""
        layout = self._layout
        wants_one = layout.has_one_colour or layout.channel is not None
        axis = -1 if self._colour_axis is None else self._colour_axis
        is_told = layout.channel_axis is not None
        is_colour = self.stored.has_colour or is_told or layout.channel is not None
        if not is_colour or (is_told and not wants_one):
            return None
        if len(self.shape) < 3 or not -3 <= axis < 0:
            # A grey picture has one channel left.
            self._colour_axis = None
            return None
        first = np.moveaxis(self.read((0,) * (len(self.shape) - 3)), axis, -1)
        if (channel := layout.channel) is None:
            channel = lit_channel(self.path, first, layout.has_one_colour)
        if channel is None:
            raise ValueError(
                f"{self.path} is in colour; give --channel-axis -1 to solve it so, or --channel to "
                "choose one"
            )
        if not 0 <= channel < first.shape[-1]:
            raise ValueError(f"{self.path} has {first.shape[-1]} channels, so no channel {channel}")
        self._colour_axis = axis
        return channel

    def _split(self, layout: Layout) -> tuple[tuple[int, ...], tuple[int, ...]]:
        shape, axis = self.shape, self._colour_axis
        axes = layout.axes + (axis is not None)
        told = f"{self.path} has shape {shape}"
        if len(shape) < axes:
            raise ValueError(f"{told}, but a frame has {axes} axes")
        if axis is None and len(shape) > axes and shape[-1] == 3:
            raise ValueError(
                f"{told}; for colour, give --channel-axis -1, and for three frames --stack-axis -1"
            )
        if axis is not None and not -axes <= axis < 0:
            raise ValueError(f"{told}, with no axis {layout.channel_axis} for colour in a frame")
        stack = shape[:-axes]
        frame = list(shape[-axes:])
        check_size(self.path, frame)
        if math.prod(stack) > _MOST_FRAMES:
            raise ValueError(
                f"{told}, over the limit of {_MOST_FRAMES:,} frames; it may be damaged"
            )
        what = f"a frame of {' x '.join(map(str, frame))} in {self.path}"
        require_memory(_BYTES_A_READING * math.prod(frame), what, "crop or bin it")
        if axis is not None:
            colours = frame.pop(axis)
            frame += [colours] * (self._channel is None)
        return stack, tuple(frame)

    def facts(self, place: Place = ()) -> Facts:
        facts = replace(super().facts(place).without(self._layout.ignored), channel=self._channel)
        # A pattern in the far field is saved to be looked at, whatever the file says of its curve.
        return facts if self._layout.has_one_colour else replace(facts, gamma=None)

    def raw(self, place: Place) -> RawFrame:
        values = self.read(place)
        axis = self._colour_axis
        values = values if axis is None else np.moveaxis(values, axis, -1)
        if self._channel is not None:
            is_chosen = self._layout.has_one_colour or self._layout.channel is not None
            if not is_chosen and lit_channel(self.path, values, has_one_colour=False) is None:
                raise ValueError("it is in colour, and the first frame grey; give --channel")
            values = values[..., self._channel]
        # They are the whole file's, and a frame need not carry them to a worker.
        return RawFrame(values, replace(self.facts(place), translations=None, monitor=None))


class Frames:
    """A file that cannot be opened counts as one frame, which fails when it is read."""

    def __init__(self, paths: Sequence[Path], layout: Layout, held: Held | None = None) -> None:
        """With `held`, the one path is only a name for that array."""
        self.paths, self.held = paths, held
        # The frames are read later, perhaps from another working folder.
        self.files = [path if held else path.absolute() for path in paths]
        self._layout = layout
        self._stacks: list[tuple[int, ...]] = []
        self._errors: list[Exception] = []
        self._together, self._first = 1, 0
        shapes: Counter[tuple[int, ...]] = Counter()
        firsts: dict[tuple[int, ...], tuple[Path, Facts]] = {}
        geometries = defaultdict(set)
        translations = []
        for path in paths:
            try:
                with FrameFile(path, layout, held) as file:
                    stack, facts = file.stack, file.facts((0,) * len(file.stack))
            except (ValueError, OSError) as error:
                self._errors.append(error)
                self._stacks.append(())
                continue
            firsts.setdefault(file.frame, (path, facts))
            self._stacks.append(stack)
            shapes[file.frame] += 1
            geometries[file.frame].add((facts.wavelength, facts.distance, facts.pixel_size))
            if facts.translations is not None:
                translations.append(facts.translations)
        if not shapes:
            raise self._errors[0]
        # Of one frame, with colour last. The commonest, so that one stray file does not decide.
        self.shape = shapes.most_common(1)[0][0]
        self.first, self.facts = firsts[self.shape]
        if len(geometries[self.shape]) > 1:
            notes = (*self.facts.notes, "the files differ in their geometry, so it is not used")
            self.facts = replace(self.facts.without(["geometry"]), notes=notes)
        # Those of each file that has any.
        self.translations: list[Values] = translations
        self.count = sum(map(math.prod, self._stacks))
        self.stack = self._stacks[0] if len(paths) == 1 else (self.count,)

    def take_together(self, size: int, has_places: bool) -> None:
        """From now on, so many frames in a row make one shot, and `count` is that of the shots.

        Frames that each have a place in a table may well be a selection.
        """
        if size == 1:
            return
        if self._errors:
            raise self._errors[0]
        if self.count % size:
            raise ValueError(
                f"there are {self.count} frames for {size} distances, positions or LEDs; give one "
                "for each"
            )
        counts = dict(zip(self.paths, map(math.prod, self._stacks), strict=True))
        short = [] if has_places else [x for x in in_sets(counts, size) if len(x) < size]
        if len(short) > 1 and len(counts) == len(self.paths):
            warn(
                f"by the files' names and sizes, frames are missing between {short[0][0][0]} and "
                f"{short[1][-1][0]}, so those after the gap are misplaced; restore them, or save "
                "blank frames in their place"
            )
        needed = _BYTES_IN_A_SET * size * math.prod(self.shape)
        require_memory(needed, f"a set of {size} frames", "crop or bin them")
        self._together = size
        self.count //= size
        is_last_axis = self.stack[-1] == size
        self.stack = self.stack[:-1] if is_last_axis else (self.count,) * (self.count > 1)

    def only(self, numbers: int | range) -> Frames:
        """Return one of the shots, or a stack of some in a row."""
        part = copy.copy(self)
        first, part.stack = (
            (numbers, ()) if isinstance(numbers, int) else (numbers[0], (len(numbers),))
        )
        part._first, part.count = self._first + first * self._together, math.prod(part.stack)
        return part

    def _each(self) -> Iterator[tuple[str, RawFrame | Exception]]:
        to_skip = self._first
        for path, absolute, stack in zip(self.paths, self.files, self._stacks, strict=True):
            file = None
            places = itertools.islice(np.ndindex(stack), to_skip, None)
            to_skip = max(to_skip - math.prod(stack), 0)
            try:
                for place in places:
                    content: RawFrame | Exception
                    try:
                        file = file or FrameFile(absolute, self._layout, self.held)
                        require_shape(file.frame, self.shape)
                        content = file.raw(place)
                    except (ValueError, OSError) as error:
                        content = error
                    yield f"{path}{list(place) or ''}", content
            finally:
                if file:
                    file.close()

    def __iter__(self) -> Iterator[tuple[str, Shot | Exception]]:
        """The name and the content of each shot, or why it has none."""
        each = itertools.islice(self._each(), self.count * self._together)
        while parts := list(itertools.islice(each, self._together)):
            yield as_shot(parts)


def require_shape(shape: tuple[int, ...], usual: tuple[int, ...]) -> None:
    if shape != usual:
        raise ValueError(f"its shape is {shape}, and that of the other frames {usual}")


def as_shot(parts: Sequence[tuple[str, RawFrame | Exception]]) -> tuple[str, Shot | Exception]:
    """Named frames as one shot, under the name of the first; or the first that failed."""
    frames = []
    for name, content in parts:
        if isinstance(content, Exception):
            return parts[0][0], content if len(parts) == 1 else ValueError(f"{name}: {content}")
        frames.append(content)
    return parts[0][0], frames


def readable(shot: Shot | Exception) -> Shot:
    """The shot, or else why it could not be read is raised."""
    if isinstance(shot, Exception):
        raise shot
    return shot
