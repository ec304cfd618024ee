import pandas as pd
import pytest

from xosg._plots.pair import Pair


@pytest.mark.parametrize(
    ("time", "steps"),
    [
        ("2014-01-02T06:00+03:00", [9]),
        (pd.Timestamp("2014-01-02 06:00", tz="Asia/Riyadh"), [9]),
        (slice("2014-01-01T06:00+03:00", "2014-01-01T01:00-05:00"), [1, 2]),
    ],
)
def test_a_time_with_a_zone_picks_the_step_of_that_moment(ds, time, steps):
    assert Pair.of(ds, ds, None, None).steps(time).tolist() == steps
