"""A rule of one's own, simulated in Python and compiled: python benchmarks/compiled_rule.py"""

from timing import best_seconds, seconds

from evaluation import evaluate
from perish_env import instance
from policies import Rule


def order(state):
    return max(round(12 - state[0] / 2 - state[1:].sum()), 0)


if __name__ == "__main__":
    Rule(order, compiled=True)
    print(f"compiling a further rule: {seconds(lambda: Rule(order, compiled=True)):.2f} s")
    for name in ("challenge/lifo", "challenge/long-life"):
        problem = instance(name)

        def simulated(rule, problem=problem):
            return best_seconds(lambda: evaluate(problem, rule, "simulate", periods=1_000_000), 2)

        compiled = simulated(Rule(order, compiled=True))
        plain, declared = (simulated(rule) / compiled for rule in (order, Rule(order)))
        print(f"{name}: {compiled:.3f} s, {plain:.0f} times as fast as the function, and {declared:.0f} as its Rule")
