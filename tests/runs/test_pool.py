"""This process and its helpers."""

import multiprocessing
import os
import time

import joblib
import pytest

from mlsel.runs import pool
from mlsel.runs.workers import Workers

pytestmark = pytest.mark.system


def where(context, item):
    time.sleep(0.05)
    if item == context:
        raise ValueError(f"task {item} failed")
    return item**2, os.getpid()


def test_each_task_is_done_once_by_this_process_or_a_helper():
    found = list(Workers(2).map(where, None, range(20), seconds=100))
    assert sorted((index, own[0]) for index, own in found) == [(i, i**2) for i in range(20)]
    assert len(pids := {own[1] for _, own in found}) == 2
    assert os.getpid() in pids


@pytest.mark.parametrize("failing", [0, 1])
def test_a_failure_in_either_is_raised_and_later_work_goes_on(failing):
    with pytest.raises(ValueError, match=f"task {failing} failed"):
        list(Workers(2).map(where, failing, range(6), seconds=100))
    assert len(list(Workers(2).map(where, None, range(6), seconds=100))) == 6


def squares(_):
    return sorted(own[0] for _, own in Workers(2).map(where, None, range(3), seconds=100))


def test_it_works_inside_the_users_own_pools():
    assert squares(0) == [0, 1, 4]
    assert joblib.Parallel(2)(joblib.delayed(squares)(i) for i in range(2)) == [[0, 1, 4]] * 2
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        assert pool.map(squares, [0]) == [[0, 1, 4]]


def test_a_helper_holds_apples_linear_algebra_to_one_thread():
    assert pool._pool(1).submit(os.getenv, "VECLIB_MAXIMUM_THREADS").result() == "1"
