"""A sample of the cases in which features meet; ``python -m experiments.pairs`` runs them all."""

from itertools import combinations, product

import numpy as np
import pytest

from experiments.pairs import checks
from experiments.pairs.cases import ENTRIES, FEATURES, all_cases

CASES = all_cases()
SHUFFLED = [CASES[i] for i in np.random.default_rng(0).permutation(len(CASES))]
OFFERED = [case for case in SHUFFLED if not case.refused_pairs]
SAMPLE = [next(case for case in OFFERED if case.entry == entry) for entry in ENTRIES]


def test_the_cases_cover_every_pair():
    pairs = {pair for both in combinations(FEATURES, 2) for pair in product(*both)}
    assert set().union(*(case.covered_pairs for case in CASES)) == pairs


@pytest.mark.parametrize("case", SAMPLE, ids=str)
def test_a_case_holds_the_invariants(case):
    outcome = checks.run(case)
    assert outcome.verdict == "held", outcome.detail


def test_a_pair_that_is_not_offered_is_refused_by_name():
    case = next(case for case in CASES if case.refused_pairs and case.term == "serial")
    verdict, message = checks.run(case._replace(family="poisson"))
    assert verdict == "refused" and "ar1" in message
