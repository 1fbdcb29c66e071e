"""Scripts for each scheduler, run by bash with their task variables set."""

import os
import re
import shutil
import subprocess

import pytest

import mlsel
from tests.support import chunks, planned, same_tables

AWKWARD = """it's a "run" $HOME `x`"""
ARRAYS = {
    "slurm": ("#SBATCH --array=1-4%2", "SLURM_ARRAY_TASK_ID"),
    "sge": ("#$ -t 1-4", "SGE_TASK_ID"),
    "pbs": ("#PBS -J 1-4", "PBS_ARRAY_INDEX"),
    "torque": ("#PBS -t 1-4%2", "PBS_ARRAYID"),
    "lsf": ('#BSUB -J "mlsel-search[1-4]%2"', "LSB_JOBINDEX"),
}


def lacking(two_stage, folder, numbers):
    shutil.copytree(two_stage.folder, folder)
    stored = sorted(folder.glob("fits/search/0*"))
    for number in numbers:
        stored[number - 1].unlink()
    return folder


def mock(folder, monkeypatch, name, body):
    """A scheduler's command, which logs its arguments."""
    (folder / name).write_text(f'#!/bin/bash\necho "$@" >> "{folder}/calls"\n{body}\n')
    (folder / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{folder}{os.pathsep}{os.environ['PATH']}")
    return folder / "calls"


@pytest.mark.parametrize("scheduler", ARRAYS)
@pytest.mark.system
def test_only_missing_shards_are_run(tmp_path, two_stage, cli, scheduler):
    folder = lacking(two_stage, tmp_path / AWKWARD, [3, 7])
    assert cli("submit", folder, "--scheduler", scheduler, "--shards", 8, "--dry-run").code == 0
    script = folder / "jobs" / "search.sh"
    assert re.search(r"array=3,7$|1-2\b", script.read_text(), re.MULTILINE)
    for task in (3, 7) if scheduler == "slurm" else (1, 2):
        variables = {ARRAYS[scheduler][1]: str(task), "SLURM_ARRAY_TASK_COUNT": "2"}
        subprocess.run([script], env=os.environ | variables, check=True)
    same_tables(mlsel.load(folder), two_stage)


@pytest.mark.parametrize(
    ("scheduler", "program", "answer", "waits"),
    [
        ("slurm", "sbatch", "71;cluster", "--dependency=afterany:71"),
        ("sge", "qsub", "71.1-4:1", "-hold_jid 71"),
        ("pbs", "qsub", "71[].server", "-W depend=afterany:71[].server"),
        ("torque", "qsub", "71[].server", "-W depend=afteranyarray:71[].server"),
        ("lsf", "bsub", "Job <71> is submitted to queue <normal>.", "-w ended(71)"),
    ],
)
def test_each_step_waits_for_the_last(
    tmp_path, cli, monkeypatch, scheduler, program, answer, waits
):
    calls, folder = mock(tmp_path, monkeypatch, program, f"echo '{answer}'"), planned(tmp_path)
    options = "--shards 4 --throttle 2 --time 90m --partition long --account otters --directive=-x"
    assert cli("submit", folder, "--scheduler", scheduler, *options.split()).code == 0
    submissions = [call for call in calls.read_text().splitlines() if call != "--version"]
    assert [waits in call for call in submissions] == [False, True, True]
    text = (folder / "jobs" / "search.sh").read_text()
    for wanted in (ARRAYS[scheduler][0] + "\n", "01:30", "long\n", "otters\n", " -x\n"):
        assert wanted in text


@pytest.fixture(scope="module")
def unfitted(tmp_path_factory):
    return planned(tmp_path_factory.mktemp("unfitted"))


@pytest.fixture
def directives(unfitted, cli):
    def written(scheduler, *options):
        done = cli("submit", unfitted, "--scheduler", scheduler, *options, "--dry-run")
        lines = (unfitted / "jobs" / "report.sh").read_text().splitlines()
        return [line.split(" ", 1)[1] for line in lines if re.match(r"#[A-Z$]", line)], done.err

    return written


def test_lsf_keeps_the_environment(directives):
    assert not [line for line in directives("lsf")[0] if line.startswith("-L")]


@pytest.mark.parametrize(
    ("given", "asked"),
    [
        ("--mem-per-cpu=3G", ["--mem-per-cpu=3G"]),
        ("#SBATCH --mem-per-gpu 3G", ["--mem-per-gpu 3G"]),
        ("--mem-bind=local", ["--mem=2048M", "--mem-bind=local"]),
    ],
)
def test_slurm_is_asked_for_memory_in_one_way(directives, given, asked):
    lines, _ = directives("slurm", f"--directive={given}")
    assert [line for line in lines if line.startswith("--mem")] == asked


@pytest.mark.parametrize(
    ("name", "consumable", "asked", "warning"),
    [
        ("virtual_free", "YES", "-l virtual_free=2048M", ""),
        ("h_rss", "JOB", "-l h_rss=4096M", ""),
        ("h_rss", "NO", "-l mem_free=4096M", "reserves nothing. If nodes run short"),
        ("h_vmem", "YES", "-l mem_free=4096M", '--directive="-l h_vmem=8G"'),
    ],
)
def test_sge_is_asked_for_the_memory_that_the_site_reserves(
    directives, tmp_path, monkeypatch, name, consumable, asked, warning
):
    table = f"mem_free mf MEMORY <= YES NO 0 0\n{name} x MEMORY <= YES {consumable} 0 0"
    mock(tmp_path, monkeypatch, "qconf", f"echo '{table}'")
    lines, said = directives("sge", "--cores", 2, "--memory", "4G")
    assert asked in lines
    assert warning in said if warning else not said


@pytest.mark.parametrize(("account", "is_project"), [("otters", True), ("grant7", False)])
def test_an_sge_account_is_a_project_if_the_site_has_it(
    directives, tmp_path, monkeypatch, account, is_project
):
    answers = "[ $1 = -sprjl ] && echo otters || echo 'mem_free mf MEMORY <= YES YES 0 0'"
    mock(tmp_path, monkeypatch, "qconf", answers)
    lines, _ = directives("sge", "--account", account)
    assert (f"-A {account}" in lines, f"-P {account}" in lines) == (True, is_project)


@pytest.mark.parametrize(
    ("version", "arrays"), [("20.0.1", 2), ("2020.1.4", 2), ("22.05.11", 1), ("2022.1.1", 1)]
)
def test_an_old_pbs_is_throttled_by_small_arrays_in_turn(
    tmp_path, cli, monkeypatch, version, arrays
):
    answers = (
        f"[ $1 = --version ] && echo 'pbs_version = {version}' || "
        f"echo $(wc -l < '{tmp_path}/calls')[].server"
    )
    calls, folder = mock(tmp_path, monkeypatch, "qsub", answers), planned(tmp_path)
    assert cli("submit", folder, "--scheduler", "pbs", "--shards", 4, "--throttle", 2).code == 0
    texts = [path.read_text() for path in folder.glob("jobs/search*.sh")]
    assert ["max_run_subjobs=2" in text for text in texts] == [arrays == 1] * arrays
    waits = re.findall(r"afterany:(\S+)\[", calls.read_text())
    assert waits == [str(job) for job in range(2, 2 + 2 * arrays)]


def test_sge_is_given_no_folder_that_it_would_expand(tmp_path, cli, monkeypatch):
    calls = mock(tmp_path, monkeypatch, "qsub", "echo 71")
    done = cli("submit", planned(tmp_path, AWKWARD), "--scheduler", "sge")
    assert (done.code, calls.exists()) == (2, False)
    assert "would take $HOME" in done.err


def test_pbs_gets_no_array_of_one(tmp_path, two_stage, cli):
    folder = lacking(two_stage, tmp_path / "run", [3])
    cli("submit", folder, "--scheduler", "pbs", "--dry-run")
    text = (folder / "jobs" / "search.sh").read_text()
    assert "-J" not in text
    assert "shard=3\n" in text


def test_no_task_number_passes_the_cap(tmp_path, cli):
    folder = planned(tmp_path)
    cli("submit", folder, "--shards", 3, "--max-array", 2, "--dry-run")
    first, second = (path.read_text() for path in sorted(folder.glob("jobs/screen-*.sh")))
    assert "--array=1-2\n" in first
    assert "--array=1-1\n" in second
    assert "shards=(3)" in second


def test_a_refusal_by_the_scheduler_stops_the_chain(tmp_path, cli, monkeypatch):
    calls = mock(tmp_path, monkeypatch, "sbatch", "echo invalid partition >&2; exit 1")
    done = cli("submit", planned(tmp_path))
    assert (done.code, len(calls.read_text().splitlines())) == (1, 1)
    assert "invalid partition" in done.err


@pytest.mark.parametrize(
    "option", ["--partition=a; rm x", "--directive=a\nb", "--time=soon", "--memory=4"]
)
def test_unclear_options_are_refused(two_stage, cli, option):
    assert cli("submit", two_stage.folder, option, "--dry-run").code == 2


def test_a_finished_run_submits_nothing(two_stage, cli):
    assert "Nothing is missing" in cli("submit", two_stage.folder).out


@pytest.mark.system
def test_shards_in_any_order_and_a_partial_report(tmp_path, two_stage, cli):
    folder = planned(tmp_path)
    for shard in ("2/2", "1/2", "3/3"):
        assert cli("fit", folder, "--shard", shard).code == 0
    assert f"mlsel run {folder}" in cli("status", folder).out
    assert "--partial" in cli("report", folder).err
    assert cli("report", folder, "--partial").code == 0
    for path in folder.glob("*.csv"):
        assert path.read_text().splitlines()[0].endswith(",partial"), path.name
    for path in (folder / "report.html", *folder.glob("figures/*.svg")):
        assert "partial" in path.read_text().lower(), path.name
    before = chunks(folder)
    cli("fit", folder)
    assert before.items() < chunks(folder).items()
    same_tables(mlsel.load(folder), two_stage)


@pytest.mark.parametrize(("per_task", "asked"), [("Y", 1024), ("N", 4096)])
def test_lsf_reserves_the_memory_once(directives, tmp_path, monkeypatch, per_task, asked):
    mock(tmp_path, monkeypatch, "bparams", f"echo '  RESOURCE_RESERVE_PER_TASK = {per_task}'")
    lines, _ = directives("lsf", "--cores", 4, "--memory", "4G")
    assert {f'-R "span[hosts=1] rusage[mem={asked}MB]"', "-M 4096MB"} <= set(lines)


def test_pbs_starts_nothing_until_the_chain_is_queued(tmp_path, cli, monkeypatch, unfitted):
    mock(tmp_path, monkeypatch, "qrls", "")
    calls = mock(tmp_path, monkeypatch, "qsub", f"echo $(wc -l < '{tmp_path}/calls')[].server")
    assert cli("submit", unfitted, "--scheduler", "pbs").code == 0
    first, *later, released = calls.read_text().splitlines()[1:]
    assert (first, released) == ("-h screen.sh", "2[].server")
    assert [call.split()[0] for call in later] == ["-W", "-W"]


def test_a_submit_cap_is_met_with_fewer_shards(tmp_path, cli, monkeypatch, unfitted):
    mock(tmp_path, monkeypatch, "sbatch", "echo QOSMaxSubmitJobPerUserLimit >&2; exit 1")
    assert "fewer --shards" in cli("submit", unfitted).err
