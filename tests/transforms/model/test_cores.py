import math
import os
import signal
from functools import partial

import pytest

from freqsketch.transforms.model import cores
from freqsketch.transforms.model.cores import in_forks


@pytest.fixture(autouse=True)
def three_cores(monkeypatch):
    monkeypatch.setattr(cores, "cores", lambda: 3)


def where(number):
    return number, os.getpid()


def test_results_come_in_order_from_several_processes():
    loads = [math.inf if number == 20 else 0.3 for number in range(50)]
    numbers, places = zip(*in_forks((partial(where, n), load) for n, load in enumerate(loads)), strict=True)
    assert list(numbers) == list(range(50))
    assert places[0] == places[20] == os.getpid()
    assert len(set(places)) > 5


def test_a_failure_in_a_fork_is_raised_here():
    with pytest.raises(ZeroDivisionError):
        list(in_forks((partial(divmod, 1, 5 - number), 1.0) for number in range(10)))


def test_the_work_of_a_killed_fork_is_done_here():
    def task(parent):
        return parent if os.getpid() == parent else os.kill(os.getpid(), signal.SIGKILL)

    assert list(in_forks([(partial(task, os.getpid()), 1.0)] * 5)) == [os.getpid()] * 5


def test_no_fork_outlives_a_reader_that_leaves():
    results = in_forks((partial(where, number), 1.0) for number in range(50))
    fork = [next(results) for _ in range(3)][-1][1]
    results.close()
    with pytest.raises(ProcessLookupError):
        os.kill(fork, 0)
