"""The filter draws on earlier beats, but invents nothing."""

import functools
from dataclasses import replace

import numpy as np
import pytest

from mri_kfcs import KFCS, reconstruct
from mri_kfcs.filters.kfcs import motion
from mri_kfcs.filters.kfcs.recall import History
from mri_kfcs.filters.kfcs.tuning import Tuning
from tests.scans import acquired, heart
from tests.support import noise, ser

FRAMES, BEAT = 44, 8
# Where something happens once, recall may raise the root-mean-square error by this factor at most.
TOLERANCE = 1.25
# The phantom's keyword, and the frames in which it shows.
EVENTS = {"ectopic": (3, (22, 32)), "lesion": ((22, 30), (22, 30)), "needle": ((18, 30), (18, 30))}


@functools.cache
def runs(**event):
    """The scan, and its results with recall and without."""
    scan = acquired(heart(FRAMES, beat_frames=BEAT, **event), acceleration=4, true_maps=True)
    forgetful = reconstruct(scan, method=KFCS(tuning={"recalled": 0}))
    return scan, reconstruct(scan), forgetful


@pytest.mark.parametrize("name", EVENTS)
def test_what_happens_once_is_shown_when_it_happens_and_not_after(name):
    value, (start, stop) = EVENTS[name]
    scan, *results = runs(**{name: value})
    truth = abs(scan.load_truth().images[0])
    event = truth - abs(heart(FRAMES, beat_frames=BEAT).images[0])
    region = abs(event).max(axis=0) > 0.1 * abs(event).max()
    recalling, forgetful = errors = [abs(each.images[0]) - truth for each in results]
    for times in (slice(start, stop), slice(stop, None)):
        assert np.mean(results[0].report["recall"][times]) > 0.2
        with_recall, without = (np.linalg.norm(each[times][:, region]) for each in errors)
        assert with_recall < TOLERANCE * without

    # The errors' parts that look like the event, as shares of it.
    assert np.sum((forgetful - recalling) * event) / np.sum(event**2) < 0.05
    peak = event[np.argmax(np.sum(event**2, axis=(1, 2)))]
    ghosts = [np.sum(each[stop:] * peak, axis=(1, 2)).max() / np.sum(peak**2) for each in errors]
    assert ghosts[0] < ghosts[1] + 0.05


def test_recall_helps_a_scan_that_repeats_and_the_report_says_how_much_it_drew():
    scan, recalling, forgetful = runs()
    later = np.s_[:, 2 * BEAT :]
    truth = scan.load_truth().images[later]
    assert ser(recalling.images[later], truth) > ser(forgetful.images[later], truth) + 0.3
    shares = np.array(recalling.report["recall"])
    assert len(shares) == FRAMES and shares.min() >= 0 and shares.max() <= 1
    assert not shares[:3].any() and shares[2 * BEAT :].mean() > 0.3
    assert not any(forgetful.report["recall"])


def test_a_prefix_gives_the_same_images_though_it_recalls():
    scan, whole, _ = runs()
    part = reconstruct(replace(scan, frames=3 * BEAT))
    assert part.report["causal"] and max(part.report["recall"]) > 0.3
    np.testing.assert_array_equal(part.images, whole.images[:, : 3 * BEAT])


def state(kind, time):
    """One of several unlike images, with a little noise."""
    return noise(kind, 16, 20) + 0.01 * noise([1, time], 16, 20)


def remembering(images, **changes):
    history = History()
    for time, image in enumerate(images):
        history = history.with_image(time, image, motion.halved(image), Tuning(**changes))
    return history


def recalled(memory, time, image, count):
    return memory.alike(time, motion.halved(image), Tuning(recalled=count))


def test_a_full_memory_gives_up_repeats_and_keeps_unlike_states():
    kinds = [1, 2, 3] + [0] * 40 + [4] + [0] * 40
    images = [state(kind, time) for time, kind in enumerate(kinds)]
    memory = remembering(images, history_frames=6)
    for kind in (1, 2, 3, 4):
        assert recalled(memory, 200, state(kind, 200), 1)[0] is images[kinds.index(kind)]
    held = {id(each) for image in images for each in recalled(memory, 200, image, 6)}
    assert len(held) <= 6


def test_a_state_that_was_never_seen_recalls_nothing():
    images = [state(time // 10, time) for time in range(30)]
    assert recalled(remembering(images), 30, state(2, 30), 2)
    assert not recalled(remembering(images[:23]), 23, state(2, 23), 2)
