"""Run every case, print each verdict, and fail if there is a raw error or a silent miss."""

import argparse
import sys
from collections import Counter

from experiments.pairs import checks
from experiments.pairs.cases import all_cases

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--seed", type=int, default=0, help="of the cases and of their data")
parser.add_argument("--only", default="", help="run the cases whose names hold this text")
parser.add_argument("--share", type=int, nargs=2, default=(0, 1), metavar=("I", "OF"))
arguments = parser.parse_args()

# In this order, neighbours share compiled programs.
cases = sorted(case for case in all_cases(arguments.seed) if arguments.only in str(case))
index, shares = arguments.share
outcomes = []
for case in cases[index * len(cases) // shares : (index + 1) * len(cases) // shares]:
    outcomes.append(outcome := checks.run(case, arguments.seed))
    print(f"{outcome.verdict:<11} {case}  {outcome.detail}", flush=True)
print(len(outcomes), "cases:", dict(Counter(outcome.verdict for outcome in outcomes)))
sys.exit(any(outcome.is_fault for outcome in outcomes))
