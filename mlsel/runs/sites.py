"""What differs between clusters that run the same scheduler, as each says when asked."""

import logging
import re
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass

# Grid Engine's usual names for memory. h_vmem would also count unused address space, and kill.
_MEMORY = ("mem_free", "m_mem_free", "h_rss", "virtual_free", "mem")
_PATIENCE = 30  # seconds
_log = logging.getLogger("mlsel")


@dataclass(frozen=True)
class Site:
    """The defaults are for a cluster that cannot be asked."""

    throttles: bool = True  # whether an array can limit its running tasks
    projects: Sequence[str] | None = None  # Grid Engine's, as is the next
    memory: str = "mem_free"
    memory_per_core: bool | None = None  # whether it multiplies a reservation by the cores


def answer(*command: str) -> str:
    """What a scheduler's command prints; nothing if it is absent or hangs."""
    try:
        return subprocess.run(
            command, input="", capture_output=True, text=True, errors="replace", timeout=_PATIENCE
        ).stdout
    except (OSError, subprocess.TimeoutExpired):
        return ""


def pbs_site() -> Site:
    """max_run_subjobs came with OpenPBS 22 and PBS Professional 2021."""
    found = re.search(r"pbs_version = (\d+)", answer("qsub", "--version"))
    return Site(throttles=not found or 22 <= int(found[1]) < 2000 or int(found[1]) >= 2021)


def lsf_site() -> Site:
    found = re.search(r"RESOURCE_RESERVE_PER_(TASK|SLOT)\s*=\s*[Yy]", answer("bparams", "-a"))
    return Site(memory_per_core=bool(found))


def sge_site() -> Site:
    """A resource is reserved only where the site has made it consumable."""
    rows = (line.split() for line in answer("qconf", "-sc").splitlines())
    consumable = {row[0]: row[5] for row in rows if row[2:3] == ["MEMORY"] and len(row) > 5}
    if not consumable:
        return Site()
    projects = answer("qconf", "-sprjl").split()
    reserved = [name for name, how in consumable.items() if how != "NO"]
    if name := next((name for name in _MEMORY if name in reserved), None):
        return Site(projects=projects, memory=name, memory_per_core=consumable[name] == "YES")
    remedy = (
        f'To reserve it, ask for {reserved[0]}, as in --directive="-l {reserved[0]}=8G".'
        if reserved
        else "If nodes run short, use --throttle or more --cores."
    )
    _log.warning("On this cluster --memory picks a node, but reserves nothing. %s", remedy)
    return Site(projects=projects, memory_per_core=False)
