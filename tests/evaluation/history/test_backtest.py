import csv
import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from evaluation import evaluate
from evaluation.history import Sales, backtest, fit_demand, read_sales
from evaluation.history.ordering.advice import advise_by_policy, simulated_chances
from evaluation.history.replaying.item_results import _half_width
from evaluation.history.replaying.replay import Course, FixedFollower, replay
from perish_env import Problem
from policies import BaseStock, Externality, load

ROOT = Path(__file__).parents[3]
SAMPLE, YAZ = ROOT / "examples" / "generated_sales.csv", ROOT.parent / "shared" / "data" / "yaz" / "sales.csv"
COSTS = {"lifetime": 2, "holding_cost": 0.1, "shortage_cost": 8, "waste_cost": 3}
MONDAY = np.datetime64("2024-01-01")
WEEK = np.arange(1400) % 7


def replay_fixed(problem, policy, demand, cycle_days, warm_up=0):
    course = Course(np.arange(len(demand)), cycle_days, demand, warm_up)
    return replay(problem, {"policy": FixedFollower(problem, policy)}, course).replays["policy"]


@pytest.mark.parametrize(
    ("draw", "families", "by_weekday", "step"),
    [
        (lambda random: random.poisson(2, 1400), ("poisson", "negative binomial", "empirical"), False, 1),
        (lambda random: random.negative_binomial(1, 1 / 31, 1400), ("negative binomial", "gamma"), False, 1),
        (lambda random: random.poisson(10 + 10 * (WEEK == 5)), ("poisson", "negative binomial"), True, 1),
        (lambda random: random.gamma(3, 7000, 1400).round(), ("gamma", "negative binomial"), False, 1000),
        (lambda random: random.normal(20_000, 400, 1400), ("normal", "gamma"), False, 100),
        (lambda random: random.gamma(4, 0.125, 1400), ("gamma",), False, 0.02),
        (lambda random: random.choice([0, 12], 1400), ("empirical",), False, 1),
    ],
)
def test_the_fit_finds_what_made_the_sales(draw, families, by_weekday, step):
    sales = draw(np.random.default_rng(0))
    fit = fit_demand(sales, WEEK)
    assert (fit.family in families, fit.by_weekday, fit.step) == (True, by_weekday, step)
    assert Problem(demand=fit.demand, step=fit.step, **COSTS).mean_demand == pytest.approx(sales.mean(), rel=0.01)


def test_a_weekday_with_no_record_is_closed_and_stock_ages_through_it():
    quantities = np.where(WEEK[:70] == 6, np.nan, 5.0)
    result = backtest(Sales({"milk": quantities}, MONDAY), **COSTS).items["milk"]
    assert "none on Sunday" in str(result.fit)
    assert result.demand.tolist() == [5, 5, 5, 5, 5, 5, 0] * 3
    assert [row["average_cost"] for row in result.to_rows()] == [0] * 6


def test_changing_the_replayed_days_cannot_change_the_fitted_policies(tmp_path):
    sales, saved = read_sales(SAMPLE), []
    changed = sales.quantities["bread"].copy()
    changed[127:] = changed[127:] * 40.5
    for quantities in (sales.quantities["bread"], changed):
        result = backtest(Sales({"bread": quantities}, sales.start), **COSTS)
        assert result.first_replayed == 127
        for own in result.items["bread"].replays.values():
            own.policy.save(tmp_path / "policy")
            saved.append(((tmp_path / "policy").read_bytes(), own.cost.mean()))
    assert len(saved) == 8
    for (before, cost), (after, other_cost) in zip(saved[:4], saved[4:], strict=True):
        assert before == after
        assert other_cost > 10 * cost


@pytest.mark.parametrize("changes", [{}, {"issuing": "lifo", "lead_time": 1, "fixed_order_cost": 2, "max_order": 9}])
def test_the_environment_replays_a_history_as_the_backtest_does(make, changes):
    problem, history = make(demand="poisson(4); poisson(9)", **changes), np.random.default_rng(0).poisson(7, 30)
    policy, env = BaseStock(problem, [12, 17]), gym.make("perish_env:Perishable-v0", problem=problem, history=history)
    (observation, _), infos, truncated = env.reset(), [], False
    while not truncated:
        observation, _, _, truncated, info = env.step(policy.action(observation))
        infos.append(info)
    assert [info["demand"] for info in infos] == history.tolist()
    assert [info["cost"] for info in infos] == pytest.approx(
        replay_fixed(problem, policy, history, np.arange(30) % 2).cost
    )
    with pytest.raises(gym.error.ResetNeeded):
        env.step(0)
    with pytest.raises(ValueError, match="history must be in multiples of step"):
        gym.make("perish_env:Perishable-v0", history=[1.5])


def test_sales_off_the_grid_are_replayed_as_they_happened(make):
    problem = make(lifetime=1, demand="gamma(1000, 300)", step=100, purchase_cost=2)
    result = replay_fixed(problem, BaseStock(problem, 1000), np.array([937.0, 1024.0]), np.zeros(2, int))
    assert result.cost == pytest.approx([2000 + 63 * 6, 2000 + 24 * 10])


