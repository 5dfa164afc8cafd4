"""What shops know and what befalls them: deliveries, counts, empty days, events, and an unfinished export."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from evaluation.history import Sales, backtest, forecast_demand, order_sheet, read_sales
from evaluation.history.forecasting.calendar import calendar_of
from evaluation.history.sales import today
from perish_env import PerishableEnv, Problem
from policies import Optimal, ScenarioPolicy
from tests.evaluation.history.test_forecast_orders import MONDAY, drawn, write

DAILY = {"lifetime": 1, "price": 3, "unit_cost": 1}
FLAGS = ["--lifetime", 1, "--price", 3, "--unit-cost", 1]
NEWSVENDOR = 22  # The quantile 2/3 of poisson(20).


def order(quantities, start=MONDAY, **options):
    return order_sheet(Sales({"loaf": np.asarray(quantities, float)}, start), **DAILY | options)[0]


def frame(start=MONDAY, **columns):
    days = max(map(len, columns.values()))
    return pd.DataFrame({"date": start + np.arange(days), **columns})


@pytest.mark.parametrize("issuing", ["fifo", "lifo"])
@pytest.mark.parametrize("column", ["delivered", "leftover"])
def test_deliveries_or_leftovers_give_the_stock_and_the_days_that_sold_out(column, issuing):
    random = np.random.default_rng(0)
    deliveries = random.integers(4, 18, 200)
    deliveries[-2:] = 25
    env = PerishableEnv(lifetime=3, issuing=issuing, history=random.poisson(10, 200), max_order=99)
    state, _ = env.reset()
    sold, left = [], []
    for delivered in deliveries.tolist():
        state, *_, info = env.step(delivered)
        sold.append(info["sales"])
        left.append(state.sum() + info["waste"])
    table = frame(loaf=sold, shelf=deliveries if column == "delivered" else left)
    shown = []

    def forecaster(sales, item, days):
        shown.append(sales)
        return [[70] * days]

    options = {"lifetime": 3, "issuing": issuing, "forecaster": forecaster, "holding_cost": 0.1}
    (row,) = order_sheet(table, **{f"{column}_column": "shelf"}, **options)
    assert row["order"] == 70 - state.sum() < 50
    assert shown[0].leftovers["loaf"].tolist() == left
    assert shown[0].sold_out["loaf"][np.equal(left, 0)].all()
    assert not shown[0].sold_out["loaf"][np.greater(left, 1)].any()


def test_the_reader_marks_a_day_with_nothing_left():
    table = frame(qty=[5, 7, 0, 3], baked=[5, 9, 0, 4], left=[0, 2, None, 1])
    assert read_sales(table, delivered_column="baked").sold_out["qty"].tolist() == [True, False, True, False]
    marks = read_sales(table, quantity_column="qty", leftover_column="left").sold_out["qty"]
    assert marks.tolist() == [True, False, False, False]
    with pytest.raises(ValueError, match="line 3: 'two' in the column 'left' is not a quantity"):
        read_sales(frame(qty=[5, 7], left=[0, "two"]), leftover_column="left")
    with pytest.raises(ValueError, match="leftovers of several items"):
        read_sales(frame(loaf=[5, 7], tart=[1, 2], left=[0, 1]), leftover_column="left")


def test_a_count_with_no_ages_is_spread_by_the_deliveries_or_else_by_the_sales():
    options = {"lifetime": 4, "stock_total": 12, "holding_cost": 0.1, "forecaster": lambda *asked: [[3] * asked[2]]}
    table = frame(loaf=[3] * 30, got=[3] * 27 + [21, 0, 0])
    old, fresh = (
        order_sheet(table, lead_time=1, **reading, **options)[0]
        for reading in ({"delivered_column": "got"}, {"quantity_column": "loaf"})
    )
    assert (old["order"], fresh["order"]) == (3, 0)  # All that is counted expires tonight, or most of it lasts.
    assert "Nothing gives the ages" in fresh["warning"]


def test_sales_that_sank_to_a_flat_line_are_not_taken_as_demand(caplog):
    policy = ScenarioPolicy(lifetime=1, holding_cost=0, shortage_cost=3, purchase_cost=2, waste_cost=0)
    sold = drawn([20] * 56).tolist()
    for wanted in drawn([20] * 160, 1):
        sold.append(min(wanted, policy.order([], forecast_demand(Sales({"loaf": np.array(sold)}, MONDAY), "loaf", 1))))
    sold += [min(sold[-1], 5)] * 14
    row = order(sold, unit_cost=2)
    assert "sunk to a flat" in row["warning"]
    assert 13 <= row["order"] <= 20
    assert order([*sold, row["order"]], unit_cost=2)["order"] >= 13
    assert "Nothing says which days sold out" in caplog.text


@pytest.mark.parametrize(
    "quantities", [[10] * 99, [20] * 99 + [5] * 99, drawn([0.4] * 300), drawn([20] * 99 + [5] * 99)]
)
def test_other_sales_are_no_flat_line(quantities):
    assert order(quantities)["warning"] is None


@pytest.mark.parametrize("silent_days", [2, 5, 13, 14])
def test_a_steady_seller_is_ordered_until_14_silent_days_have_passed(silent_days):
    row = order([*drawn([20] * 200), *[0] * silent_days])
    assert row["order"] == pytest.approx(NEWSVENDOR * (silent_days < 14), abs=1)
    assert ("Is it still on sale?" in row["warning"]) == (silent_days < 14)


def test_an_event_with_no_past_is_a_warning():
    events = pd.DataFrame({"date": [MONDAY + 60], "event": "Fair!"})
    assert "'fair' on Friday 2024-03-01 has no past day" in order(drawn([20] * 60), events=events)["warning"]


def test_an_open_day_ends_a_break():
    events = pd.DataFrame({"date": [MONDAY + 230], "event": "open"})
    assert order([*drawn([20] * 200), *[0] * 30], events=events)["order"] == pytest.approx(NEWSVENDOR, abs=1)


def test_in_the_closed_loop_a_break_costs_little_and_is_no_trap():
    demand = drawn([20] * 150 + [0] * 30 + [20] * 30)
    result = backtest(Sales({"loaf": demand}, MONDAY), closed_loop=True, replay_share=1 / 3, **DAILY)
    orders = result.items["loaf"].all_replays["forecast"].orders
    assert orders[10:40].sum() < 6 * 20
    assert orders[-20:].min() >= 18


def test_the_closed_loop_orders_what_a_ledger_does(tmp_path):
    demand = drawn([20] * 90)
    result = backtest(Sales({"loaf": demand}, MONDAY), closed_loop=True, **DAILY)
    sold, orders = demand[:60].tolist(), []
    for wanted in demand[60:]:
        orders.append(order(sold, ledger=tmp_path / "ledger.csv")["order"])
        sold.append(min(wanted, orders[-1]))
    assert result.items["loaf"].all_replays["forecast"].orders.tolist() == orders[3:]
    base, *_, row, _ = result.to_rows()
    assert row["saving_percent_of_profit"] == pytest.approx(
        100 * (row["profit_per_week"] / base["profit_per_week"] - 1)
    )


def test_a_slow_seller_that_pays_is_stocked():
    costs = {"holding_cost": 0, "shortage_cost": 4, "purchase_cost": 3, "waste_cost": 0}
    best = Optimal.fit(Problem(lifetime=10, demand="poisson(0.2)", max_position=4, **costs)).order([0] * 9)
    assert order(drawn([0.2] * 700), lifetime=10, stock=[0] * 9, price=4, unit_cost=3)["order"] == best == 1


def test_a_closed_weekday_that_opened_each_year_is_ordered_for_and_the_next_is_not():
    dates = pd.date_range("2021-01-04", "2024-06-23")
    is_fair = (dates.month == 6) & (dates.day_of_week == 6) & ((dates.day - 1) // 7 == 2)
    quantities = drawn(np.where(is_fair, 120, 30 * (dates.day_of_week < 6)))
    start = np.datetime64("2021-01-04")
    assert order(quantities, start, date="2024-06-16")["order"] == pytest.approx(125, rel=0.15)
    assert [order(quantities, start, date=date)["order"] for date in ("2024-06-09", "2024-06-23")] == [0, 0]


def test_a_weekend_item_that_sells_on_holidays_is_ordered_for_a_new_one():
    start = np.datetime64("2024-01-01")
    calendar = calendar_of(start, 366, "DE")
    quantities = drawn(60 * ((calendar.weekday > 4) | calendar.holiday))
    assert order(quantities, start, date="2024-10-03", holidays="DE")["order"] == pytest.approx(63, rel=0.15)
    assert order(quantities, start, date="2024-10-02", holidays="DE")["order"] == 0


def test_a_holiday_is_matched_though_two_fell_on_its_day():
    """In Norway, Whit Monday of 2027 is Constitution Day too."""
    start = np.datetime64("2027-01-01")
    now, before = (int((np.datetime64(day) - start).astype(int)) for day in ("2028-05-17", "2027-05-17"))
    assert calendar_of(start, 730, "NO").same_occasion[now] == before


@pytest.mark.parametrize("odd", [20.5, 4006381333931])
@pytest.mark.parametrize("day", [0, 50, 199])
def test_one_half_loaf_or_barcode_sets_no_step(odd, day, perish):
    quantities = drawn([20] * 200)
    quantities[day] = odd
    row = order(quantities)
    assert row["order"] in (NEWSVENDOR - 1, NEWSVENDOR, NEWSVENDOR + 1)
    assert ("barcode" in (row["warning"] or "")) == (odd > 21)
    assert backtest(Sales({"loaf": quantities}, MONDAY), replay_share=0.05, **DAILY).items["loaf"].fit.step == 1


def test_events_close_a_day_and_their_effect_is_learned_from_earlier_days_alone():
    is_offer = np.random.default_rng(1).random(308) < 0.1
    is_offer[300:] = [True, False, False, True, False, False, False, False]
    sales = Sales(
        {name: drawn(np.where(is_offer, lift, 20))[:300] for name, lift in (("loaf", 60), ("bun", 20))}, MONDAY
    )
    rows = [(MONDAY + day, "Offer", "") for day in np.flatnonzero(is_offer)]
    events = pd.DataFrame([*rows, (MONDAY + 302, "closed", ""), (MONDAY + 302, "open", "BUN")])
    events.columns = ["date", "event", "item"]
    sheets = [order_sheet(sales, events=events, date=MONDAY + day, **DAILY) for day in (300, 301, 302)]
    orders = [row["order"] for sheet in sheets for row in sheet]
    assert orders == pytest.approx([63, NEWSVENDOR, NEWSVENDOR, NEWSVENDOR, 0, NEWSVENDOR], rel=0.1)

    def replayed(history, **options):
        return backtest(history, items="loaf", **options, **DAILY).items["loaf"].all_replays["forecast"]

    informed = replayed(sales, events=events)
    assert informed.cost.mean() < 0.9 * replayed(sales).cost.mean()
    changed = Sales({"loaf": np.append(sales.quantities["loaf"][:260], [99] * 40)}, MONDAY)
    assert replayed(changed, events=events[:-1]).orders[:51].tolist() == informed.orders[:51].tolist()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("date,event\nsoon,closed\n", "line 2: 'soon' is not a date"),
        ("date,event\n2024-03-01,closed\n2024-03-01,Open\n", "both closed and open on 2024-03-01"),
        ("date,event\n01/02/2024,closed\n", "set --date-order"),
        ("date,what\n2024-03-01,closed\n", "a header of date, event"),
    ],
)
def test_a_bad_events_file_is_named(perish, text, cause):
    write("sales.csv", loaf=[10] * 28)
    Path("events.csv").write_text(text)
    status, _, errors = perish("order", "sales.csv", "--events", "events.csv", *FLAGS)
    assert (status, cause in errors) == (2, True)


def test_a_stale_export_warns_and_today_is_today():
    start = today() - 204
    quantities = drawn(np.where(np.arange(200) % 7 == 204 % 7, 60, 20))
    assert "5 days ago" in order(quantities, start)["warning"]
    row = order(quantities, start, date="today")
    assert (row["date"], row["order"]) == (str(today()), pytest.approx(63, rel=0.1))
    assert order(quantities, today() - 200)["warning"] is None
    assert "may not be over" in order(quantities, today() - 199)["warning"]


@pytest.mark.parametrize("form", ["typed", "text", "apart"])
def test_a_last_day_that_was_cut_off_is_ordered_for(form):
    times = pd.DatetimeIndex(
        [day + pd.Timedelta(hours=hour) for day in pd.date_range(MONDAY, periods=60) for hour in range(7, 19)]
    )
    table = pd.DataFrame({"date": times, "item": "loaf", "qty": drawn([3] * len(times))})
    if form == "text":
        table["date"] = times.strftime("%m/%d/%Y %I:%M %p")
    if form == "apart":
        table = table.assign(date=times.strftime("%Y-%m-%d"), time=times.strftime("%H:%M:%S"))
    whole, cut = (order_sheet(rows, **DAILY)[0] for rows in (table, table[:-8]))
    assert (whole["date"], whole["warning"], cut["date"]) == ("2024-03-01", None, "2024-02-29")
    assert "end at 10:00" in cut["warning"]


def test_a_last_day_that_is_far_too_low_is_questioned():
    assert "If the export was taken before its end" in order([*drawn([50] * 60), 4])["warning"]


def test_delivery_days_are_order_days_a_lead_time_later():
    options = {"lifetime": 4, "lead_time": 2, "stock": [0] * 5}
    items = pd.DataFrame({"item": ["loaf"], "Delivery days": "wed,sat"})
    quantities = drawn([20] * 70)
    expected = order(quantities, order_days="mon,thu", **options)
    assert expected["order"] > 50
    assert order(quantities, delivery_days="wed,sat", **options) == expected
    assert order(quantities, items=items, order_days="tue", **options) == expected
    with pytest.raises(ValueError, match="delivery_days sets order_days"):
        order(quantities, delivery_days="wed", order_days="mon", **options)


def test_a_bad_cell_gives_its_own_reason():
    rows = order_sheet(frame(cake=[3] * 30, loaf=[5] * 9 + ["12 pcs?"] + [5] * 20), **DAILY)
    assert "line 11: '12 pcs?' is not a quantity" in rows[1]["warning"]


def test_the_issuing_that_is_assumed_is_said_and_tables_fit_a_terminal(perish):
    name = "A wholemeal sourdough loaf with pumpkin seeds"
    write("sales.csv", **{name: drawn([2000] * 40), "bun": drawn([9] * 40)})
    flags = ["--lifetime", 2, "--price", 3, "--unit-cost", 1]
    sheet = ["order", "sales.csv", "--items", "items.csv", "--stock", 0, "--case-pack", 2, *flags]
    Path("items.csv").write_text(blank := perish("items", "sales.csv")[1])
    outputs = [perish(*command)[1] for command in (sheet, ["backtest", "sales.csv", *flags])]
    assert "pick the oldest" in blank
    assert "pick the oldest" in outputs[0]
    assert "pick the oldest" not in perish(*sheet, "--issuing", "lifo")[1]
    assert max(len(line) for output in outputs for line in output.splitlines() if line.startswith("--")) <= 80
    assert json.loads(perish(*sheet, "--format", "json")[1])[0]["item"] == name


@pytest.mark.slow
@pytest.mark.in_ci
def test_a_weekday_that_was_given_up_is_tried_again():
    """Mondays were empty half of the time, and now sell. An order of nothing would never show that."""
    means = np.full(420, 20.0)
    means[:280:7] *= np.random.default_rng(0).random(40) < 0.45
    result = backtest(
        Sales({"loaf": drawn(means)}, MONDAY), closed_loop=True, replay_share=1 / 3, **DAILY | {"unit_cost": 1.6}
    )
    mondays = result.items["loaf"].all_replays["forecast"].orders[::7]
    assert mondays[:4].any()
    assert mondays[0] < 5
    assert mondays[-1] > 10
