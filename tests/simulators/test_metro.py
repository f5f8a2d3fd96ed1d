import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import bayeswass as bw
from bayeswass.simulators import MetroLine

point = bw.Distribution.point
UNIFORM = bw.Distribution.from_histogram([1, 2], [1])


def demand(*rows):
    return pd.DataFrame(rows, columns=["origin", "destination", "tap_in"])


def loads(line, day):
    """Passengers on each train as it leaves each station."""
    change = np.zeros(line.departures.shape, int)
    riders = day[day.train >= 0]
    np.add.at(change, (riders.train, riders.origin), 1)
    np.add.at(change, (riders.train, riders.destination), -1)
    return change.cumsum(axis=1)


def decisions(line, day, x, overload):
    """Rebuild every queue from the table: the rule's probability, and whether they boarded."""
    load, chances, outcomes = loads(line, day), [], []
    for station, group in day.sort_values(["platform", "tap_in"], kind="stable").groupby("origin"):
        train, platform = group.train.to_numpy(), group.platform.to_numpy()
        for k, leaves in enumerate(line.departures[:, station]):
            boards = train[(platform <= leaves) & ((train >= k) | (train < 0))] == k
            room = line.capacity - (load[k, station] - boards.sum())
            ahead = np.arange(len(boards))
            rho = np.where(ahead, room / np.maximum(ahead, 1), np.inf if room > 0 else 0)
            chance = np.clip((rho - 1 + x / 2) / x, 0, 1) if x else (rho > 1) * 1.0
            chances.append(chance if overload else chance * (boards.cumsum() - boards < room))
            outcomes.append(boards)
    return np.concatenate([[], *chances]), np.concatenate([[], *outcomes])


@pytest.fixture(scope="module")
def line():
    return MetroLine()


@pytest.fixture(scope="module")
def day(line):
    return line.simulate(0.5, UNIFORM, rng=0)


def test_passengers_are_conserved(line, day):
    assert len(day) == 72_000 and line.departures.shape[1] == 6
    pd.testing.assert_frame_equal(day[list(line.demand)], line.demand)
    assert day.train.between(0, len(line.departures) - 1).all()
    egress = day.tap_out - line.arrivals[day.train, day.destination]
    assert egress.between(0.5, 2).all()


def test_nobody_boards_a_train_that_has_left(line, day):
    assert (day.platform - day.tap_in).between(1, 2).all()
    assert (day.platform <= line.departures[day.train, day.origin]).all()


def test_trains_fill_up_at_the_first_station_in_the_peaks_only(line, day):
    load = loads(line, day)
    hours = line.departures[load[:, 0] == line.capacity, 0] / 60
    assert load.max() == line.capacity and len(hours) >= 5
    assert (np.minimum(abs(hours - 8), abs(hours - 18)) < 1.5).all()


@pytest.mark.parametrize("overload", [False, True])
@pytest.mark.parametrize("x", [0, 0.3, 1])
def test_loads_obey_the_boarding_rule(x, overload):
    line = MetroLine(x=x, capacity=240, overload=overload)
    day = line.simulate(x, UNIFORM, rng=1)
    chance, boarded = decisions(line, day, x, overload)
    assert boarded[chance == 1].all() and not boarded[chance == 0].any()
    assert (chance == 0).sum() > 1000
    assert (loads(line, day).max() > line.capacity) == (overload and x > 0)
    for low in [0, 0.25, 0.5, 0.75] if x else []:
        band = (low < chance) & (chance < low + 0.25)
        sd = np.sqrt(np.sum(chance[band] * (1 - chance[band])))
        assert abs(boarded[band].sum() - chance[band].sum()) <= 4 * sd


