"""The solver: set up once, then called for each frame or batch."""

from __future__ import annotations

import contextlib
import copy
import dataclasses
import functools
import math
import time
import warnings
from collections.abc import Iterable, Iterator, Sequence
from numbers import Integral, Real
from typing import Any, Literal, cast

import numpy as np
import torch

from fastecpr._api._assembly import Callback, assemble, report
from fastecpr._api._lazy import solve_lazily
from fastecpr._api._module import SolverModule
from fastecpr._api._records import failed_record, origin_of
from fastecpr._api._result import Result, from_arrays
from fastecpr._api._shots import Shots
from fastecpr._api._simulate import typical_frames
from fastecpr._api._stream import Following, WarmStarts, read_ahead
from fastecpr._base._arrays import Array, is_dask, like, to_real
from fastecpr._base._errors import DataWarning, DivergenceWarning, FrameError
from fastecpr._base._findings import SHOWN_BY_FLAGS
from fastecpr._base._pickles import PICKLE_VERSION, check_pickle_version
from fastecpr._base._threads import default_threads, own_modes
from fastecpr._course._batch import MOST_THREADS_ON_ONE_IMAGE, Batch, frames_together
from fastecpr._course._course import Proposer
from fastecpr._data._cleaning import Center
from fastecpr._data._glance import Glances
from fastecpr._data._inputs import Inputs
from fastecpr._driver._backends import choose_backend
from fastecpr._driver._engine import Problem
from fastecpr._driver._graphs import host_recorder
from fastecpr._driver._pool import EnginePool
from fastecpr._experiments._catalogue import experiment_for
from fastecpr._experiments._general._operator import General, LinearOperator
from fastecpr._files._frames import readable
from fastecpr._files._measurement import Measurement
from fastecpr._files._writers import Origin
from fastecpr._options._detector import Detector
from fastecpr._options._presets import resolve_preset
from fastecpr._options._settings import Settings
from fastecpr._physics._deepinv import amplitudes_of, is_physics
from fastecpr._physics._identity import fingerprint
from fastecpr._physics._model import Model
from fastecpr._physics._operator import Operator, require_operator
from fastecpr.channels import Channel
from fastecpr.denoisers import LinearSolver
from fastecpr.denoisers._choice import DenoiserLike, choose_denoiser

_NO_GRADIENT = "y requires a gradient, but a Result has none; use solver.module(), or y.detach()"


def _require_integer(name: str, value: object, least: int) -> None:
    if not isinstance(value, Integral) or not least <= int(value) < 1 << 63:
        raise ValueError(f"{name} must be an integer, {least} or more, not {value!r}")


def _is_sized(operator: Operator) -> bool:
    return not isinstance(operator, Model) or operator.is_sized


def check_timeout(timeout: object) -> None:
    """Refuse a timeout that is neither None nor a positive number."""
    if not (timeout is None or (isinstance(timeout, Real) and float(timeout) > 0)):
        raise ValueError(f"timeout must be a positive number of seconds, not {timeout!r}")


