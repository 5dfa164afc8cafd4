"""The forecast, on histories whose truth is known because the tests draw them."""

import numpy as np
import pytest

from evaluation.history import Sales, forecast_demand
from evaluation.history.forecasting.forecast import Forecast, Knowledge, summarise

MONDAY = np.datetime64("2021-01-04")
WEEK = np.array([20, 20, 20, 20, 30, 50, 35])


def drawn(means, seed=0):
    return np.random.default_rng(seed).poisson(means).astype(float)


def expected(quantities, days=7, start=MONDAY, marks=None, **options):
    sales = Sales({"loaf": np.array(quantities, float)}, start, sold_out={} if marks is None else {"loaf": marks})
    return forecast_demand(sales, "loaf", days, **options).mean(axis=0)


@pytest.mark.parametrize("start", [MONDAY, None])
def test_weekdays_are_learned_with_or_without_dates(start):
    assert expected(drawn(np.tile(WEEK, 30)), start=start) == pytest.approx(WEEK, rel=0.1)


def test_two_weeks_of_data_beat_their_own_mean():
    histories = [drawn(np.tile(WEEK, 2), seed) for seed in range(20)]
    ours = np.mean([abs(expected(history) - WEEK) for history in histories])
    assert ours < 0.5 * np.mean([abs(history.mean() - WEEK) for history in histories])


def test_the_first_surprise_of_a_short_history_is_not_taken_as_a_lasting_bias():
    assert 20 < expected([20, 21, 19, 20, 22, 18, 20, 50])[0] < 35


@pytest.mark.parametrize("weekdays", [[0], [0, 3], [5, 6]])
def test_an_item_that_sells_on_few_weekdays_is_expected_in_full_on_those(weekdays):
    means = 30 * np.isin(np.arange(7), weekdays)
    assert expected(drawn(np.tile(means, 10))) == pytest.approx(means, rel=0.15, abs=0.1)


def test_a_slow_sellers_empty_days_follow_its_weekdays():
    means = np.array([0.3, 0.3, 0.3, 0.3, 0.8, 3, 3])
    forecasts = np.mean([expected(drawn(np.tile(means, 60), seed)) for seed in range(10)], axis=0)
    assert forecasts == pytest.approx(means, rel=0.2, abs=0.15)


def test_growth_does_not_hide_the_weekdays():
    means = np.tile(WEEK, 29) * np.geomspace(1, 10, 203)
    assert expected(drawn(means[:-7])) == pytest.approx(means[-7:], rel=0.15)


@pytest.mark.parametrize("written_as", [0, np.nan])
def test_closed_days_do_not_pull_the_level_down(written_as):
    quantities = drawn(np.full(140, 40))
    quantities[::7] = quantities[120:134] = written_as
    quantities[35] = 40  # One Monday was open.
    monday, *others = expected(quantities)
    assert monday == 0
    assert others == pytest.approx([40] * 6, rel=0.1)


@pytest.mark.parametrize("day", [2, 60, 139])
@pytest.mark.parametrize("freak", [0, 1, 5000])
def test_one_freak_day_changes_little(day, freak):
    quantities = drawn(np.full(140, 40))
    quantities[day] = freak
    assert expected(quantities).mean() == pytest.approx(40, rel=0.15)


@pytest.mark.parametrize(
    ("means", "truth"),
    [
        ([0] * 300 + [20] * 10, 20),
        ([20] * 55 + [0] * 45, 0),
        ([20] * 60 + [0] * 250 + [20] * 5, 20),
        ([20] * 100 + [80] * 14, 80),
        ([80] * 100 + [20] * 14, 20),
        ([0.1] * 700, 0.1),
        ([0] * 50, 0),
    ],
    ids=["new", "ended", "back in season", "jumped", "fell", "rare", "never sold"],
)
def test_items_that_come_and_go(means, truth):
    assert expected(drawn(means)).mean() == pytest.approx(truth, rel=0.2, abs=0.05)


def test_a_date_that_stood_out_in_earlier_years_is_expected_again():
    dates = MONDAY + np.arange(1088)
    month_day = np.array([str(date)[5:] for date in dates])
    means = np.select([month_day == "12-23", month_day == "12-25"], [200, 0], 50)
    before, eve, _, christmas = expected(drawn(means)[: np.flatnonzero(month_day == "12-22")[-1]], 4)
    assert before == pytest.approx(50, rel=0.15)
    assert (eve > 120, christmas < 10) == (True, True)


def test_holidays_foresee_a_closing_day_that_no_earlier_year_shows():
    shut = np.array(["2021-04-02", "2021-04-05", "2021-05-01", "2021-05-13", "2021-05-24"], "datetime64[D]")
    dates = np.arange(MONDAY, np.datetime64("2021-10-03"))  # The next day is the Day of German Unity.
    quantities = drawn(np.where(np.isin(dates, shut), 0, 50))
    assert expected(quantities)[0] > 45
    assert expected(quantities, holidays="DE")[0] < 15
    with pytest.raises(ValueError, match="ISO code"):
        expected(quantities, holidays="Atlantis")


def test_intervals_cover_and_follow_a_spread_that_changes():
    spread = np.repeat([5, 25], 300)
    quantities = np.random.default_rng(0).normal(200, spread).round()
    forecast = Forecast(Sales({"loaf": quantities}, MONDAY), "loaf", 1, Knowledge())
    _, low, high = np.hstack([summarise(forecast.scenarios(day, np.array([day]))) for day in range(600)])
    for days in (slice(100, 300), slice(400, 600)):
        assert 0.72 <= np.mean(((low <= quantities) & (quantities <= high))[days]) <= 0.88
        assert np.mean((high - low)[days]) == pytest.approx(2 * 1.2816 * spread[days][0], rel=0.2)


def test_sold_out_days_are_a_lower_bound():
    random = np.random.default_rng(0)
    demand, stocked = random.normal(100, 25, 400).round(), random.integers(80, 120, 400)
    sold = np.minimum(demand, stocked)
    assert expected(sold).mean() < 93
    assert expected(sold, marks=demand >= stocked).mean() == pytest.approx(100, rel=0.04)


def test_a_users_forecast_sets_the_mean_and_its_own_errors_set_the_spread():
    means = np.random.default_rng(1).choice([50.0, 400.0], 203)
    means[200:] = 400, np.nan, 1000
    sales = Sales({"loaf": drawn(means[:200])}, MONDAY)
    ours = forecast_demand(sales, "loaf", 3)
    reaching_back = forecast_demand(sales, "loaf", 3, forecast=Sales({"Loaf": means}, MONDAY))
    only_ahead = forecast_demand(sales, "loaf", 3, forecast=Sales({"loaf": means[200:]}, MONDAY + 200))
    for scenarios in (reaching_back, only_ahead):
        assert scenarios.mean(axis=0)[[0, 2]] == pytest.approx([400, 1000], rel=0.001)
        assert (scenarios[:, 1] == ours[:, 1]).all()
    assert reaching_back[:, 0].std() == pytest.approx(20, rel=0.5)
    assert only_ahead[:, 0].std() > 100
