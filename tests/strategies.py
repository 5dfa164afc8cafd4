"""Small random models for property tests."""

import dataclasses
import zlib

from hypothesis import strategies as st

from tests.reference import Model

NO_DEMAND = (1.0,)


def probabilities(largest):
    weights = st.lists(st.integers(0, 5), min_size=2, max_size=largest + 1).filter(lambda values: values[-1])
    return weights.map(lambda values: tuple(value / sum(values) for value in values))


def order_rules(days):
    return st.fixed_dictionaries(
        {
            "case_pack": st.sampled_from([None, 2, 3]),
            "min_order": st.sampled_from([None, None, 3, 4]),
            "order_days": st.none() | st.tuples(*[st.booleans()] * days).filter(any),
        }
    )


@st.composite
def models(draw, *, lead_time=True, issuing=True, fixed=True, cycle=True, limits=True, size=3, rules=False):
    """Problems that mix every feature that is on."""
    lifetime = draw(st.sampled_from([*range(2, size + 2), 1]))
    days = draw(st.sampled_from([1, 1, 2, 3])) if cycle else 1
    kind = draw(st.sampled_from(["fifo", "lifo", "mixed"])) if issuing else "fifo"

    def stream(name):
        if kind not in (name, "mixed"):
            return (NO_DEMAND,) * days
        return tuple(draw(probabilities(2 if kind == "mixed" else 3)) for _ in range(days))

    purchase = draw(st.sampled_from([0, 0, 1, 3]))
    limit = st.one_of(st.none(), st.none(), st.integers(1, 6)) if limits else st.none()
    return Model(
        lifetime=lifetime,
        lead_time=draw(st.integers(0, size + 1 - lifetime)) if lead_time else 0,
        fifo=stream("fifo"),
        lifo=stream("lifo"),
        holding=draw(st.sampled_from([0.3, 0, 1])),
        shortage=draw(st.sampled_from([10, 5, 25, 2])),
        waste=draw(st.sampled_from([4, 9, 0, -purchase / 2])),
        purchase=purchase,
        fixed=draw(st.sampled_from([0, 0, 2, 7])) if fixed else 0,
        max_order=draw(limit),
        max_position=draw(limit),
        **(draw(order_rules(days)) if rules else {}),
    )


def chains(count):
    """Transitions in which every regime can reach the last. Some may be left for good, and some chains are periodic."""
    row = st.lists(st.sampled_from([0, 1, 2, 9]), min_size=count, max_size=count)

    def chances(weights):
        for regime in range(count - 1):
            weights[regime][regime + 1] += 1
        weights[-1][0] += not any(weights[-1])
        return tuple(tuple(weight / sum(row) for weight in row) for row in weights)

    return st.lists(row, min_size=count, max_size=count).map(chances)


@st.composite
def with_regimes(draw, plain):
    """Models of ``plain``, whose days have become regimes."""
    model = draw(plain.filter(lambda model: model.days > 1))
    return dataclasses.replace(model, transitions=draw(chains(model.days)), order_days=None)


def without_expiry(plain):
    """Models of ``plain`` in which nothing expires. Holding has a cost, so that some stock is too much."""

    def lasting(model):
        return dataclasses.replace(model, lifetime=None, holding=3 * model.holding + 1, lives=None)

    return plain.map(lasting)


def paper_models(size=3):
    """The paper's model alone."""
    return models(lead_time=False, issuing=False, fixed=False, cycle=False, limits=False, size=size)


def arbitrary_rule(salt, largest=4):
    """A fixed but patternless function of the state."""
    return lambda state, day=0: zlib.crc32(bytes([salt, day, *map(int, state)])) % (largest + 1)
