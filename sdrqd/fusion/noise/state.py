"""What is known of the noise, as arrays of records that Python and the kernels share."""

from typing import Any

import numpy as np

Record = Any  # one item of such an array

SHORTEST_WINDOW = 16  # slots that seed a floor
LEAST_SLOTS = 8  # that update one
VARIANCE_MEMORY = 8192.0  # slots
WANDER_MEMORY = 128.0  # windows

SENSOR = np.dtype(
    [
        ("cursor", "f8"),  # the first slot not yet learned from
        ("averaged", "f8"),  # slots behind the floors
        ("seen", "f8"),  # slots behind the variances
        ("windows", "f8"),  # windows behind the wander
        ("needed", "f8"),  # slots still to learn from before the sensor takes part
        ("settling", "f8"),  # 1 while learning noise that may hold a keyed emitter
        ("known", "f8"),  # 1 where the site states the noise
        ("constant", "f8"),  # 1 while the input does not vary
    ]
)

# One band group of one sensor. Except for `floor`, `before` and `peak`, levels are relative to the floor.
CHANNEL = np.dtype(
    [
        ("floor", "f8"),  # single bands only; 0 for a band that does not vary
        ("before", "f8"),  # the floor when settling began
        ("peak", "f8"),  # the highest slot since then
        ("variance", "f8"),
        ("variance_before", "f8"),
        ("lag", "f8"),  # covariance of neighbouring slots
        ("batch", "f8"),  # variance of short sums, for each slot in them
        ("batches", "f8"),
        ("wander", "f8"),  # mean square miss of the floor, beyond what chance explains
        ("chance", "f8"),  # what chance explains
        ("impulses", "f8"),  # share of slots that pass the usual cap
        ("keyed", "f8"),  # 1 where the floor is the peak of an emitter that is keyed on and off
        ("calm", "f8"),  # slots since a keyed band last came near its peak
        ("long_run", "f8"),  # upper bound on the long-run variance
        ("long_run_before", "f8"),
        ("guard", "f8"),  # the highest plausible floor
        ("cap", "f8"),  # relative to the guard
    ]
)

# One band group across the sensors: the variance of their standardised sum over that of independent ones.
COMMON = np.dtype([("ratio", "f8"), ("seen", "f8")])
