"""What a live series' updates take on, by a clock of the test's own."""

from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mri_kfcs.server.live import Backlog


def came(time, new_plane=False):
    return SimpleNamespace(time=time, new_plane=new_plane)


def simulated(cost, frames=300):
    """The turns, and the longest delay. Frames come 1 apart, and a hurried step takes half."""
    backlog = Backlog()
    turns = []
    now = arrived = shown = delay = 0
    while shown < frames:
        now = now if backlog else max(now, arrived)
        while arrived <= min(now, frames - 1):
            backlog.add(came(arrived), arrived)
            arrived += 1
        turn = backlog.take(now)
        count = turn.frames[-1].time + 1 - shown
        turns.append(SimpleNamespace(count=count, **vars(turn)))
        seconds = cost(shown) / (2 if turn.hurried else 1)
        backlog.spent(seconds, turn.hurried)
        now += seconds
        delay = max(delay, now - shown)
        assert turn.frames[0].time >= shown
        shown += count
    return turns, delay


def test_a_machine_that_is_fast_enough_does_all_in_full():
    turns, delay = simulated(lambda _: 0.95)
    assert {(turn.count, turn.hurried) for turn in turns} == {(1, False)} and delay < 1


def test_a_slower_one_hurries_before_it_merges():
    turns, delay = simulated(lambda _: 1.4)
    assert {(turn.count, turn.hurried) for turn in turns} == {(1, False), (1, True)}
    assert delay < 2.5


@given(st.floats(0.1, 60))
def test_the_delay_is_bounded_however_slow_the_machine(cost):
    turns, delay = simulated(lambda _: cost, frames=1000)
    assert delay < 3 + 2 * cost and sum(turn.count for turn in turns) == 1000
    assert max(len(turn.frames) for turn in turns) <= 16


@pytest.mark.parametrize("slow", [range(50, 51), range(50, 100)], ids=["a hitch", "a long load"])
def test_full_work_returns_when_the_machine_is_free_again(slow):
    turns, _ = simulated(lambda time: 4 if time in slow else 0.5)
    assert max(turn.count for turn in turns) > 1
    assert {(turn.count, turn.hurried) for turn in turns[-120:]} == {(1, False)}


@pytest.mark.parametrize(
    ("new_plane", "kept"),
    [(None, [*range(12), *range(46, 50)]), (20, [*range(20, 32), *range(46, 50)])],
)
def test_of_too_many_frames_a_planes_first_and_the_newest_stay(new_plane, kept):
    backlog = Backlog()
    for time in range(50):
        backlog.add(came(time, time == new_plane), time)
    turn = backlog.take(50)
    assert [each.time for each in turn.frames] == kept and not backlog
