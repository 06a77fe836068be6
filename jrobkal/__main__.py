"""``python -m jrobkal``: the paper's tables, then its study over many replicates."""

import argparse
from collections.abc import Sequence

import jax

from jrobkal import paper
from jrobkal.methods.switching import switching
from jrobkal.simulation.report import format_table
from jrobkal.simulation.study import study

_TITLES = {
    "table1_filter": "Table 1, filter MSE",
    "table1_prediction": "Table 1, prediction MSE",
    "table2_filter": "Table 2, filter MSE without time 23",
}
_NOTE = """\
rls_ioao follows the paper's text, where its plotted curve departs from it at time 25.
The paper's ACM constants are not known; these are robKalman's defaults.
Table 2's prediction rows follow no rule that could be recovered, and are left out."""


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command."""
    parser = argparse.ArgumentParser(
        prog="python -m jrobkal",
        description="Reproduce Tables 1 and 2 of Ruckdeschel (2010), "
        "then repeat the study many times.",
    )
    parser.add_argument(
        "--replicates", type=int, default=20_000, help="series to simulate (default: %(default)s)"
    )
    parser.add_argument(
        "--seed", type=int, default=0, help="seed of the random numbers (default: %(default)s)"
    )
    options = parser.parse_args(arguments)
    if not 2 <= options.replicates < 2**31:
        parser.error("--replicates must be at least 2, and below 2**31")
    if not 0 <= options.seed < 2**32:
        parser.error("--seed must be at least 0, and below 2**32")

    print("The paper's own realization: computed (printed)\n")
    for name, table in paper.tables().items():
        rows = [
            [scenario, *(f"{ours:.2f} ({theirs:.2f})" for ours, theirs in row.values())]
            for scenario, row in table.items()
        ]
        print(_TITLES[name], format_table([["", *table["ideal"]], *rows]), "", sep="\n")
    print(
        _NOTE,
        "\nThe same study over many replicates, with this library's switching filter added\n",
        sep="\n",
        flush=True,
    )
    methods = paper.methods() | {"switching": switching()}
    key = jax.random.key(options.seed)
    size = {"steps": paper.STEPS, "replicates": options.replicates}
    print(study(methods, paper.model(), paper.scenarios(), key, **size))


if __name__ == "__main__":
    main()
