"""States an assignment problem in PuLP, and solves it with HiGHS."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple


class Choice(NamedTuple):
    """One binary variable: this ticket on this candidate."""

    ticket: int
    row: int
    node: int
    time_s: float
    takes: list[float]  # of each of the node's limits, slots first


def best_choices(
    choices: Sequence[Choice], limits: Sequence[Sequence[float]], time_limit_s: float
) -> tuple[list[Choice], bool]:
    """At most one for each ticket: as many as fit, then the quickest. Also whether that was proved in time."""
    if not choices:
        return [], True
    import pulp

    # PuLP 3 has no types, and those of PuLP 4 differ from what 3 takes.
    problem: Any = pulp.LpProblem("epoch", pulp.LpMinimize)
    # PuLP 4 makes variables through their problem.
    new_variable: Any = getattr(problem, "add_variable", pulp.LpVariable)
    variables = [new_variable(f"x{i}", cat=pulp.LpBinary) for i in range(len(choices))]
    by_ticket: dict[int, list[int]] = defaultdict(list)
    by_node: dict[int, list[int]] = defaultdict(list)
    for i, choice in enumerate(choices):
        by_ticket[choice.ticket].append(i)
        by_node[choice.node].append(i)

    def total(terms: Any) -> Any:
        return pulp.lpSum(variables[i] * weight for i, weight in terms)

    # One more ticket served outweighs any saving of time.
    most_served = min(len(by_ticket), sum(limits[node][0] for node in by_node))
    reward = 1 + most_served * max(choice.time_s for choice in choices)
    problem += total((i, choice.time_s - reward) for i, choice in enumerate(choices))
    for members in by_ticket.values():
        problem += total((i, 1) for i in members) <= 1
    for node, members in by_node.items():
        for kind, limit in enumerate(limits[node]):
            if math.isfinite(limit):
                # As shares of the limit, since bytes by the billion upset the solver's tolerances.
                problem += total((i, choices[i].takes[kind] / limit) for i in members) <= 1

    problem.solve(pulp.HiGHS(msg=False, timeLimit=time_limit_s, gapRel=0))
    proved = problem.solverModel.getModelStatus().name == "kOptimal"
    return [choice for choice, x in zip(choices, variables, strict=True) if (x.value() or 0) > 0.5], proved
