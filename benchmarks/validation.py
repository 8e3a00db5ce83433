"""Measure the physics figures of the manual on the test simulations, and write its tables.

By default the tables in docs/ and in README.md are replaced.
"""

import argparse
import tempfile
from pathlib import Path

from common import MANUAL, publish  # isort: skip

import validation_conditions
import validation_paper
import validation_paper_cuts
import validation_paper_model
import validation_performance
from simulations import Simulations
from validation_samples import Reconstructions

#: The function that makes each table, by the table's name in the manual.
TABLES = {
    "headline": validation_performance.headline,
    "against_peers": validation_performance.against_peers,
    "veritas": validation_performance.veritas,
    "uncertainties": validation_performance.uncertainties,
    "goodness": validation_performance.goodness,
    "particles": validation_performance.particles,
    "zeniths": validation_performance.zeniths,
    "conditions": validation_conditions.conditions,
    "spoilt": validation_conditions.spoilt,
    "robustness": validation_conditions.robustness,
    "paper_model": validation_paper_model.instruments,
    "factors": validation_paper_cuts.factors,
    "trigger": validation_paper_cuts.trigger,
    "losses": validation_paper_cuts.losses,
    "core_positions": validation_paper.core_positions,
    "omega": validation_paper.omega,
    "ranges": validation_paper.ranges,
    "minimisers": validation_paper.minimisers,
}


def main() -> None:
    """Write the chosen tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    Simulations.add_arguments(parser)
    parser.add_argument(
        "--output", type=Path, default=MANUAL, help="folder of the pages to change; default docs/"
    )
    parser.add_argument(
        "--only", nargs="+", choices=TABLES, default=list(TABLES), help="make only these tables"
    )
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        results = Reconstructions(Simulations.from_arguments(args), Path(folder))
        for name in args.only:
            make_table = TABLES[name]
            publish(args.output, name, make_table(results))


if __name__ == "__main__":
    main()
