import math

import numpy as np
import pytest

from sdrqd import Detector, Model
from sdrqd.detect.parallel import ParallelClusters

SENSORS = [[0, 0], [1, 0]]


def network(clusters, deadline, alpha=0.01, **model):
    model = Model([[0, 0]], **{"snr": 1.0, "shape": 8, "rho": 0.01, "exponent": 0, **model})
    return ParallelClusters([Detector(model, SENSORS, alpha) for _ in range(clusters)], deadline)


def step(onset, slots=60):
    energy = np.ones((slots, 2))
    energy[onset:] = 10
    return energy


@pytest.mark.parametrize("block", [1, 7, 60])
def test_each_cluster_stops_once_and_only_before_the_deadline(block):
    clusters = network(4, deadline=30)
    raised = [
        (cluster, alarm.slot)
        for cluster, onset in enumerate([5, 29, 30, 60])
        for first in range(0, 60, block)
        if (alarm := clusters.update(cluster, step(onset)[first : first + block]))
    ]
    assert raised == [(0, 5), (1, 29)]
    assert list(clusters.alarms) == [0, 1]
    assert clusters.watching == []


def test_the_proportion_counts_alarms_before_their_events():
    clusters = network(3, deadline=None)
    assert clusters.false_discovery_proportion([1, 1, 1]) == 0
    for cluster, onset in enumerate([5, 9, 60]):
        clusters.update(cluster, step(onset))
    assert clusters.watching == [2]
    assert clusters.false_discovery_proportion([5, math.inf, math.inf]) == 0.5


def test_fdr_nears_alpha_but_stays_below_when_most_clusters_have_no_event():
    rng, alpha, proportions = np.random.default_rng(1), 0.3, []
    for _ in range(300):
        clusters = network(8, deadline=150, alpha=alpha, snr=0.3, shape=1, rho=0.02, p_never=0.6)
        onsets = np.where(rng.random(8) < 0.6, np.inf, rng.geometric(0.02, 8) - 1)
        for cluster, onset in enumerate(onsets):
            clusters.update(cluster, rng.exponential(size=(200, 2)) * (1 + 0.3 * (np.arange(200) >= onset))[:, None])
        proportions.append(clusters.false_discovery_proportion(onsets))
    assert alpha / 2 < np.mean(proportions) < alpha


def test_misuse_is_refused():
    detector = Detector(Model([[0, 0]], 1.0, rho=0.1), SENSORS)
    with pytest.raises(ValueError, match="of its own"):
        ParallelClusters([detector, detector])
    with pytest.raises(ValueError, match="whole number"):
        ParallelClusters([detector], deadline=2.5)
    with pytest.raises(ValueError, match="no cluster 1"):
        ParallelClusters([detector]).update(1, step(3))
