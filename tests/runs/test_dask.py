"""Real Dask schedulers and workers, on loopback."""

import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest

from mlsel.errors import MlselError
from mlsel.kinds.registry import read_study
from mlsel.runs.analysis import Analysis
from mlsel.runs.run import Run
from mlsel.runs.workers import Workers
from tests.support import chunks, command, example, free_port, planned, result_files, wait_for

distributed = pytest.importorskip("distributed")


@pytest.fixture
def cluster(tmp_path):
    def start(*arguments):
        local = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
        program = [sys.executable, "-m", "dask", *arguments, *local]
        return subprocess.Popen(program, cwd=tmp_path, stderr=subprocess.DEVNULL)

    address = f"tcp://127.0.0.1:{(port := free_port())}"
    processes = [start("scheduler", "--port", str(port))]
    processes += [start("worker", address, "--nthreads", "1", "--no-nanny") for _ in range(2)]
    try:
        with distributed.Client(address, timeout=60) as client:
            client.wait_for_workers(2, timeout=60)
        yield address, processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.mark.system
def test_a_run_survives_a_killed_worker(cluster, tmp_path, two_stage):
    (address, workers), folder = cluster, planned(tmp_path / "home")
    # The path is relative, and so means nothing where the workers are.
    run = subprocess.Popen(command("run", "run", "--dask", address), cwd=folder.parent)
    wait_for(lambda: len(chunks(folder)) > 8 or run.poll() is not None)
    assert len(chunks(folder)) < len(chunks(two_stage.folder))
    workers[0].kill()
    assert run.wait(120) == 0
    assert result_files(folder) == result_files(two_stage.folder)


@pytest.fixture
def small():
    """A cluster with no workers yet. Those that it gets are threads of this process."""
    with distributed.LocalCluster(
        n_workers=0,
        threads_per_worker=1,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
    ) as cluster:
        yield cluster


def results(cluster, task, count):
    return dict(Workers(dask=cluster.scheduler_address).map(task, None, range(count), 0))


def test_a_queued_clusters_first_thread_does_all_the_work(small):
    with ThreadPoolExecutor() as login_node:
        found = login_node.submit(results, small, lambda *_: distributed.get_worker().address, 5)
        wait_for(lambda: small.scheduler.tasks or found.done())
        small.scale(1)
        assert list(found.result(60).values()) == list(small.scheduler.workers) * 5


def test_a_cluster_that_grows_is_used_in_full(small, monkeypatch):
    def meet(*_):
        """The first tasks end only if 16 run at once."""
        meeting = distributed.get_worker().meeting
        if not meeting.held:
            meeting.barrier.wait(60)
            meeting.held = True
        return distributed.get_worker().address

    meeting = SimpleNamespace(barrier=threading.Barrier(16), held=False)
    monkeypatch.setattr(distributed.Worker, "meeting", meeting, raising=False)
    small.scale(2)
    with ThreadPoolExecutor() as login_node:
        found = login_node.submit(results, small, meet, 64)
        wait_for(lambda: meeting.barrier.n_waiting == 2 or found.done())
        small.scale(16)
        assert len(set(found.result(120).values())) == 16


@pytest.mark.system
def test_a_study_with_process_scores_and_samples_alike_on_a_cluster(small, tmp_path):
    keys = example("integrated_otters")
    keys["survival"] |= {"optional": ["time", "group"]}
    here, there = (Run.start(read_study(keys), tmp_path / name) for name in "ab")
    small.scale(2)
    here.finish(Workers(1))
    there.finish(Workers(dask=small.scheduler_address))
    models = np.arange(here.search.space.size)
    assert there.search.fits().take(models).equals(here.search.fits().take(models))
    ours, theirs = (
        Analysis([run], run.folder.study, workers=workers).sampled.posterior.params
        for run, workers in ((here, Workers(1)), (there, Workers(dask=small.scheduler_address)))
    )
    assert (ours == theirs).all()


def test_cancelled_work_ends_in_advice(small):
    with ThreadPoolExecutor() as login_node, distributed.Client(small) as operator:
        found = login_node.submit(results, small, max, 3)
        wait_for(lambda: len(small.scheduler.tasks) == 4)
        operator.restart()
        with pytest.raises(MlselError, match="run the same command again"):
            found.result(60)
