"""The paper's experiments in quick mode, so that CI notices when they break."""

from PIL import Image
from support import photograph

from benchmarks.paper import experiments
from benchmarks.paper.methods import METHODS


def test_quick_experiments_run_and_resume(benchmark, tmp_path, capsys, monkeypatch):
    Image.fromarray(photograph(32).astype("uint8")).save(tmp_path / "photograph.png")
    results = tmp_path / "results"
    command = ["--tune", str(tmp_path), "--gray", str(tmp_path), "-o", str(results), "--quick"]
    benchmark.pedantic(experiments.main, (command,))
    table = capsys.readouterr().out
    rows = [line.split(" | ") for line in table.splitlines()[-len(METHODS) - 2 :]]
    cdp = {name.removeprefix("| "): float(cell.split()[0]) for name, cell, _ in rows}
    hio = cdp.pop("HIO")
    assert min(cdp.values()) > hio, "every prior should help"
    assert (results / "paper.png").stat().st_size

    for solver in ("fastecpr.reconstruct", "benchmarks.paper.experiments.Task"):
        monkeypatch.setattr(solver, None)
    experiments.main(command)
    assert capsys.readouterr().out == table
