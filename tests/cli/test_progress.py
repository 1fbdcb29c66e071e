"""Progress where there is no terminal, as in a job's log."""

import queue
import re

from mlsel.cli import console


def test_one_long_task_keeps_saying_that_it_runs(monkeypatch):
    lines = queue.Queue()
    monkeypatch.setattr(console, "print", lambda line, file: lines.put(line), raising=False)
    monkeypatch.setattr(console, "_LOG_FIRST", 0.01)
    monkeypatch.setattr(console, "_LOG_EVERY", 0.01)
    with console.progress("Sampling", 4, 0, {"Sampling": 300}) as advance:
        assert lines.get(timeout=60) == "Sampling: 4 to do"
        assert re.fullmatch(r"Sampling: 0 of 4, after \d+ seconds", lines.get(timeout=60))
        advance(1)
        while "0 of 4" in (line := lines.get(timeout=60)):
            pass
    assert re.fullmatch(
        r"Sampling: 1 of 4, about \d+ seconds left, then about 5 minutes more", line
    )