class Solver:
    """Recovers images x from y = |Ax| + noise.

    Building one sets up the iteration for a single frame, and `warm_up` does the rest; a new batch
    size is set up at its first call. It can be pickled, and called from several threads at once.

    Args:
        operator: A: an `OSF`, `CDP`, `NearField`, `Ptychography`, `LinearOperator` or your own.
            It may be a `PhaseRetrieval` physics of deepinv, and y is then what that gives.
        preset: "accurate", "fast", "realtime", "paper", or a `Settings`.
        denoiser: the shipped ones by default; else a function or module `(image, sigma) -> image`
            of tensors (frames, channels, H, W) and (frames,), a scikit-image function, an ONNX
            file, a folder of DnCNN checkpoints, or something from `fastecpr.denoisers`. The two
            channels of a complex image are its real and its imaginary part.
        channel: another model of the readings than noisy amplitudes, from `fastecpr.channels`.
        channel_axis: where colour is in y and in the image. Other leading axes are a batch.
        device: "cpu" or "cuda"; the default is a GPU where one is usable.
        threads: CPU threads; by default as many as PyTorch uses, within a container's quota.
        kernels: "llvm", "triton" or "torch"; by default the compiled set for the device.
        runtime: what runs a network: "llvm", "triton", "onnxruntime", "tensorrt" or "torch".
    """

    def __init__(
        self,
        operator: Operator,
        *,
        preset: str | Settings = "accurate",
        denoiser: DenoiserLike = None,
        channel: Channel | None = None,
        channel_axis: int | None = None,
        device: str | torch.device | None = None,
        threads: int | None = None,
        kernels: str = "auto",
        runtime: str = "auto",
    ) -> None:
        self._physics = operator if is_physics(operator) else None
        operator = require_operator(
            LinearOperator.from_deepinv(operator) if self._physics else operator
        )
        if threads is not None:
            _require_integer("threads", threads, 1)
        if channel_axis is not None and not isinstance(channel_axis, Integral):
            raise TypeError(f"channel_axis must be an integer or None, not {channel_axis!r}")
        self._operator = operator
        self._settings = resolve_preset(preset)
        self._arguments: dict[str, Any] = {
            "preset": self._settings,
            "denoiser": denoiser,
            "channel": channel,
            "channel_axis": channel_axis,
            "device": device,
            "threads": threads,
            "kernels": kernels,
            "runtime": runtime,
        }
        self._channel_axis = channel_axis
        self._sized: Solver | None = None
        self._threads = int(threads or default_threads())
        self._backend = choose_backend(device, kernels)
        self._glances = Glances(functools.partial(host_recorder, self._backend))
        self._denoiser = choose_denoiser(denoiser, runtime, self.device)
        linear_solver = denoiser if isinstance(denoiser, LinearSolver) else None
        with own_modes(self.device):
            is_ours = isinstance(operator, Model)
            model = (
                cast(Model, operator)
                if is_ours
                else General(operator, self.device, bool(linear_solver))
            )
            self._experiment = experiment = experiment_for(model)
            parts = self._denoiser, self._backend, channel, linear_solver
            self._problem = Problem(experiment, model, self._settings, *parts)
            self._problem.check()
            self._engines = EnginePool(self._problem, capacity=self._threads + 3)
            # Only y can say how many channels a user's denoiser is to be set up for.
            if _is_sized(model) and (channel_axis is None or denoiser is None):
                channels = 1 if channel_axis is None else 3
                threads = min(self._threads, MOST_THREADS_ON_ONE_IMAGE)
                with self._engines.lend(1, channels, threads, experiment.likely_operator()):
                    pass

    @property
    def operator(self) -> Operator:
        """The operator that it was built for."""
        return self._operator

    @property
    def settings(self) -> Settings:
        """The preset's settings."""
        return self._settings

    @property
    def device(self) -> torch.device:
        """Where it runs."""
        return self._backend.device

    def __repr__(self) -> str:
        return (
            f"Solver({self._operator!r}, device='{self.device}', "
            f"kernels={self._backend.kernels_name!r}, runtime={self._denoiser.runtime!r})"
        )

    def __getstate__(self) -> dict[str, Any]:
        return {
            "version": PICKLE_VERSION,
            "operator": self._physics or self._operator,
            "arguments": self._arguments,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_pickle_version(self, state["version"])
        Solver.__init__(self, state["operator"], **state["arguments"])

    def __call__(
        self,
        y: Array | Measurement,
        *,
        alpha: Array | None = None,
        noise_std: Array | None = None,
        valid: Array | None = None,
        center: Center = None,
        init: Array | None = None,
        data_range: float | None = None,
        seed: int = 0,
        callback: Callback | None = None,
        spread: int = 0,
        detector: Detector | None = None,
        timeout: float | None = None,
    ) -> Result:
        """Recover the image, or a batch of them.

        Args:
            y: amplitudes in any units, (..., *operator.measurement_shape). A Dask array gives a
                result of lazy arrays. Or else a `Measurement`, which brings its own `valid`,
                `center` and `detector`.
            alpha: the shot-noise level: the amplitude of one photon. One, or one for each frame.
            noise_std: instead, the SD of Gaussian noise on y. With neither, noise is estimated.
            valid: booleans, true where a pixel was measured. NaN, infinity, -1, -2 and an integer
                type's maximum are left out too, with a `DataWarning`.
            center: where zero frequency is: "corner", "middle" or (row, column), which may have
                fractions. It is found by default.
            init: an image near the answer, such as the previous frame's. It saves the search for
                a start, which is still made if the fit does not reach the noise floor.
            data_range: the image's white, for a denoiser that needs images in 0..1. By default
                the denoiser sees them at an RMS of 0.5.
            seed: the same seed gives the same image.
            callback: called with a `Progress` after each iteration, and during searches and trials;
                return true to stop.
            spread: how many more solves to spend on `Result.spread`.
            detector: what is known of its background, hot pixels, saturation and beamstop.
            timeout: in seconds, for the call; for each frame of a `Measurement` or a Dask array.
                The solve is shortened to fit, by the times of this solver's last frames. A result
                that was shortened is `timed_out`, and no seed repeats it.
        """
        began = time.perf_counter()
        check_timeout(timeout)
        y, learnt = y if isinstance(y, Following) else (y, None)
        if isinstance(y, torch.Tensor) and y.requires_grad and torch.is_grad_enabled():
            warnings.warn(_NO_GRADIENT, UserWarning, stacklevel=2)
        if self._physics:
            y = like(amplitudes_of(to_real(y, "y"), self._physics), y)
        _require_integer("seed", seed, 0)
        _require_integer("spread", spread, 0)
        arguments: dict[str, Any] = {
            "alpha": alpha,
            "noise_std": noise_std,
            "valid": valid,
            "center": center,
            "init": init,
            "data_range": data_range,
            "seed": int(seed),
            "callback": callback,
            "spread": int(spread),
            "detector": detector,
            "timeout": timeout,
        }
        solver = self if isinstance(y, Measurement) else self._sized_for(y)
        model = solver._problem.operator
        origin = origin_of(
            model, self._arguments | arguments, y if isinstance(y, Measurement) else None
        )
        if is_dask(y):
            build = functools.partial(Solver, **self._arguments)
            estimates = solver._experiment.blank_estimates(self._settings)
            known = self._channel_axis, build, arguments, estimates, origin
            return solve_lazily(y, solver.operator, solver._experiment, *known)
        if isinstance(y, Measurement):
            result = self._solve_files(y, origin, arguments)
        else:
            result = solver._solve(y, origin=origin, learnt=learnt, began=began, **arguments)
        _warn_of(result)
        return result

    def warm_up(self, y: Array | None = None, **arguments: Any) -> None:
        """Compile and record what a frame needs, so that the first takes as long as any other.

        It takes three solves, or nine without `y`, and changes no later image.

        Args:
            y: a typical frame or batch, which also warms any refits that such frames need. By
                default there are clean frames of a generated scene, with each kind of noise.
            arguments: those of the call, for that `y`.
        """
        if y is not None:
            cases = [(y, arguments)]
        elif arguments:
            raise ValueError(f"{', '.join(arguments)} would describe y; give that frame too")
        elif not _is_sized(self._operator):
            raise ValueError("this operator takes its size from y; give warm_up a typical frame")
        else:
            cases = typical_frames(self._operator, self._problem.channel, self._channel_axis)
        # A frame's first solve runs as it is, and its second is recorded. The last one is timed.
        for frame, known in (*cases, *cases, cases[0]):
            self._sized_for(frame)._solve(frame, began=time.perf_counter(), **{"seed": 0, **known})

    def module(self, noise_model: Literal["shot", "poisson", "gaussian"] = "shot") -> SolverModule:
        """Return the start and the stages as a `torch.nn.Module`, which maps (y, alpha) to images.

        Gradients reach the readings, the codes and the denoiser. It is for coded patterns,
        holograms, operators of your own, and OSF from an `init`. docs/learning.md has its limits.

        Args:
            noise_model: the kind of noise whose level `alpha` is.
        """
        physics = getattr(self._operator, "physics", None)
        return SolverModule(self._problem, self._channel_axis, noise_model, physics)

    def stream(
        self, frames: Iterable[Array], *, warm: bool = True, newest: bool = False, **arguments: Any
    ) -> Iterator[Result]:
        """Yield each frame's result, while another thread reads the next frame.

        A pattern begins from the centre, background, blur, hot pixels and binning of the last.
        A broken frame, as one of a wrong shape, gives a `failed` result, and the stream goes on.

        Args:
            frames: any iterable of `y`, even one without end. Each is copied as it is read.
            warm: whether to start from the last image, where that saves time.
            newest: whether to drop the frames that come during a solve, but for the last.
                `Result.index` says which were solved.
            arguments: those of the call, for every frame. `init` is for the first.
        """
        starts = WarmStarts(self._problem.stages)
        starts.init = arguments.pop("init", None)
        learnt, channels = None, None if self._channel_axis is None else 3
        # Early releases of Python 3.12 would leave the reader waiting after this stream is closed.
        with contextlib.closing(read_ahead(frames, newest)) as numbered:
            for index, y in numbered:
                try:
                    result = self(Following(y, learnt), init=starts.init, **arguments)
                except FrameError as error:
                    result = self._failure(error, channels, arguments)
                    _warn_of(result)
                # A frame that was not solved says nothing of the detector or of the scene.
                if calls := int(np.max(result.denoiser_calls)):
                    evidence, converged = result._evidence, bool(np.all(result.converged))
                    learnt = evidence.learnt if evidence and converged else None
                    starts.learn(result.image, warm and converged, calls)
                yield dataclasses.replace(result, index=index)

    def _failure(
        self, error: FrameError, channels: int | None, arguments: dict[str, Any]
    ) -> Result:
        solver = self._sized or self
        if not _is_sized(solver.operator):
            raise error
        origin = origin_of(solver._problem.operator, self._arguments | arguments, None)
        record = failed_record(
            solver._experiment, self._settings, error, channels, arguments.get("spread", 0)
        )
        return from_arrays(record, origin)

    def _frames_together(self, channels: int, wanted: int) -> int:
        """How many to pass in one call, for a caller that has a long stack."""
        return frames_together(self._engines, channels, wanted) if self._problem.is_on_gpu else 1

    def _for_part(self, operator: Model) -> Solver:
        """Return a solver for a growing scan so far. If the scan is whole, it takes our engines."""
        ours = self._problem.operator
        if (operator.shape, operator.measurement_shape) != (ours.shape, ours.measurement_shape):
            return Solver(operator, **self._arguments)
        other, experiment = Solver.__new__(Solver), experiment_for(operator)
        vars(other).update(vars(self), _operator=operator, _experiment=experiment)
        other._problem = dataclasses.replace(
            self._problem, experiment=experiment, operator=operator
        )
        other._engines = copy.copy(self._engines)
        other._engines.problem = other._problem
        return other

    def _sized_for(self, y: Array) -> Solver:
        """Itself, unless its operator takes its shapes from y."""
        if _is_sized(self._operator):
            return self
        operator = cast(Model, self._operator).sized_for(np.shape(y))
        sized = self._sized
        if sized is None or sized.operator.measurement_shape != operator.measurement_shape:
            sized = self._sized = Solver(operator, **self._arguments)
        return sized

    def _solve(
        self,
        y: Array,
        *,
        seed: int,
        callback: Callback | None = None,
        spread: int = 0,
        origin: Origin | None = None,
        timeout: float | None = None,
        began: float,
        from_files: Sequence[Proposer] = (),
        **known: Any,
    ) -> Result:
        """Solve without warnings, within `timeout` of when the caller `began`.

        `known` is for `Inputs`.
        """
        problem, experiment, timings = self._problem, self._experiment, self._engines.timings
        with self._backend.in_use():
            parts = self._channel_axis, problem.channel, self.device, self._glances
            inputs = Inputs(y, experiment, *parts, **known)
            usual = sum(stage.iterations for stage in problem.stages)
            observer = callback and functools.partial(report, callback, inputs, y, usual)
            # A NumPy scalar would make the clock's sums in its own precision.
            deadline = began + float(timeout or math.inf) - timings.usual(len(inputs))["assembly"]
            course = self._threads, seed, spread, observer, deadline, from_files
            fits = Batch(experiment, self._engines, inputs, *course).solve()
            solved = time.perf_counter()
            origin = origin or Origin(
                channel_axis=self._channel_axis, is_volume=problem.operator.axes > 2 or None
            )
            result = assemble(experiment, inputs, fits, y, spread > 0, origin)
            timings.add(len(inputs), {"assembly": time.perf_counter() - solved})
            return result

    def _solve_files(
        self, measurement: Measurement, origin: Origin, arguments: dict[str, Any]
    ) -> Result:
        if any(arguments.pop(name) is not None for name in ("valid", "center", "detector")):
            raise ValueError(
                "a Measurement has its own valid, center and detector; give them to load"
            )
        if fingerprint(measurement.operator) != fingerprint(self._operator):
            raise ValueError(
                "this Solver is for another operator; build it for measurement.operator"
            )
        shots = Shots(
            measurement._setup,
            self._solve,
            self._experiment,
            self._settings,
            origin=origin,
            **arguments,
        )
        if len(measurement) == 1:
            ((_, shot),) = measurement._frames
            return shots.solve(readable(shot))
        records = [
            {**shots.attempt(shot), "source": np.asarray(name)}
            for name, shot in measurement._frames
        ]
        arrays = {name: np.stack([each[name] for each in records]) for name in records[0]}
        stack = measurement.stack
        return from_arrays(
            {name: x.reshape(stack + x.shape[1:]) for name, x in arrays.items()}, origin
        )


def _warn_of(result: Result) -> None:
    is_batch = np.ndim(result.diverged) > 0
    for index, diagnosis in enumerate(result.diagnosis.flat if is_batch else [result.diagnosis]):
        for finding in diagnosis:
            category = DivergenceWarning if finding.code == "diverged" else DataWarning
            if finding.kind != "found" and finding.code not in SHOWN_BY_FLAGS:
                warnings.warn(f"frame {index}: " * is_batch + str(finding), category, stacklevel=3)