@settings(derandomize=True, deadline=None, max_examples=60, database=None)
@given(
    trips=st.lists(
        st.tuples(
            st.sampled_from([(0, 1), (0, 2), (0, 3), (1, 2), (1, 3), (2, 3)]), st.integers(-5, 20)
        ),
        max_size=50,
    ),
    capacity=st.integers(1, 8),
    x=st.sampled_from([0, 1e-9, 0.4, 1]),
    overload=st.booleans(),
    access=st.sampled_from([point(0), point(1), bw.Distribution.from_histogram([0, 9], [1])]),
)
def test_any_small_line_keeps_the_rules(trips, capacity, x, overload, access):
    departures = np.add.outer([0, 4, 4, 9, 15], [0, 2, 5, 6])
    table = demand(*[(*trip, time) for trip, time in trips])
    line = MetroLine(
        demand=table,
        departures=departures,
        capacity=capacity,
        x=x,
        access=access,
        egress=point(1),
        overload=overload,
    )
    day = line.simulate(x, access, rng=0)
    chance, boarded = decisions(line, day, x, overload)
    assert boarded[chance == 1].all() and not boarded[chance == 0].any()
    assert boarded.sum() == day.tap_out.notna().sum() == len(trips) - (day.train == -1).sum()
    assert overload or loads(line, day).max() <= capacity
    for p in day.itertuples():
        earlier = departures[: p.train if p.train >= 0 else None, p.origin]
        assert p.missed == (earlier >= p.platform).sum()
        assert p.train < 0 or p.tap_out == departures[p.train, p.destination] + 1


def test_an_uncrowded_line_gives_the_times_worked_out_by_hand():
    table = demand((0, 2, 9.0), (1, 2, 11.0), (0, 1, 3.0), (0, 2, 8.5)).set_axis(list("abcd"))
    line = MetroLine(
        demand=table,
        arrivals=[[9, 13, 17], [19, 23, 27]],
        departures=[[10, 14, 18], [20, 24, 28]],
        access={1: point(2)},
        egress={1: point(0.5), 2: point(1)},
    )
    day = line.simulate(1, point(1.5))
    # a reaches the platform half a minute late; d reaches it as the train leaves, and boards.
    assert day.train.to_dict() == {"a": 1, "b": 0, "c": 0, "d": 0}
    assert day.tap_out.to_dict() == {"a": 28, "b": 18, "c": 13.5, "d": 18}
    assert line(1, point(1.5)) == (19 + 10.5 + 9.5) / 3


def test_a_steady_uncrowded_flow_waits_half_a_headway():
    n = 20_000
    table = pd.DataFrame({"origin": 0, "destination": 1, "tap_in": np.arange(n) * 60 / n})
    departures = np.add.outer(np.arange(0, 70, 5), [0, 8])
    line = MetroLine(demand=table, departures=departures, capacity=n, egress=stats.uniform(0, 2))
    access = bw.Distribution.from_histogram([1, 1.5, 2], [3, 1])
    assert line(0.7, access, rng=0) == pytest.approx(1.375 + 5 / 2 + 8 + 1, abs=0.025)


def test_a_full_train_leaves_the_last_to_arrive_behind():
    table = demand((0, 1, 3), (0, 2, 1), (0, 2, 2), (1, 2, 0), (1, 2, 1), (1, 2, 2))
    departures = [[10, 12, 14], [20, 22, 24]]
    line = MetroLine(demand=table, departures=departures, capacity=2, x=0, access=point(1))
    day = line.simulate(0, point(1))
    assert list(day.train) == [1, 0, 0, 1, 1, -1]
    assert list(day.missed) == [1, 0, 0, 1, 1, 2]
    assert list(day.tap_out.isna()) == [False] * 5 + [True]


@pytest.mark.parametrize(
    "law",
    [stats.beta(2, 5, loc=1), stats.rv_histogram(([1, 0, 3], [1, 1.2, 1.7, 2]), density=False)],
)
def test_walks_follow_their_distributions(law):
    line = MetroLine(access={2: law}, egress={4: law})
    day = line.simulate(0.5, law, rng=2)
    access = day.platform - day.tap_in
    egress = day.tap_out - line.arrivals[day.train, day.destination]
    for walks in access[day.origin == 0], access[day.origin == 2], egress[day.destination == 4]:
        assert stats.kstest(walks, law.cdf).pvalue > 1e-4
    assert stats.kstest(access[day.origin == 1], law.cdf).pvalue < 1e-4


