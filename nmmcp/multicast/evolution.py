"""The paper's evolutionary loop."""

from collections.abc import Callable, Sequence
from itertools import accumulate
from random import Random

from nmmcp.multicast.archive import Archive
from nmmcp.multicast.chromosome import Chromosome, FlowSplit
from nmmcp.multicast.operators import GeneticOperators, GuidedMutator
from nmmcp.multicast.pool import TreePool
from nmmcp.multicast.problem import MulticastProblem
from nmmcp.planning.run import Run

POPULATION_SIZE = 60
_MUTATION_PROBABILITY = 0.3
_GUIDED_MUTATION_PROBABILITY = 0.5
# Receivers times links. A random chromosome takes a search for each receiver of each tree.
_MAX_RANDOM_START_SIZE = 500_000


def evolve(
    problem: MulticastProblem,
    run: Run,
    generations: int,
    seeds: Sequence[Chromosome] = (),
    pool: TreePool | None = None,
) -> Archive:
    """Return the archive after `generations`. Without `seeds` and `pool`, this is the paper's
    search.
    """
    random = Random(run.seed)
    operators = GeneticOperators(problem, random)
    mutator = GuidedMutator(pool, random) if pool else None
    archive = Archive(problem.minimized, run.points, keep_extremes=bool(seeds))
    flows = [split.flow for split in seeds[0].splits] if seeds else problem.flows

    population = list(seeds)
    # Under tight limits few random chromosomes are feasible, so retry only if there are no seeds.
    is_small = (
        sum(len(flow.receivers) for flow in flows) * len(problem.tails) <= _MAX_RANDOM_START_SIZE
    )
    for _ in range(POPULATION_SIZE * (is_small if seeds else 100)):
        if len(population) >= POPULATION_SIZE or run.check_timeout():
            break
        splits = [split for flow in flows if (split := operators.draw_random_split(flow))]
        if (
            len(splits) == len(flows)
            and (chromosome := Chromosome(problem, splits)).is_within_capacity
        ):
            population.append(chromosome)
    if not population:
        return archive
    archive.add(population)

    def create_offspring(select_parents: Callable[[int], list[Chromosome]]) -> list[FlowSplit]:
        if mutator and random.random() < _GUIDED_MUTATION_PROBABILITY:
            return mutator.mutate(select_parents(1)[0])
        if random.random() < 0.5:
            child = operators.apply_flow_crossover(
                [parent.splits for parent in select_parents(len(flows))]
            )
        else:
            child = operators.apply_tree_crossover(*(parent.splits for parent in select_parents(2)))
        if random.random() < _MUTATION_PROBABILITY:
            index = random.randrange(len(child))
            child[index] = operators.mutate(child[index])
        return child

    for generation in range(generations):
        if run.check_timeout():
            break
        run.progress("evolving", 0.5 + 0.5 * generation / generations)
        select_parents = _build_roulette_selector(
            [*archive.members, *population], archive.compute_selection_weights(population), random
        )
        children = (
            Chromosome(problem, create_offspring(select_parents)) for _ in range(POPULATION_SIZE)
        )
        valid = {child.objectives: child for child in children if child.is_within_capacity}
        population = list(valid.values()) or population
        archive.add(population)
    return archive


def _build_roulette_selector(
    parents: list[Chromosome], weights: list[float], random: Random
) -> Callable[[int], list[Chromosome]]:
    cumulative_weights = list(accumulate(weights))
    return lambda count: random.choices(parents, cum_weights=cumulative_weights, k=count)
