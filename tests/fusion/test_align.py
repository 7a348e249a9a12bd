import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from sdrqd.common.blocks import EnergyBlock, Flag
from sdrqd.fusion.align import Aligner
from sdrqd.site import make_site

CLUSTER = make_site({"detector": {"bands": 1}, "node": [{"name": "a"}, {"name": "b"}]}).clusters["main"]
STEPS = st.lists(st.tuples(st.sampled_from(["a", "b", "take"]), st.integers(0, 60), st.integers(1, 20)), max_size=30)


def block(first, slots, flags=Flag.NONE):
    return EnergyBlock(np.arange(first, first + slots, dtype=np.float32).reshape(1, 1, -1), first, flags)


def drain(aligner, until):
    return list(iter(lambda: aligner.take(until), None))


@given(STEPS, st.integers(1, 30))
def test_each_slot_lands_once_in_its_place_or_is_counted_as_dropped(steps, frame_slots):
    aligner, frames, kept = Aligner(CLUSTER), [], 0
    aligner.max_frame_slots = frame_slots
    for name, first, slots in steps:
        if name == "take":
            frames += drain(aligner, first)
        else:
            kept += slots - aligner.put(name, block(first, slots))
    frames += drain(aligner, 100)
    slots = np.concatenate([np.arange(frame.first_slot, frame.end_slot) for frame in frames])
    energy = np.concatenate([frame.energy[:, 0] for frame in frames], axis=1)
    assert (np.diff(slots) > 0).all()
    assert ((energy == slots) | np.isnan(energy)).all() and np.isfinite(energy).sum() == kept


def test_a_retune_opens_a_frame_and_is_told_once():
    aligner = Aligner(CLUSTER)
    aligner.put("a", block(0, 30))
    aligner.put("b", block(10, 20, Flag.RETUNED | Flag.CLIPPED))
    frames = drain(aligner, 20) + drain(aligner, 30)
    assert [(frame.first_slot, frame.flags[1]) for frame in frames] == [
        (0, Flag.NONE),
        (10, Flag.RETUNED | Flag.CLIPPED),
        (20, Flag.CLIPPED),
    ]


def test_a_retune_outlives_slots_that_came_too_late():
    aligner = Aligner(CLUSTER)
    drain(aligner, 10)
    assert aligner.put("a", block(0, 10, Flag.RETUNED)) == 10
    aligner.put("a", block(10, 5))
    assert aligner.take(15).flags[0] == Flag.RETUNED
