"""What deepECpr believes of its errors in each iteration, beside what they are."""

from collections import defaultdict

import torch
from torch import Tensor

import fastecpr
from benchmarks.images import Case
from fastecpr._base._arrays import mean_where_measured
from fastecpr.kernels import layout


def trace(case: Case, settings: fastecpr.Settings) -> dict[str, list[float]]:
    """Series by name, with SDs in the image's units. `settings` must make one run."""
    solver = fastecpr.Solver(
        case.operator, preset=settings, channel_axis=case.channel_axis, device="cpu", threads=1
    )
    truth = torch.tensor(case.truth / 255, dtype=torch.float32)
    truth = truth.movedim(-1, 0) if case.channel_axis else truth[None]
    # The solver lends this same engine to the call below.
    with solver._engines.lend(1, len(truth), 1) as engine:
        state, transform = engine.state, engine.transform
    series: dict[str, list[float]] = defaultdict(list)

    def record(progress: fastecpr.Progress) -> None:
        target = (
            case.operator.align(truth, state.image[0]) if engine.problem.needs_search else truth
        )
        z, scalars = transform.forward(target[None].contiguous()), state.scalars[0]

        def error(estimate: Tensor) -> Tensor:
            return mean_where_measured((estimate - z).abs().square(), state.y)[0].sqrt()

        for name, value in {
            "z1 estimated": scalars[layout.V1].sqrt(),
            "z1 true": error(state.z1),
            "z2 estimated": scalars[layout.V2].sqrt(),
            "z2 true": error(state.z2),
            "posterior estimated": (scalars[layout.V1] * (1 - 1 / scalars[layout.STEP])).sqrt(),
            "posterior true": error(state.z1 + state.correction),
            "injected": scalars[layout.INJECTED],
        }.items():
            series[name].append(255 * float(value))
        series["PSNR"].append(case.score(progress.image).psnr)

    solver(case.y, alpha=case.alpha, data_range=255, callback=record)
    return dict(series)
