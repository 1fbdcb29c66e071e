"""How each scheduler is asked for a job. No path stands in a directive, whose quoting varies."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from mlsel.errors import InputError, quoted

from .sites import Site, lsf_site, pbs_site, sge_site


@dataclass(frozen=True)
class Resources:
    """Of each task."""

    minutes: int
    megabytes: int
    cores: int = 1
    partition: str | None = None
    account: str | None = None
    throttle: int | None = None
    directives: Sequence[str] = ()  # as the scheduler reads them
    setup: Sequence[str] = ()  # as the shell reads them
    site: Site = field(default_factory=Site)

    def __post_init__(self) -> None:
        for name in ("partition", "account"):
            if (value := getattr(self, name)) is not None and not re.fullmatch(
                r"\w[\w.,@:+/-]*", value
            ):
                raise InputError(
                    f"--{name} {quoted(value)} is not a name. Use letters, digits and . _ - only, "
                    "or pass it with --directive."
                )
        for line in (*self.directives, *self.setup):
            if not line.isprintable():
                raise InputError(f"{quoted(line)} must be one line. Repeat the option for more.")

    @property
    def clock(self) -> str:
        return f"{self.minutes // 60:02}:{self.minutes % 60:02}:00"

    @property
    def at_once(self) -> str:
        """The throttle, as it follows a range of tasks."""
        return f"%{self.throttle}" if self.throttle else ""

    def reserved(self, usually_per_core: bool) -> int:
        """The megabytes to ask for, which some sites multiply by the cores."""
        known = self.site.memory_per_core
        per_core = usually_per_core if known is None else known
        return -(-self.megabytes // self.cores) if per_core else self.megabytes

    def unless_given(self, option: str, line: str) -> str | None:
        """Our directive, unless the user gave an ``option`` (a pattern) that excludes it."""
        return None if re.search(rf"(?<!\S)({option})[\s=]", " ".join(self.directives)) else line


def parse_minutes(text: str) -> int:
    minutes = 0.0
    if found := re.fullmatch(r"(?:(\d{1,3})-)?(\d{1,4}):(\d\d):(\d\d)", text):
        days, hours, whole, seconds = (int(part or 0) for part in found.groups())
        minutes = 1440 * days + 60 * hours + whole + seconds / 60
    elif found := re.fullmatch(r"(\d{1,6}(?:\.\d+)?) ?([mhd]?)", text.lower()):
        minutes = float(found[1]) * {"h": 60, "d": 1440}.get(found[2], 1)
    if not minutes:
        raise InputError(f"--time {quoted(text)} is not clear. Write it as 02:30:00, 90m or 2h.")
    return int(-(-minutes // 1))


def parse_megabytes(text: str) -> int:
    found = re.fullmatch(r"(\d{1,7}(?:\.\d+)?) ?([MGT]?)B?", text.upper())
    if (
        not found
        or (size := int(float(found[1]) * {"G": 2**10, "T": 2**20}.get(found[2], 1))) < 100
    ):
        raise InputError(
            f"--memory {quoted(text)} is not a size of 100M or more. Write it as 4G or 1500M."
        )
    return size


def _slurm(name: str, tasks: str | None, wanted: Resources) -> list[str | None]:
    return [
        f"--job-name={name}",
        tasks and f"--array={tasks}{wanted.at_once}",
        f"--output=logs/{name}-{'%A_%a' if tasks else '%j'}.log",
        "--open-mode=append",  # a requeued task keeps its first log
        f"--time={wanted.clock}",
        wanted.unless_given("--mem(-per-[cg]pu)?", f"--mem={wanted.megabytes}M"),
        f"--cpus-per-task={wanted.cores}",
        wanted.partition and f"--partition={wanted.partition}",
        wanted.account and f"--account={wanted.account}",
    ]


def _sge(name: str, tasks: str | None, wanted: Resources) -> list[str | None]:
    site = wanted.site
    # Any word will do for -A, but -P is refused unless it names a project.
    is_project = wanted.account and (site.projects is None or wanted.account in site.projects)
    return [
        f"-N {name}",
        "-S /bin/bash",
        "-cwd",
        "-V",
        tasks and f"-t {tasks}",
        f"-tc {wanted.throttle}" if tasks and wanted.throttle else None,
        "-j y",
        "-o logs/",
        f"-l h_rt={wanted.clock}",
        f"-l {site.memory}={wanted.reserved(usually_per_core=True)}M",
        wanted.unless_given("-pe", f"-pe smp {wanted.cores}") if wanted.cores > 1 else None,
        wanted.partition and f"-q {wanted.partition}",
        wanted.account and f"-A {wanted.account}",
        wanted.unless_given("-P", f"-P {wanted.account}") if is_project else None,
    ]


def _pbs_family(name: str, wanted: Resources) -> list[str | None]:
    return [
        f"-N {name}",
        "-S /bin/bash",
        "-V",
        "-r y",
        "-j oe",
        "-o logs/",
        f"-l walltime={wanted.clock}",
        wanted.partition and f"-q {wanted.partition}",
        wanted.account and f"-A {wanted.account}",
    ]


def _pbs(name: str, tasks: str | None, wanted: Resources) -> list[str | None]:
    throttled = tasks and wanted.throttle and wanted.site.throttles
    return [
        *_pbs_family(name, wanted),
        tasks and f"-J {tasks}",
        f"-W max_run_subjobs={wanted.throttle}" if throttled else None,
        f"-l select=1:ncpus={wanted.cores}:mem={wanted.megabytes}mb",
    ]


def _torque(name: str, tasks: str | None, wanted: Resources) -> list[str | None]:
    return [
        *_pbs_family(name, wanted),
        tasks and f"-t {tasks}{wanted.at_once}",
        f"-l nodes=1:ppn={wanted.cores}",
        f"-l mem={wanted.megabytes}mb",
    ]


def _after_on_torque(jobs: Sequence[str]) -> list[str]:
    waits = (f"{'afteranyarray' if '[]' in job else 'afterany'}:{job}" for job in jobs)
    return ["-W", f"depend={','.join(waits)}"]


def _lsf(name: str, tasks: str | None, wanted: Resources) -> list[str | None]:
    return [
        f'-J "{name}[{tasks}]{wanted.at_once}"' if tasks else f"-J {name}",
        f"-o logs/{name}-%J_%I.log",
        f"-W {wanted.clock[:-3]}",
        f"-n {wanted.cores}",
        f'-R "span[hosts=1] rusage[mem={wanted.reserved(usually_per_core=False)}MB]"',
        f"-M {wanted.megabytes}MB",
        wanted.partition and f"-q {wanted.partition}",
        wanted.account and f"-P {wanted.account}",
    ]


@dataclass(frozen=True)
class Scheduler:
    prefix: str
    directives: Callable[[str, str | None, Resources], list[str | None]]
    index: str  # the variable that holds a task's number
    submit: tuple[str, ...]
    after: Callable[[Sequence[str]], list[str]]  # once these jobs have ended, in any way
    job_id: str  # a pattern, in what ``submit`` prints
    takes_lists: bool = False  # of task numbers
    reads_stdin: bool = False
    queued: tuple[str, ...] = ()  # prints the ids of the user's unfinished jobs
    site: Callable[[], Site] = Site
    release: str = ""  # the command that frees a job submitted with -h, where a chain needs one
    hint: str = ""  # follows a refusal
    replaces: str = ""  # a pattern: what it would take for a variable in a job's folder


_PBS_JOB = r"^(\d+(?:\[\])?(?:\.\S+)?)$"
SCHEDULERS = {
    "slurm": Scheduler(
        "#SBATCH",
        _slurm,
        "SLURM_ARRAY_TASK_ID",
        ("sbatch", "--parsable"),
        lambda jobs: [f"--dependency=afterany:{':'.join(jobs)}"],
        r"^(?:Submitted batch job )?(\d+)(?:;\S+)?$",
        takes_lists=True,
        queued=("squeue", "--me", "--noheader", "--format=%F"),
    ),
    "sge": Scheduler(
        "#$",
        _sge,
        "SGE_TASK_ID",
        ("qsub", "-terse"),
        lambda jobs: ["-hold_jid", ",".join(jobs)],
        r"^(\d+)(?:\.\S+)?$",
        site=sge_site,
        replaces=r"\$(HOME|USER|JOB_ID|JOB_NAME|HOSTNAME|TASK_ID)",
    ),
    "pbs": Scheduler(
        "#PBS",
        _pbs,
        "PBS_ARRAY_INDEX",
        ("qsub",),
        lambda jobs: ["-W", f"depend=afterany:{':'.join(jobs)}"],
        _PBS_JOB,
        site=pbs_site,
        release="qrls",
        hint=" If this cluster runs Torque, use --scheduler torque.",
    ),
    "torque": Scheduler("#PBS", _torque, "PBS_ARRAYID", ("qsub",), _after_on_torque, _PBS_JOB),
    "lsf": Scheduler(
        "#BSUB",
        _lsf,
        "LSB_JOBINDEX",
        ("bsub",),
        lambda jobs: ["-w", " && ".join(f"ended({job})" for job in jobs)],
        r"^Job <(\d+)>",
        reads_stdin=True,
        site=lsf_site,
    ),
}