def test_the_response_is_the_mean_of_the_full_simulation(line, day):
    first = day[day.origin == 0]
    assert line(0.5, UNIFORM, rng=0) == pytest.approx((first.tap_out - first.tap_in).mean(), 1e-12)


def test_a_seed_reproduces_the_day_and_nothing_changes_the_line(line, day):
    spoilt = line.simulate(0.5, UNIFORM, rng=1)
    assert not spoilt.equals(day)
    for table in spoilt, line.demand:
        table.iloc[:, :] = 0
    line.departures[:], line.arrivals[:] = 0, 0
    copy = pickle.loads(pickle.dumps(line))
    pd.testing.assert_frame_equal(copy.simulate(0.5, UNIFORM, rng=0), day, check_exact=True)


def test_x_matters_only_when_trains_are_crowded(line):
    roomy = MetroLine(capacity=2000)
    assert roomy(0, UNIFORM, rng=0) == roomy(1, UNIFORM, rng=0)
    result = bw.run_design(line, pd.DataFrame({"x": [0, 1], "access": UNIFORM}), 10, seed=0)
    assert result.y[1] - result.y[0] > 10 * result.se.sum()


def test_the_space_is_the_papers():
    assert dict(MetroLine.space) == {
        "x": bw.Interval(0, 1),
        "access": bw.DistributionSpace(1, 2, 3),
    }


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"demand": demand((0, 1, 0), (2, 2, 0))}, "row 1 is no trip"),
        ({"demand": demand((0, 6, 0))}, "numbered 0 to 5"),
        ({"demand": demand((0.5, 1, 0))}, "row 0 is no trip"),
        ({"demand": demand((0, 1, np.nan))}, "'tap_in' of demand is NaN or infinite in row 0"),
        ({"demand": demand((0, 1, "08:00"))}, "holds '08:00'"),
        ({"demand": pd.DataFrame({"origin": [0]})}, "columns"),
        ({"arrivals": [[0, 1]]}, "needs departures"),
        ({"departures": [0, 1]}, "a row for each train"),
        ({"departures": [["8:00", "8:05"]]}, "numbers of minutes"),
        ({"departures": [[0, 1]], "arrivals": [[0, 1, 2]]}, "shape"),
        ({"departures": [[0, np.nan]]}, "train 0 at station 1 has no finite time"),
        ({"departures": [[0, 1]], "arrivals": [[0, 2]]}, "departs before it arrives"),
        ({"departures": [[5, 1]]}, "before it has left the previous"),
        ({"departures": [[0, 9], [1, 5]]}, "train 1 at station 1 departs before an earlier"),
        ({"capacity": 0}, "capacity"),
        ({"x": {2: 1.5}}, "x at station 2 must be"),
        ({"access": {0: UNIFORM}}, "cannot be set for station 0"),
        ({"egress": stats.norm(1, 1)}, "Truncate it at zero"),
    ],
)
def test_a_bad_line_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        MetroLine(**options)


def test_bad_inputs_are_refused(line):
    for x in -0.1, 1.1, np.nan, "0.5":
        with pytest.raises(ValueError, match="x must be a number from 0 to 1"):
            line(x, UNIFORM)
    with pytest.raises(TypeError, match="from_samples"):
        line(0.5, [1.2, 1.4])


def test_a_mean_that_does_not_exist_is_an_error():
    with pytest.raises(ValueError, match="leaves 1 of the first station's"):
        MetroLine(demand=demand((0, 1, 400), (0, 1, 5000)))(0.5, UNIFORM)
    with pytest.raises(ValueError, match="Nobody enters"):
        MetroLine(demand=demand((1, 2, 400)))(0.5, UNIFORM)
