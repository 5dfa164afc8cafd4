"""Where a chain spends its time in the long run, starting from the empty shelf, or with a discount.

That limit exists for periodic chains and for chains with several closed classes too. Damped iteration finds it
for nearly every rule. A chain that mixes too slowly is solved directly.

Under a tight limit on orders, many parameters of a rule, and many rules, place the same order in every state. So the
last few chains that took long to solve are remembered, and another rule with the same chain is not solved again.
"""

import collections
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from perish_env.common import progress
from perish_env.common.compiled import Integers, Kernel, Reals, jit_loop, unsigned
from perish_env.engine import budgets, dynamics
from perish_env.engine.grid import Grid
from perish_env.engine.ordering import Ordering
from perish_env.engine.process import Start
from perish_env.errors import TooLargeError
from perish_env.exact.chain import Chain, Nodes, explore, node_limit

_RESIDUAL = 1e-11  # Probability that still moves in a cycle. Anything rarer than this can go unseen.
_LEFTOVER = 1e-8  # The most probability that a state can then still hold, if the chain leaves it for good.
_DAMPING = 0.8
_MOST_PASSES = 3_000
_MOST_DENSE_STATES = 4_000
_NEGLIGIBLE_FACTOR = 1e-20
# The work for a node, as `budgets` counts it: of carrying probability through once, and usually, of sparse factors.
_PASS = 3
_FACTORS = 10_000
_LONGEST_FACTORISATION = 60 * budgets.SECOND  # Even where an exact figure is insisted on, since Ctrl-C cannot end it.
_WORTH_KEEPING = 0.005 * budgets.SECOND

_KEPT = 4
_MOST_ENTRIES = 2_000_000  # Of a chain's states. A larger one is not kept.
_FIRST_COMPARED = 64
_LONG_RUN_DISTRIBUTION = 4  # Its work, as a multiple of the budget for finding the chain's states.


@jit_loop
def _carry(targets: np.ndarray, chances: Reals, start: Reals, flow: Reals) -> None:
    """Fill ``flow`` with the probability of passing each node, and after those, of each next start."""
    for node in range(start.size):
        flow[node] = start[node]
    for node in range(start.size, flow.size):
        flow[unsigned(node)] = 0
    for node in range(len(targets)):
        passing = flow[node]
        flow[targets[node, 0]] += passing * chances[node, 0]
        flow[targets[node, 1]] += passing * chances[node, 1]


@jit_loop
def _iterate(targets: np.ndarray, chances: Reals, start: Reals, flow: Reals, passes: int) -> tuple[float, int]:
    """Move ``start`` towards the limit. Returns the probability that the last pass moved, and the passes made."""
    residual = 0.0
    for done in range(passes):
        _carry(targets, chances, start, flow)
        residual = 0.0
        for state in range(start.size):
            change = flow[len(targets) + state] - start[state]
            residual += abs(change)
            start[state] += _DAMPING * change
        if residual < _RESIDUAL:
            return residual, done + 1
    return residual, passes


@jit_loop
def _eliminate(matrix: Reals) -> Reals:
    """The limit from state 0, by removing states one by one (Grassmann, Taksar and Heyman's method).

    It never subtracts, so it stays accurate however rare a transition is. A state with no way out when its turn
    comes is the last of a closed class, and is kept. Row ``count`` is a start that leads to state 0.
    """
    count = matrix.shape[1]
    alive = np.ones(count + 1)
    leaving = np.zeros(count)
    for state in range(count - 1, -1, -1):
        alive[state] = 0
        onward = matrix[state] * alive[:count]
        leaving[state] = onward.sum()
        if leaving[state] < 1e-300:
            alive[state] = 1
            continue
        onward /= leaving[state]
        for source in range(count + 1):
            entering = matrix[source, state] * alive[source]
            if entering > 0:
                for target in range(count):
                    matrix[source, target] += entering * onward[target]
    limit = np.zeros(count)
    for kept in range(count):
        if alive[kept] and matrix[count, kept] > 0:
            share = np.zeros(count)
            share[kept] = 1
            for state in range(count):
                if not alive[state]:
                    share[state] = (share * matrix[:count, state]).sum() / leaving[state]
                    share /= max(share[state], 1)
            limit += matrix[count, kept] * share / share.sum()
    return limit


def all_in(state: int, count: int) -> Reals:
    """The shares of ``count`` states, where one has all."""
    shares = np.zeros(count)
    shares[state] = 1
    return shares


