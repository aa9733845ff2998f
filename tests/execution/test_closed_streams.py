"""A study goes on when nobody reads what it prints, as after a logout or ``| head``."""

import os
import subprocess
import sys

import pytest

from ot_rss.storage.study_file import read_study
from tests.execution.local_slurm import wait_until
from tests.helpers import needs_posix

pytestmark = needs_posix

# The first run lasts until a bar is due. Once the reader has left, one run fails and a later one kills its worker.
SOLVER = """
echo $1 >> $0/made
case $(($(wc -l < $0/made))) in
    1) sleep 2.1 ;;
    3) while [ ! -e $0/left ]; do sleep 0.05; done; sleep 0.2 ;;
    $2) exit 1 ;;
    $3) kill -9 $PPID ;;
esac
echo y = $1
"""


def reader_and_writer(kind):
    if kind == "pipe":
        return os.pipe()
    reader, writer = os.openpty()
    subprocess.run(["stty", "rows", "24", "columns", "80"], stdin=writer, check=True)  # a bar needs room
    return reader, writer


@pytest.mark.parametrize("kind", ["pipe", "terminal"])
@pytest.mark.parametrize(("failing", "killing"), [(5, 8), (8, 5)])
def test_each_run_is_made_once_and_the_report_is_written(tmp_path, monkeypatch, kind, failing, killing):
    monkeypatch.delenv("PYTHONUNBUFFERED", raising=False)
    lines = [
        'method = "plain"',
        'inputs.x = { law = "normal", mean = 1, deviation = 1 }',
        f"solver.command = ['sh', '-c', '''{SOLVER}''', '{tmp_path}', '@x@', '{failing}', '{killing}']",
        "outputs.y = { pattern = 'y = (.+)' }",
        "question.most_runs = 16",
        "run.seconds_per_run = 100",
    ]
    path, made = tmp_path / "study.toml", tmp_path / "made"
    path.write_text("\n".join(lines))
    reader, writer = reader_and_writer(kind)
    with subprocess.Popen([sys.executable, "-m", "ot_rss", "run", path], stdout=writer, stderr=writer) as process:
        os.close(writer)
        wait_until(lambda: made.exists() and len(made.read_text().split()) >= 3)
        os.close(reader)
        (tmp_path / "left").touch()

    runs = read_study(path.with_suffix(".db")).runs
    assert runs.size == 16 and len(runs.pending()) == 0 and len(runs.failures) == 2
    assert len(made.read_text().split()) == 16
    assert "</html>" in path.with_suffix(".html").read_text(encoding="utf-8")
    assert process.returncode == 3  # it has not converged


def test_a_bar_on_a_closed_terminal_does_not_keep_later_workers_from_starting(tmp_path, monkeypatch):
    monkeypatch.delenv("PYTHONUNBUFFERED", raising=False)
    script = """
import pathlib, time, openturns as ot, ot_rss

def model(point):
    pathlib.Path("begun").touch()
    time.sleep(0.3)
    return [point[0]]

algorithm = ot_rss.RefinedStratifiedAlgorithm(model, ot.Normal())
for runs, workers in [(8, 1), (10, 2)]:
    algorithm.setMaximumCallsNumber(runs)
    algorithm.setWorkersNumber(workers)
    algorithm.run()
"""
    reader, writer = reader_and_writer("terminal")
    with subprocess.Popen([sys.executable, "-W", "ignore", "-c", script], stderr=writer, cwd=tmp_path) as process:
        os.close(writer)
        wait_until((tmp_path / "begun").exists)
        os.close(reader)
    assert process.returncode == 0
