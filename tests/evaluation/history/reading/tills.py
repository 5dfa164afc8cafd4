"""Random tills with known totals, in each layout and container, under headings that no word list has."""

import dataclasses

import numpy as np
import pandas as pd

LAYOUTS = ["receipts", "units", "daily", "wide", "across", "orders"]
CONTAINERS = ["csv", "continental", "xlsx", "parquet", "frame"]


@dataclasses.dataclass
class Till:
    table: pd.DataFrame
    totals: dict
    answers: dict  # The keywords of read_sales that say which column is which.


class Words:
    """Made up, and each once."""

    def __init__(self, random):
        self.random = random
        self.used = set()

    def __call__(self):
        word = "".join(self.random.choice(list("zqvkx")) + self.random.choice(list("aiuo")) for _ in range(3))
        if word in self.used:
            return self()
        self.used.add(word)
        return word


def lines_of_receipts(random, items, days):
    popularity = random.dirichlet(np.full(items, 4))
    receipts = random.poisson(random.uniform(4, 14), days) + 1
    day = np.repeat(np.arange(days), receipts)
    second = np.sort(day * 86_400 + random.integers(7 * 3600, 19 * 3600, day.size))
    sizes = random.geometric(random.choice([0.5, 1]), day.size)
    receipt = np.repeat(np.arange(day.size), sizes)
    units = random.geometric(0.6, receipt.size) if random.random() < 0.7 else random.integers(1, 6, receipt.size)
    return pd.DataFrame(
        {
            "moment": pd.Timestamp("2024-02-05") + pd.to_timedelta(second[receipt], "s"),
            "receipt": receipt,
            "item": random.choice(items, receipt.size, p=popularity),
            "units": units,
        }
    )


def some_of(random, columns):
    return {name: values for name, values in columns.items() if random.random() < 0.5}


def by_item(random, word, lines, names, prices, is_daily, has_units):
    item = lines["item"].to_numpy()
    families = np.array([word(), word()])
    columns = {"date": lines["moment"], "item": names[item]}
    extras = {
        "counter": np.arange(len(lines)) + random.integers(1, 900),
        "price": prices[item],
        "family": families[item % 2],
        "weather": random.normal(2, 6, 400).round(1)[lines["moment"].dt.day_of_year],
    }
    if names.dtype.kind != "i":
        extras["code"] = 700 + 13 * item
    if has_units:
        columns["units"] = lines["units"]
        extras["amount"] = (lines["units"] * prices[item]).round(2)
    if not is_daily:
        receipt = lines["receipt"].to_numpy()
        extras["receipt"] = receipt + 3_000 if random.random() < 0.5 else [f"R-{number}" for number in receipt]
        extras["till"] = random.integers(1, 5, receipt.max() + 1)[receipt]
        extras["cashier"] = random.choice([word(), word(), word()], receipt.max() + 1)[receipt]
        if random.random() < 0.3:
            columns["date"] = lines["moment"].dt.normalize()
    columns |= some_of(random, extras)
    headings = {name: word() for name in columns}
    table = pd.DataFrame({headings[name]: np.asarray(columns[name]) for name in random.permutation(list(columns))})
    answers = {"item_column": headings["item"]}
    return table, answers | ({"quantity_column": headings["units"]} if has_units else {"count_rows": True})


def by_column(random, word, sold, prices, is_daily):
    """``sold`` has a column for each item."""
    known = sold.fillna(0)
    extras = {"total": known.sum(axis=1), "takings": (known @ prices).round(2), "counter": np.arange(len(sold)) + 1}
    if is_daily:
        extras["weekday"] = sold.index.day_of_week + 1
        extras["frost"] = random.normal(0, 6, len(sold)).round(1)
    if sold.shape[1] > 2:
        extras["subtotal"] = known.iloc[:, 0] + known.iloc[:, 1]
    others = {word(): np.asarray(values) for values in some_of(random, extras).values()}
    table = sold.assign(**others).rename_axis(index=word(), columns=None).reset_index()
    return table, {"wide": True, "ignore_column": list(others)}


def random_till(seed, layout):
    random = np.random.default_rng(seed)
    word = Words(random)
    items = random.integers(2, 8)
    names = np.array([word().title() for _ in range(items)])
    if layout in ("receipts", "units", "daily") and random.random() < 0.2:
        names = random.choice(np.arange(100, 999), items, replace=False)
    prices = random.choice(np.arange(11, 90), items, replace=False) * random.choice([0.1, 10])
    prices = prices.round(2)
    lines = lines_of_receipts(random, items, random.integers(21, 45))
    if layout == "units":
        lines = lines.loc[lines.index.repeat(lines["units"])].assign(units=1).reset_index(drop=True)
    totals = {str(names[item]): float(units) for item, units in lines.groupby("item")["units"].sum().items()}

    if layout in ("daily", "wide", "across"):
        lines = lines.groupby([lines["moment"].dt.normalize(), "item"], as_index=False, observed=True).agg(
            moment=("moment", lambda moments: moments.iloc[0].normalize()), units=("units", "sum")
        )
    if layout in ("receipts", "units", "daily"):
        table, answers = by_item(random, word, lines, names, prices, layout == "daily", layout != "units")
        return Till(table, totals, answers)
    sold = lines.pivot_table("units", "moment", "item", aggfunc="sum")
    prices = prices[sold.columns]
    sold.columns = names[sold.columns]
    if layout == "across":
        table = sold.fillna(0).T.rename_axis(index=word(), columns=None).reset_index()
        return Till(table, totals, {})
    if layout == "wide" or random.random() < 0.3:
        sold = sold.fillna(0)
    table, answers = by_column(random, word, sold, prices, layout == "wide")
    return Till(table, totals, answers)


def stored(table, container, folder):
    """What to give read_sales."""
    path = folder / f"sales.{container}"
    if container == "frame":
        return table
    if container == "xlsx":
        table.to_excel(path, index=False)
    elif container == "parquet":
        table.rename(columns=str).to_parquet(path)
    elif container == "csv":
        table.to_csv(path, index=False)
    else:
        table.to_csv(path, index=False, sep=";", decimal=",", date_format="%d.%m.%Y %H:%M:%S", encoding="utf-16")
    return path