def _dense_limit(chain: Nodes, flow: Reals) -> Reals:
    matrix = np.zeros((chain.starts + 1, chain.starts))
    matrix[-1, 0] = 1
    for state in range(chain.starts):
        _carry(chain.targets, chain.chances, all_in(state, chain.starts), flow)
        matrix[state] = flow[len(chain.targets) :]
    return _eliminate(matrix)


def _sparse_solver(chain: Nodes, epsilon: float) -> Callable[[Reals], Reals]:
    """The map π → π·(I − (1 − ε)·P)⁻¹, from LU factors over all nodes.

    The matrix is diagonally dominant, so it needs no pivoting. Most of the factors' entries are products of several
    rare chances, far below the rounding error of the diagonal, and are left out.
    """
    from scipy import sparse
    from scipy.sparse.linalg import spilu

    count = len(chain.targets)
    targets = chain.targets.astype(np.int64)
    weights = chain.chances * np.where(targets >= count, 1 - epsilon, 1)
    sources = np.repeat(np.arange(count), 2)
    edges = sparse.csc_array((weights.ravel(), (targets.ravel() % count, sources)), shape=(count, count))
    edges.eliminate_zeros()
    matrix = sparse.eye_array(count, format="csc") - edges
    # Under LIFO or in a cycle, long paths of nodes lead from one start to the next. Eliminating them from their far
    # end is several times faster than SuperLU's own order, which is the better where paths are short.
    has_long_paths = count > 3 * chain.starts
    in_turn = slice(None, None, -1) if has_long_paths else slice(None)
    factors = spilu(
        matrix[in_turn, in_turn],
        drop_tol=_NEGLIGIBLE_FACTOR,
        drop_rule="basic",
        permc_spec="NATURAL" if has_long_paths else "COLAMD",
        diag_pivot_thresh=0,
        options={"SymmetricMode": True},
    )

    def solve(start: Reals) -> Reals:
        at_nodes = np.pad(start, (0, count - chain.starts))
        visits = factors.solve(at_nodes[in_turn])[in_turn]
        return np.asarray(visits[: chain.starts])

    return solve


def _most_work_of_factors(chain: Nodes) -> float:
    """Every cycle passes a start, so the factors fill in by at most one entry for each pair of a node and a start."""
    return len(chain.targets) * max(_FACTORS, 4 * chain.starts)


def _check_affordable(work: float, most_work: float) -> None:
    if work > min(most_work, _LONGEST_FACTORISATION):
        raise TooLargeError(
            "the policy's Markov chain mixes too slowly to iterate, and is too large to solve directly: use "
            'method="simulate"'
        )


def _by_factors(chain: Nodes, start: Reals, epsilon: float, repeats: int) -> Reals:
    """π ← ε·π·(I − (1 − ε)·P)⁻¹. Once, it is the discounted distribution. Repeated at a tiny ε, it is the limit.

    Unlike πP = π this is never singular, and it keeps the weights of several closed classes.
    """
    solve = _sparse_solver(chain, epsilon)
    for _ in range(repeats):
        before = start
        start = np.maximum(solve(start), 0)
        start /= start.sum()
        if np.abs(start - before).sum() < _RESIDUAL:
            break
    return start