@pytest.mark.slow
@pytest.mark.in_ci
def test_savings_intervals_cover_the_true_saving(make):
    problem, covered = make(demand="poisson(5)", lifetime=2), []
    policies = BaseStock(problem, 6), BaseStock(problem, 9)
    true = np.subtract(*(evaluate(problem, policy).average_cost for policy in policies))
    for seed in range(200):
        demand = np.random.default_rng(seed).poisson(5, 146)
        savings = np.subtract(
            *(replay_fixed(problem, policy, demand, np.zeros(146, int), 6).cost for policy in policies)
        )
        covered.append(abs(savings.mean() - true) <= _half_width(savings))
    assert 0.9 <= np.mean(covered) <= 0.99


def test_one_bad_item_does_not_stop_the_others_and_names_stay_text(perish, tmp_path):
    header, *rows = csv.reader(SAMPLE.read_text().splitlines())
    rows[3][1] = "#REF!"
    name = "=HYPERLINK(1)<b>[red]../x\x1b[0m"
    with open("sales.csv", "w", newline="") as file:
        csv.writer(file).writerows([[header[0], "bread", name], *(row[:3] for row in rows)])
    status, output, errors = perish("backtest", "sales.csv", "--format", "json")
    assert (status, {row["item"] for row in json.loads(output)}) == (1, {name})
    assert "bread has no result: line 5" in errors
    assert perish("backtest", "sales.csv", "--format", "json")[1] == output
    assert perish("backtest", "sales.csv", "--format", "csv")[1].splitlines()[1].startswith("'=HYPERLINK")
    table = perish("backtest", "sales.csv")[1]
    assert "[red]" in table
    assert "\x1b" not in table
    assert [path.name for path in tmp_path.iterdir()] == ["sales.csv"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["backtest", "sales.csv", "--report", "sales.csv"], "would overwrite"),
        (["backtest", "sales.csv", "--report", "link.csv"], "would overwrite"),
        (["order", "sales.csv", "--table", "./sales.csv"], "would overwrite"),
        (["order", "sales.csv", "--table", "a", "--save", "a"], "would overwrite"),
        (["backtest", "missing.csv"], "missing.csv"),
        (["backtest", "sales.csv", "--item", "bred"], "did you mean 'bread'"),
        (["backtest", "sales.csv", "--replay-share", "0.95"], "at least 14 days"),
        (["backtest", "sales.csv", "--waste-cost", "-1"], "waste_cost"),
        (["order", "sales.csv", "--stock", "1,2"], "--item"),
        (["order", "sales.csv", "--item", "cake", "--stock", "1"], "--stock takes 2 numbers"),
        (["order", "sales.csv", "--item", "cake", "--stock", "1,-2"], "--stock takes 2 numbers"),
        (["order", "sales.csv", "--item", "cake", "--stock", "1,2", "--date", "1/2/24"], "--date must be"),
        (["order"], "give a sales file"),
    ],
)
def test_bad_input_exits_2_and_touches_nothing(perish, arguments, message):
    Path("sales.csv").write_bytes(SAMPLE.read_bytes())
    Path("link.csv").symlink_to("sales.csv")
    status, output, errors = perish(*arguments)
    assert (status, output, errors.count("\n")) == (2, "", 1)
    assert message in errors
    assert Path("sales.csv").read_bytes() == SAMPLE.read_bytes()


def test_an_order_its_saved_policy_and_its_table_agree(perish):
    question = ["--stock", "3,5", "--date", "2024-07-06"]
    status, text, _ = perish("order", SAMPLE, "--item", "Bread", *question, "--save", "bread", "--table", "table.csv")
    order = load("bread").order([3, 5], day=5)
    assert (status, text.splitlines()[0]) == (0, f"Order {order:g}.")
    assert all(words in text for words in ("running out", "last unit ordered expires", "externality", "Saturday"))
    assert json.loads(perish("order", "--policy", "bread", *question, "--format", "json")[1])[0]["order"] == order
    table = {row["key"]: float(row["order"]) for row in csv.DictReader(Path("table.csv").read_text().splitlines())}
    assert table["Saturday|3|5"] == order > table["Sunday|3|5"]


def test_stock_off_the_grid_is_rounded_aloud_and_lifo_gets_an_answer(perish):
    question = ["--item", "rolls", "--lifetime", 2, "--stock", 123, "--issuing", "lifo"]
    status, text, _ = perish("order", SAMPLE, *question, "--policy", "base-stock")
    assert status == 0
    assert "The stock was taken as 120, in steps of 10" in text
    assert "Monday 2024-07-01" in text


def test_the_chances_of_an_order_match_a_simulation(make):
    policy = Externality.fit(make(demand="geometric(3); geometric(8)", lifetime=2, lead_time=1))
    advice = advise_by_policy(policy, 1, [2, 4])
    simulated = simulated_chances(policy, 1, np.array([2, 4]), int(advice.order))
    assert (advice.shortage_chance, advice.expiry_chance) == pytest.approx(simulated, abs=0.035)


@pytest.mark.skipif(not YAZ.exists(), reason="the Yaz sales are not part of the project")
def test_real_sales():
    sales = read_sales(YAZ)
    assert (len(sales.quantities), sales.days, sales.notes) == (7, 765, [])
    result = backtest(sales, items=["steak"], **COSTS)
    assert result.items["steak"].fit.by_weekday
    for row in result.to_rows():
        assert row["days"] == 230
        assert row["average_cost"] == pytest.approx(row["predicted_cost"], rel=0.5)
