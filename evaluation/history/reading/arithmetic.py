"""Columns that are worked out from others: sums, and amounts of money."""

import itertools
from typing import NamedTuple

import numpy as np

from evaluation.history.reading.columns import Column, commonest, joint
from perish_env.common.compiled import Integers, Reals

_CENT = 0.0101  # A little more, for rounding.
_FEWEST_TELLING_ROWS = 5
_ROWS_CHECKED = 1_000
_MOST_FACTORS = 60
_MOST_TERMS = 500
_SPARE_ROWS = 4  # Beyond one for each term, with which any column can be fitted.
_LOWEST_PRICE = 0.05


class Product(NamedTuple):
    """One column that is two others multiplied."""

    result: Column
    factors: tuple[Column, Column]


def products(columns: list[Column]) -> list[Product]:
    """Those that hold on four in five of the rows where neither factor is 1. The rest may have discounts."""
    if not 3 <= len(columns) <= _MOST_FACTORS:
        return []
    values = np.abs([column.values[:: len(column.values) // _ROWS_CHECKED + 1] for column in columns])
    is_telling = (values > 0) & (values != 1)
    found = []
    for first, second in itertools.combinations(range(len(columns)), 2):
        rows = is_telling[first] & is_telling[second]
        if np.count_nonzero(rows) < _FEWEST_TELLING_ROWS:
            continue
        product = values[first, rows] * values[second, rows]
        shares = np.mean(np.abs(values[:, rows] - product) <= _CENT + 0.002 * product, axis=1)
        for result in np.flatnonzero(shares >= 0.8).tolist():
            if result not in (first, second) and not columns[result].is_constant:
                found.append(Product(columns[result], (columns[first], columns[second])))
    return found


def is_priced_from(money: Column, count: Column, items: Integers) -> bool:
    """Whether ``money`` is mostly the whole number ``count`` times a price for each item."""
    if money is count or not count.is_whole:
        return False
    is_known = ~np.isnan(money.values + count.values)
    amounts = np.abs(money.values[is_known])
    units = np.abs(count.values[is_known])
    items = joint(items[is_known])
    is_sale = units > 0
    if not is_sale.any():
        return False
    ratios = amounts[is_sale] / units[is_sale]
    prices = np.zeros(items.max() + 1)
    prices[items[is_sale]] = ratios[commonest(items[is_sale], np.unique(ratios.round(2), return_inverse=True)[1])]
    # A count is no sum of money for being a half or a tenth of another.
    if np.median(prices) <= (1 if money.is_whole else _LOWEST_PRICE):
        return False
    unit_keys = np.unique(units, return_inverse=True)[1]
    is_telling = unit_keys != unit_keys[commonest(items, unit_keys)]
    matches = np.abs(amounts - units * prices[items]) <= _CENT * np.maximum(units, 1)
    return bool(np.count_nonzero(is_telling) >= _FEWEST_TELLING_ROWS and matches[is_telling].mean() >= 0.6)


def is_in_multiples_of_prices(column: Column, items: Integers) -> bool:
    """Whether most items' figures are all multiples of an odd amount such as 1.20, as takings are."""
    verdicts = []
    for item in np.unique(items)[:50]:
        values = column.values[(items == item) & (np.abs(column.values) < 1e12)]
        cents = np.unique(np.round(np.abs(values) * 100).astype(np.int64))
        if cents.size >= _FEWEST_TELLING_ROWS:
            unit = int(np.gcd.reduce(cents))
            verdicts.append(100 % unit != 0 and unit % 100 != 0)
    return sum(verdicts) >= len(verdicts) / 2 > 0


def totals_of_all(values: Reals) -> list[int]:
    """The columns of an array that are the sum of all the others, of which at least two have sales."""
    known = np.nan_to_num(values)
    if len(known) < _FEWEST_TELLING_ROWS or np.count_nonzero(known.any(axis=0)) < 3 or not np.ptp(known, axis=0).any():
        return []
    adds_up = np.isclose(2 * known, known.sum(axis=1, keepdims=True)).all(axis=0)
    return list(np.flatnonzero(adds_up).tolist())


def weighted_sums(columns: list[Column]) -> dict[Column, dict[Column, float]]:
    """The columns that are a sum of multiples of others on every row, with the multiple of each of those.

    With G the matrix of inner products of the columns at unit length, column j is at a distance of 1/√(G⁻¹)ⱼⱼ from
    the span of the others. Only those at almost no distance are fitted, by non-negative least squares.
    """
    varying = [column for column in columns if not column.is_constant]
    if not 2 <= len(varying) <= _MOST_TERMS:
        return {}
    values = np.unique(np.nan_to_num([column.values[:_ROWS_CHECKED] for column in varying]).T, axis=0)
    scaled = values / np.maximum(np.linalg.norm(values, axis=0), 1e-300)
    inverse = np.linalg.inv(scaled.T @ scaled + 1e-12 * np.eye(len(varying)))
    found: dict[Column, dict[Column, float]] = {}
    others = list(range(len(varying)))
    suspects = np.flatnonzero(np.diag(inverse) > 1e5)
    for suspect in sorted(suspects.tolist(), key=lambda place: values[:, place].sum()):
        rest = [place for place in others if place != suspect]
        weights = _exact_weights(values[:, rest], values[:, suspect])
        if weights is not None:
            found[varying[suspect]] = {varying[rest[term]]: weight for term, weight in weights.items()}
            if len(weights) > 1:  # Of two that are multiples of each other, either may be the money.
                others = rest
    return found


def _exact_weights(terms: Reals, total: Reals) -> dict[int, float] | None:
    from scipy.optimize import nnls  # It is slow to import, and few files get here.

    if not terms.size:
        return None
    try:
        weights = nnls(terms, total)[0]
    except (RuntimeError, np.linalg.LinAlgError):
        return None
    used = np.flatnonzero(weights * np.abs(terms).max(axis=0) > _CENT)
    is_exact = np.abs(terms[:, used] @ weights[used] - total).max() <= _CENT * (used.size > 0)
    is_plain_sum = np.allclose(weights[used], 1)
    fewest_rows = used.size + 1 if is_plain_sum else 2 * used.size + _SPARE_ROWS
    if not is_exact or len(np.unique(terms[:, used], axis=0)) < fewest_rows:
        return None
    return {term: round(float(weights[term]), 2) for term in used.tolist()}