def long_run_flow(chain: Nodes, most_work: float) -> tuple[Reals, float]:
    """The long-run chance of passing each node in a cycle, and the work that it took."""
    nodes = len(chain.targets)
    start = all_in(0, chain.starts)
    flow = np.empty(nodes + chain.starts)
    passes = min(max(10_000_000 // flow.size, 1), _MOST_PASSES)
    work = 0.0
    with progress.task("finding the long-run distribution") as update:
        for _ in range(_MOST_PASSES // passes):
            residual, done = _iterate(chain.targets, chain.chances, start, flow, passes)
            work += done * _PASS * nodes
            update(0, f"residual {residual:.1e}")
            if residual < _RESIDUAL or work > most_work:
                break
        if residual >= _RESIDUAL:
            if chain.starts <= _MOST_DENSE_STATES:
                direct = chain.starts * _PASS * nodes + chain.starts**3 / 10
                _check_affordable(direct, most_work)
                start = _dense_limit(chain, flow)
            else:
                direct = _FACTORS * nodes
                _check_affordable(_most_work_of_factors(chain), most_work)
                start = _by_factors(chain, start, 1e-8, 30)
            work += direct
            _carry(chain.targets, chain.chances, start, flow)
    return flow / flow[chain.state_nodes].sum(), work


def occupancy(chain: Chain) -> Reals:
    """The long-run share of periods that begin in each of the chain's states."""
    return np.asarray(long_run_flow(chain, math.inf)[0][chain.state_nodes])


def discounted_flow(chain: Nodes, discount: float, most_work: float) -> Reals:
    """The passes of each node from the start, with the weight ``discount`` a cycle.

    A chain that waits a share of the time has the same visits under a milder discount, and settles even if it is
    periodic. Once it has, all later cycles are alike.
    """
    fading = discount / (_DAMPING + discount * (1 - _DAMPING))
    weight = 1.0
    nodes = len(chain.targets)
    start = all_in(0, chain.starts)
    visits = np.zeros(chain.starts)
    flow = np.empty(nodes + chain.starts)
    for _ in range(int(min(_MOST_PASSES, most_work / (_PASS * nodes) + 1))):
        visits = visits + (1 - fading) * weight * start
        weight *= fading
        residual, _ = _iterate(chain.targets, chain.chances, start, flow, 1)
        if weight * residual < _RESIDUAL * max(1 - fading, 1e-3):
            visits += weight * start
            break
    else:
        _check_affordable(_most_work_of_factors(chain), most_work)
        visits = _by_factors(chain, all_in(0, chain.starts), 1 - discount, 1)
    _carry(chain.targets, chain.chances, visits / (1 - discount), flow)
    return flow


def _weights(grid: Grid, days: Integers, discount: float, start: Start) -> Reals:
    """Of these days within the first lap."""
    return np.asarray(discount ** grid.chain.periods_into_lap(days, start.day))


def discounted_visits(grid: Grid, chain: Chain, discount: float, start: Start) -> Reals:
    """The expected discounted number of periods that begin in each of the chain's states."""
    flow = discounted_flow(chain, discount**grid.chain.lap, math.inf)
    return flow[chain.state_nodes] * _weights(grid, chain.days, discount, start)


def _tallies(grid: Grid, chain: Chain, of_states: Reals, of_shelves: Reals) -> Reals:
    """The sum of the expected tallies, with a weight for each state and for each shelf that meets demand."""
    tallies = np.zeros(dynamics.TALLIES)
    shelves = chain.delivered
    for first in range(0, of_shelves.size, 100_000):
        part = slice(first, first + 100_000)
        expected = grid.expect_delivered(
            shelves.states[part].astype(np.int64), shelves.orders[part], shelves.days[part]
        )
        tallies += np.einsum("i,ij->j", of_shelves[part], expected)
    if grid.life_law is not None:  # A shelf's last entry is then only the fresh part of the order.
        tallies[[dynamics.ORDERED, dynamics.PLACED]] = of_states @ chain.orders, of_states @ (chain.orders > 0)
    tallies[dynamics.CUT] = of_states[chain.cut].sum()
    return tallies


def _within_budget(grid: Grid, ordering: Ordering, budget: float, start: Start) -> tuple[Chain, float]:
    """The chain, and the work of building it."""
    chain = explore(grid, ordering, budgets.affordable_states(ordering.effort, ordering.states, budget), start)
    return chain, _work_of_building(grid, ordering, len(chain.states), len(chain.targets))


def _work_of_building(grid: Grid, ordering: Ordering, states: int, nodes: int) -> float:
    """It returns to Python at least once a day."""
    return states * (100 + ordering.effort) + nodes * (120 + 10 * grid.size) + grid.days * 400_000


def work_for_the_flow(budget: float, building: float) -> float:
    """The most that finding a chain's distribution may take, after so much work on ``building`` it."""
    return _LONG_RUN_DISTRIBUTION * max(budget, building)


def _may_be_leftovers(grid: Grid, tallies: Reals) -> bool:
    """Whether demand or a cost is so small that it may come from the states that the iteration had yet to leave."""
    costs = np.abs(tallies * grid.prices)
    small = _LEFTOVER * np.abs(grid.prices).max() * grid.width
    other_cost = costs.sum() - costs[dynamics.LOST]
    return not grid.average_demand or 0 < costs.sum() < small or 0 < other_cost < small


def _is_recurrent(chain: Chain) -> np.ndarray:
    """For each node, whether it is in a class that is never left."""
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    count = len(chain.targets)
    sources, edges = np.nonzero(chain.chances)
    targets = chain.targets[sources, edges] % count
    graph = sparse.csr_matrix((np.ones(sources.size), (sources, targets)), shape=(count, count))
    _, classes = connected_components(graph, connection="strong")
    is_an_exit = classes[sources] != classes[targets]
    return ~np.isin(classes, classes[sources[is_an_exit]])


def long_run_tallies(grid: Grid, ordering: Ordering, budget: float = math.inf) -> tuple[Reals, float]:
    """The exact long-run mean of each tally, and the work that it took. Past ``budget`` it raises TooLargeError."""
    if (known := _from_a_recent_chain(grid, ordering, budget)) is not None:
        return known
    chain, building = _within_budget(grid, ordering, budget, Start())
    most_work = work_for_the_flow(budget, building)
    flow, work = long_run_flow(chain, most_work)
    tallies = _tallies(grid, chain, flow[chain.state_nodes], flow[chain.delivered.nodes])
    if _may_be_leftovers(grid, tallies):
        flow[: len(chain.targets)] *= _is_recurrent(chain)
        tallies = _tallies(grid, chain, flow[chain.state_nodes], flow[chain.delivered.nodes])
    shares = flow[chain.state_nodes]
    # A unit sold at age j was held j times, and a wasted one `lifetime` times.
    tallies[dynamics.AGE_SOLD] = max(tallies[dynamics.HELD] - grid.ages * tallies[dynamics.WASTED], 0)
    if building + work >= _WORTH_KEEPING and work <= most_work and chain.states.size <= _MOST_ENTRIES:
        nodes = len(chain.targets)
        solved = SolvedChain(grid, chain.states, chain.days, chain.orders, shares, tallies.copy(), nodes, work)
        _recent.appendleft(solved)
    return tallies, building + work


def _from_a_recent_chain(grid: Grid, ordering: Ordering, budget: float) -> tuple[Reals, float] | None:
    """Just what ``long_run_tallies`` would find and count, so that no result depends on what came before."""
    solved = None if ordering.kernel is None else _remembered_chain_of(grid, ordering.kernel)
    if solved is None:
        return None
    most_states = budgets.affordable_states(ordering.effort, ordering.states, budget)
    building = _work_of_building(grid, ordering, len(solved.states), solved.nodes)
    fits = len(solved.states) <= most_states and solved.nodes + 2 <= node_limit(grid, most_states)
    if not fits or solved.work > work_for_the_flow(budget, building):
        return None
    tallies = solved.tallies.copy()
    is_cut = solved.orders < ordering.orders(solved.states.astype(np.int64), solved.days)
    tallies[dynamics.CUT] = solved.shares[is_cut].sum()
    return tallies, building + solved.work


def discounted_cost(grid: Grid, ordering: Ordering, discount: float, start: Start, budget: float = math.inf) -> float:
    """The expected cash cost from ``start``, with weights 1, γ, γ², ... Past ``budget`` it raises TooLargeError."""
    chain, building = _within_budget(grid, ordering, budget, start)
    flow = discounted_flow(chain, discount**grid.chain.lap, work_for_the_flow(budget, building))
    of_states = flow[chain.state_nodes] * _weights(grid, chain.days, discount, start)
    of_shelves = flow[chain.delivered.nodes] * _weights(grid, chain.delivered.days, discount, start)
    return float(_tallies(grid, chain, of_states, of_shelves) @ grid.prices)


class SolvedChain(NamedTuple):
    """A chain's states, with their allowed orders and long-run shares, and the work of finding those shares."""

    grid: Grid
    states: np.ndarray
    days: Integers
    orders: Integers
    shares: Reals
    tallies: Reals
    nodes: int
    work: float


_recent: collections.deque[SolvedChain] = collections.deque(maxlen=_KEPT)


def _remembered_chain_of(grid: Grid, kernel: Kernel) -> SolvedChain | None:
    """A remembered chain in all of whose states this rule places the same order, which makes it the rule's own."""
    for solved in tuple(_recent):
        if solved.grid is grid and _orders_alike(solved, kernel):
            return solved
    return None


def _orders_alike(solved: SolvedChain, kernel: Kernel) -> bool:
    """It compares ever longer stretches, since most rules differ early."""
    first = 0
    while first < len(solved.states):
        part = slice(first, 4 * first + _FIRST_COMPARED)
        states = solved.states[part].astype(np.int64)
        wanted = dynamics.decide(*kernel.arguments(), states, solved.days[part])
        orders = solved.grid.clip_orders(states, wanted, solved.days[part])
        if (wanted < 0).any() or not np.array_equal(orders, solved.orders[part]):
            return False
        first = part.stop
    return True
