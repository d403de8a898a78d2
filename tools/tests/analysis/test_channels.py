"""Channels, and when their shares are withheld."""

import numpy as np
from committors import three_holes

from diffsim_tools.analysis.channels import (
    Channel,
    ChannelMetric,
    residence_times,
    with_shares,
    without_outliers,
)
from diffsim_tools.analysis.paths import Paths
from diffsim_tools.states import States


def test_no_shares_if_walkers_keep_to_their_channels_or_few_reach_one():
    case = three_holes(friction=20)[0]
    states, tops = States.of_case(case), np.array([[0, -0.4], [0, 1.4]])
    lines = [np.array([[-1, 0], top, [1, 0]]) for top in tops] * 20
    paths = Paths(np.tile(tops, (20, 1)), None, np.tile([0, 1], (40, 1)), lines)
    metric, channels = (
        ChannelMetric(case, paths),
        [Channel(paths, None, top, 3.0, 0.1) for top in tops],
    )

    def shares(visits, walker, weights=(3, 1), flat=False):
        stay, weight = residence_times(channels, metric, states, tops[visits]), np.tile(weights, 20)
        weight = weight / weight.sum()
        found, why_not = with_shares(
            channels, metric, paths, weight=weight, group=walker, residence=stay, flat=flat
        )
        return why_not or [round(channel.share, 9) for channel in found]

    frame, walker = np.indices((100, 40))
    assert shares((frame // 5 + walker) % 2, walker[0]) == [0.75, 0.25]
    assert "seldom move" in shares((frame // 50 + walker) % 2, walker[0])
    assert "seldom brings" in shares((frame // 5 + walker) % 2, walker[0] % 6)

    visits, few = (frame // 5 + walker) % 2, np.where(walker[0] % 2, 1, walker[0])  # at the second
    assert "seldom brings" in shares(visits, few, (9, 1))
    assert "seldom brings" in shares(visits, few, (3, 1), flat=True)
    assert shares(visits, few, (9, 1), flat=True) == [0.9, 0.1]


def test_a_few_paths_between_two_channels_do_not_join_them():
    y = np.array([-0.5, -0.3, -0.3, -0.2, 0.7, 0.9, *np.linspace(1.0, 1.5, 12)])
    tops, joins = np.column_stack([0 * y, y]), np.tile([0, 1], (len(y), 1))
    paths = Paths(tops, None, joins, [np.array([[-1, 0], top, [1, 0]]) for top in tops])
    _, lower = ChannelMetric(three_holes(friction=20)[0], paths).groups(
        tops, joins, np.ones(len(y))
    )
    assert lower.tolist() == [0, 1, 2, 3]


def test_a_lone_path_is_kept_if_it_alone_shows_a_step_of_the_way():
    joins, groups = np.array([[0, 2], [0, 2], [0, 2], [1, 2]]), [[0, 1], [2], [3]]
    assert without_outliers(groups, joins) == [[0, 1], [3]]
