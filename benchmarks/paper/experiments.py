"""The paper's experiments.

    python -m benchmarks.paper.experiments --tune FOLDER --gray FOLDER -o RESULTS

Prints the tables and draws RESULTS/paper.png. Each solve is stored as it ends, so the same command
resumes.
"""

import argparse
import collections
import functools
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

import fastecpr
from benchmarks.images import ALPHAS, Case, measure, print_row, print_table, read_images
from benchmarks.paper.methods import METHODS, Task, best_value
from benchmarks.paper.traces import trace
from fastecpr._base._output import replacing
from fastecpr._ec._variances import EM_PROBES

_STORE_VERSION = 1
_TUNING_IMAGES, _TUNING_SIDE = 3, 64
_SIDES = {"gray": 128, "colour": 256}
# What --quick changes: enough to see that every part runs.
_QUICK = {"limit": 1, "calls": 48, "runs": 1, "side": 32, "levels": [1], "network": "small"}


class Experiments:
    """Solves that are run once, and read from a file after that."""

    def __init__(self, args: argparse.Namespace) -> None:
        self._args, self._path = args, args.output / "solves.json"
        self._recipe = f"{args.network} {args.calls} {args.runs}"
        args.output.mkdir(parents=True, exist_ok=True)
        self._stored = {"version": _STORE_VERSION}
        if self._path.exists():
            self._stored = json.loads(self._path.read_text())
        if self._stored.get("version") != _STORE_VERSION:
            raise SystemExit(f"{self._path} is from another release; choose another --output")
        self._starts: dict[tuple[str, int], Any] = {}

    def _once(self, key: str, compute: Callable[[], Any]) -> Any:
        if (key := f"{self._recipe} {key}") not in self._stored:
            self._stored[key] = compute()
            with replacing(self._path, overwrite=True) as partial:
                partial.write_text(json.dumps(self._stored))
        return self._stored[key]

    @staticmethod
    def _key(case: Case) -> str:
        return f"{case.name} {case.truth.shape} {case.truth.sum():g} {case.y.shape} {case.alpha}"

    def settings(self, case: Case, **changes: Any) -> fastecpr.Settings:
        """The `paper` preset, cut or stretched to --calls iterations, on the chosen network."""
        paper, args = fastecpr.PRESETS["paper"], self._args
        name = "osf_stages" if isinstance(case.operator, fastecpr.OSF) else "cdp_stages"
        total = sum(stage.iterations for stage in getattr(paper, name))
        stages = [
            stage.replace(
                iterations=max(1, stage.iterations * args.calls // total),
                em_iterations=stage.em_iterations * args.calls // total,
                network=args.network,
                # Algorithm 2 as printed. The remainder suits only blind denoisers.
                sigma_rule="share",
                **changes,
            )
            for stage in getattr(paper, name)
        ]
        return paper.replace(osf_runs=args.runs, **{name: stages})

    def _solve(self, case: Case, preset: Any, **options: Any) -> fastecpr.Result:
        known = {"alpha": case.alpha, "channel_axis": case.channel_axis, "device": "cpu"}
        return fastecpr.reconstruct(case.y, case.operator, preset=preset, **known, **options)

    def _task(self, case: Case, run: int) -> Task:
        if (key := (self._key(case), run)) not in self._starts:
            stopped = self._solve(case, self.settings(case), seed=run, callback=lambda _: True)
            self._starts[key] = stopped.start
        return Task(case, self._starts[key], self._args.network)

    def _best_run(self, name: str, case: Case, value: float, runs: int) -> fastecpr.Quality:
        """As in the paper, the run that fits y best."""
        ends = []
        for task in (self._task(case, run) for run in range(runs)):
            if name == "HIO" and isinstance(case.operator, fastecpr.OSF):
                image = task.start
            else:
                image = collections.deque(METHODS[name][0](task, value, self._args.calls), 1)[0]
            misfit = (task.forward(image).abs() - task.y).norm().nan_to_num(np.inf)
            ends.append((float(misfit), task.score(image)))
        return min(ends)[1]

    def tuned(self, name: str, like: Case) -> float:
        """The method's constant for this operator, noise and number of channels."""
        args, values = self._args, METHODS[name][1]
        kind = "osf" if isinstance(like.operator, fastecpr.OSF) else "cdp"
        count, side = (1, args.side) if args.quick else (_TUNING_IMAGES, _TUNING_SIDE)

        def search() -> float:
            images = read_images(args.tune, side, bool(like.channel_axis), count)
            cases = measure(images, kind, like.alpha)
            return best_value(
                values, lambda v: sum(self._best_run(name, c, v, 1).psnr for c in cases)
            )

        key = f"tuned {name} {kind} {like.alpha} {like.truth.ndim} {side} {args.tune.name}"
        return values[0] if len(values) == 1 else self._once(key, search)

    def quality(self, name: str, case: Case) -> list[float]:
        """PSNR and SSIM of a comparison method, or of deepECpr with one kind of damping."""

        def compute() -> list[float]:
            if name in METHODS:
                runs = self._args.runs if isinstance(case.operator, fastecpr.OSF) else 1
                return list(self._best_run(name, case, self.tuned(name, case), runs))
            settings = self.settings(case, damping=name.removeprefix("deepECpr, "))
            return list(case.score(self._solve(case, settings).image))

        return self._once(f"quality {name} {self._key(case)}", compute)

    def progress(self, name: str, case: Case) -> list[float]:
        """PSNR after each denoiser call of a comparison method."""

        def compute() -> list[float]:
            task, method = self._task(case, 0), METHODS[name][0]
            return [
                task.score(x).psnr for x in method(task, self.tuned(name, case), self._args.calls)
            ]

        return self._once(f"progress {name} {self._key(case)}", compute)

    def trace(self, case: Case) -> dict[str, list[float]]:
        """deepECpr's own series."""
        compute = functools.partial(trace, case, self.settings(case).replace(osf_runs=1))
        return self._once(f"trace {self._key(case)}", compute)


def _table(experiments: Experiments, images: dict[str, Any], levels: list[int]) -> None:
    cells = [(kind, alphas[level]) for kind, alphas in ALPHAS.items() for level in levels]
    columns = [measure(images, *cell) for cell in cells]
    print_table(["PSNR / SSIM", *(f"{kind.upper()} {alpha}" for kind, alpha in cells)])
    for name in [*METHODS, "deepECpr, deterministic", "deepECpr, stochastic"]:
        means = (
            np.mean([experiments.quality(name, case) for case in cases], 0) for cases in columns
        )
        print_row([name, *(f"{psnr:.2f} / {ssim:.3f}" for psnr, ssim in means)])


def _draw(experiments: Experiments, images: dict[str, Any], path: Path) -> None:
    figure = Figure(figsize=(11, 7), layout="constrained")
    (*by_calls,), (errors, injected) = figure.subplots(2, 2)
    for axis, kind in zip(by_calls, ALPHAS, strict=True):
        cases = measure(images, kind, ALPHAS[kind][1])
        for name in list(METHODS)[1:]:
            psnr = np.mean([experiments.progress(name, case) for case in cases], 0)
            axis.plot(np.arange(len(psnr)) + 1, psnr, label=name)
        psnr = np.mean([experiments.trace(case)["PSNR"] for case in cases], 0)
        settings = experiments.settings(cases[0])
        tuned = getattr(settings, f"{kind}_stages")[0].em_iterations
        calls = np.cumsum(1 + (1 + EM_PROBES) * (np.arange(len(psnr)) < tuned))
        axis.plot(calls, psnr, "k", label="deepECpr")
        title = f"{kind.upper()}, alpha {cases[0].alpha}"
        axis.set(title=title, xlabel="denoiser calls", ylabel="PSNR (dB)")
    by_calls[0].legend()

    series = experiments.trace(cases[0])
    for colour, name in enumerate(("z1", "z2", "posterior")):
        for line, kind in (("-", "estimated"), (":", "true")):
            errors.semilogy(series[f"{name} {kind}"], f"C{colour}{line}", label=f"{name}, {kind}")
    errors.set(title=f"Errors: {title}", xlabel="iteration", ylabel="SD")
    errors.legend(ncols=2, fontsize="small")
    injected.plot(series["injected"])
    injected.set(title=f"Injected noise: {title}", xlabel="iteration", ylabel="SD")
    figure.savefig(path, dpi=80)


def _parse(argv: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tune", type=Path, required=True, help="images that are not scored")
    parser.add_argument("--gray", type=Path, nargs="*", default=[], help="a table for each folder")
    parser.add_argument("--colour", type=Path, nargs="*", default=[])
    parser.add_argument("-o", "--output", type=Path, required=True)
    parser.add_argument("--network", choices=("small", "medium", "large"), default="medium")
    parser.add_argument("--calls", type=int, default=400, help="iterations of every method")
    parser.add_argument("--runs", type=int, default=3, help="for OSF, of which the best fit counts")
    parser.add_argument("--levels", type=int, nargs="+", choices=range(3), default=[0, 1, 2])
    parser.add_argument("--limit", type=int, help="use only the first images of each folder")
    parser.add_argument("--side", type=int, help="default: 128 for gray, 256 for colour")
    parser.add_argument("--quick", action="store_true", help="one tiny case of everything")
    args = parser.parse_args(argv)
    return argparse.Namespace(**vars(args) | _QUICK) if args.quick else args


@torch.no_grad()
def main(argv: list[str] | None = None) -> None:
    args = _parse(argv)
    experiments = Experiments(args)
    folders = [(kind, folder) for kind in _SIDES for folder in getattr(args, kind)]
    for index, (kind, folder) in enumerate(folders):
        images = read_images(folder, args.side or _SIDES[kind], kind == "colour", args.limit)
        print(f"\n{folder.name}, {kind}, {len(images)} images\n")
        _table(experiments, images, args.levels)
        if index == 0 and kind == "gray":
            _draw(experiments, dict(list(images.items())[:2]), args.output / "paper.png")


if __name__ == "__main__":
    main()
