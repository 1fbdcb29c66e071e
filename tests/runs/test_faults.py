"""Whatever goes wrong, no finished chunk is lost, and the run ends in the same tables."""

import errno
import json
import multiprocessing
import os
import random
import shutil
import signal
import subprocess
import time

import pytest

import mlsel
from mlsel.fitting.fitter import Fitter
from mlsel.kinds.registry import KINDS
from mlsel.runs import sealed, workers
from mlsel.runs.run import Run
from mlsel.runs.workers import Workers
from tests.support import (
    TWO_STAGE,
    chunks,
    command,
    fitted,
    otters,
    planned,
    same_tables,
    wait_for,
    write_study,
)


def finish(folder, jobs=1):
    Run.open(folder, KINDS).finish(Workers(jobs))


def ends_the_same(folder, two_stage):
    before = chunks(folder)
    finish(folder)
    assert before.items() <= chunks(folder).items()
    same_tables(mlsel.load(folder), two_stage)


@pytest.fixture
def copy(two_stage, tmp_path):
    return shutil.copytree(two_stage.folder, tmp_path / "copy")


@pytest.mark.system
def test_sigkill_at_20_random_moments(tmp_path, two_stage):
    context, rng = multiprocessing.get_context("forkserver"), random.Random(1)
    context.set_forkserver_preload(["tests.support"])
    folder, kills = planned(tmp_path), 0
    while kills < 20:
        before = chunks(folder)
        process = context.Process(target=finish, args=(folder,))
        process.start()
        wait_for(lambda: chunks(folder) != before or not process.is_alive())  # noqa: B023
        time.sleep(rng.uniform(0, 0.05))
        process.kill()
        process.join()
        assert before.items() <= chunks(folder).items()
        if process.exitcode == -signal.SIGKILL:
            kills += 1
        else:
            ends_the_same(folder, two_stage)
            shutil.rmtree(folder / "fits")
    ends_the_same(folder, two_stage)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.system
def test_ctrl_c_and_a_time_limit_stop_cleanly(tmp_path, two_stage, number):
    folder = planned(tmp_path)
    process = subprocess.Popen(command("run", folder), stderr=subprocess.PIPE, text=True)
    wait_for(lambda: chunks(folder))
    process.send_signal(number)
    said = process.communicate()[1]
    assert process.returncode == 1
    assert "again to resume" in said
    assert "Traceback" not in said
    ends_the_same(folder, two_stage)


@pytest.mark.system
def test_two_workers_give_the_tables_of_one_though_one_is_killed(
    tmp_path, two_stage, monkeypatch, caplog
):
    def write(stage, chunk, *rest, **extra):
        if len(chunks(folder)) == 8:
            for worker in (p for p in multiprocessing.active_children() if "Loky" in p.name):
                os.kill(worker.pid, signal.SIGKILL)
        store(stage, chunk, *rest, **extra)

    folder = planned(tmp_path)
    store = (stage := type(Run.open(folder, KINDS).screen)).write
    monkeypatch.setattr(stage, "write", write)
    monkeypatch.setattr(workers, "_WORTH_WORKERS", 0)
    finish(folder, jobs=2)
    assert "A worker died" in caplog.text
    same_tables(mlsel.load(folder), two_stage)


@pytest.mark.system
def test_two_processes_on_one_shard(tmp_path, two_stage):
    folder = planned(tmp_path)
    both = [subprocess.Popen(command("fit", folder, "--shard", "1/2")) for _ in range(2)]
    assert [process.wait() for process in both] == [0, 0]
    ends_the_same(folder, two_stage)


def test_truncated_empty_and_corrupt_chunks_are_fitted_again(copy, two_stage, cli):
    cut, empty, flipped = sorted(copy.glob("fits/search/0*"))[:3]
    cut.write_bytes(cut.read_bytes()[:-100])
    empty.write_bytes(b"")
    content = bytearray(flipped.read_bytes())
    content[len(content) // 3] ^= 1
    flipped.write_bytes(content)
    said = cli("status", copy).out
    assert "3 missing" in said
    assert cut.name in said
    assert cli("report", copy).code == 2
    finish(copy)
    same_tables(mlsel.load(copy), two_stage)


def test_a_full_disk(tmp_path, two_stage, monkeypatch, cli):
    def fsync(_):
        if len(chunks(folder)) == 5:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    folder = planned(tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        done = cli("run", folder, "--jobs", 1)
    assert (done.code, len(chunks(folder))) == (1, 5)
    assert "No space left" in done.err
    assert not list(folder.rglob(".writing-*"))
    ends_the_same(folder, two_stage)


def test_a_model_that_raises_is_listed_and_stops_no_other(tmp_path, monkeypatch):
    def fit(fitter, models):
        if 4 in models:
            raise ZeroDivisionError("bad luck")
        return sound(fitter, models)

    keys, sound = otters(optional=["group"], contiguous=True), Fitter._fit
    whole = fitted(keys, tmp_path / "whole").models.set_index("grouping")
    monkeypatch.setattr(Fitter, "_fit", fit)
    monkeypatch.setattr(Fitter, "restart", lambda _, fits, parents: fits)
    result = fitted(keys, tmp_path / "run")
    models = result.models.set_index("grouping")
    assert models[["status", "weight"]].iloc[-1].tolist() == ["failed", 0]
    assert models["loglik"][:-1].tolist() == pytest.approx(
        whole["loglik"][models.index[:-1]].tolist()
    )
    assert "1 model failed (ZeroDivisionError: bad luck)" in repr(result)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        (lambda study: study.write_text(TWO_STAGE.replace("0.98", "0.9")), "another study"),
        (
            lambda study: study.with_name("carcasses.csv").write_text("year,area,age\n1992,1,3"),
            "other data",
        ),
    ],
)
def test_another_studys_folder_and_chunks_are_refused(copy, tmp_path, cli, change, named):
    change(study := write_study(tmp_path))
    before, refusal = chunks(copy), cli("run", study, "--out", copy)
    assert (refusal.code, chunks(copy)) == (2, before)
    assert "holds another study" in refusal.err

    cli("plan", study, "--out", tmp_path / "other")
    shutil.copytree(copy / "fits", tmp_path / "other" / "fits")
    refusal = cli("fit", tmp_path / "other")
    assert refusal.code == 2
    assert named in refusal.err
    assert next(iter(before)).name in refusal.err


def test_a_later_format_is_refused(copy, cli, monkeypatch):
    stage = Run.open(copy, KINDS).search
    fits, later = stage.read(0), sealed.FORMAT + 1
    stage.path(0).unlink()
    with monkeypatch.context() as patch:
        patch.setattr(sealed, "FORMAT", later)
        stage.write(0, fits)
    assert "incompatible version" in cli("status", copy).err
    manifest = json.loads((copy / "manifest.json").read_text())
    (copy / "manifest.json").write_text(json.dumps(manifest | {"format": later}))
    assert f"format version {later}" in cli("status", copy).err


def test_a_folder_of_other_files_is_not_taken(tmp_path, cli):
    refusal = cli("run", write_study(tmp_path), "--out", tmp_path)
    assert refusal.code == 2
    assert "holds other files" in refusal.err


def test_the_cores_are_those_that_the_scheduler_grants(monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    assert Workers().cores == 1
