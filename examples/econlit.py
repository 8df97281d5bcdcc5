"""Tables 1 and 2 of Bonhomme, Jochmans and Weidner (2026), for their data or a stand-in.

FILE is the Stata file of Ductor, Fafchamps, Goyal and van der Leij (2014), with the columns
article, year, prod, nauthors, auth1, auth2 and auth3. Without it, a simulated table with those
columns is used.

We have not run this script on the real file. Expect a smaller sample than the paper's: the
authors' script counts a pair that lost a member as a solo output, and here such a pair is
dropped. The paper also averages the splits' estimates, which --aggregate mean reproduces.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
import pandas as pd

from statsmodels_ortho import OrthoTeams, datasets

AUTHORS = ["auth1", "auth2", "auth3"]


def simulated(n_members):
    """Return a table like the real one, with estimates near the paper's as its truth."""
    rng = np.random.default_rng(0)
    n_pairs = round(n_members * 9163 / 16408)
    teams = datasets.simulate_teams(
        n_members,
        n_pairs,
        n_triples=n_pairs // 5,
        beta=1.3,
        gamma=0.4,
        sigma2=(1.4, 1.4),
        sorting=0.4,
        rng=rng,
    )
    table = teams[["author1", "author2", "author3"]].set_axis(AUTHORS, axis=1) + 1
    year = rng.integers(1990, 2000, len(table))
    return table.assign(
        article=np.arange(len(table)),
        year=year,
        prod=teams.quality * 1.03 ** (year - 1990),
        nauthors=table.count(axis=1),
    )


def prepare(table):
    """Keep 1990 to 1999, and put quality in the units of 1999."""
    lacking = [
        name for name in ["article", "year", "prod", "nauthors", *AUTHORS] if name not in table
    ]
    if lacking:
        raise ValueError(f"The file lacks the column(s) {', '.join(lacking)}.")
    year = table["year"]
    table = table.assign(year=year.dt.year if year.dtype.kind == "M" else pd.to_numeric(year))
    table = table[table["year"].between(1990, 1999)]
    if not (table["year"] == 1999).any():
        raise ValueError("The file has no article from 1999, the year that sets the scale.")
    if table["article"].duplicated().any():
        raise ValueError("The file must have one row per article, but some ids repeat.")
    quality = pd.to_numeric(table["prod"]).astype(float)
    yearly = quality.groupby(table["year"]).mean()
    table = table.assign(quality=quality / table["year"].map(yearly) * yearly[1999])
    # nauthors decides the size: seats beyond it may hold a filler such as 0.
    for seat, name in enumerate(AUTHORS, start=1):
        table[name] = table[name].where((table["nauthors"] >= seat) & (table[name] != ""))
    complete = table[AUTHORS].count(axis=1) == table["nauthors"]
    if not complete.all():
        print(f"Left out {(~complete).sum()} article(s) whose authors are not all listed.\n")
    return table[complete]


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("file", nargs="?", type=Path, metavar="FILE")
    parser.add_argument("--splits", type=int, default=100)
    parser.add_argument("--aggregate", choices=["pool", "mean"], default="pool")
    parser.add_argument(
        "--draws", type=int, default=200, help="bootstrap draws; 0 for analytic errors"
    )
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument(
        "--members", type=int, default=16408, help="the size of the simulated table"
    )
    parser.add_argument(
        "--latex", type=Path, default=Path("econlit.tex"), help="where to write the tables"
    )
    options = parser.parse_args()
    print(__doc__.split("\n\n")[-1])
    try:
        table = prepare(
            pd.read_stata(options.file, convert_categoricals=False)
            if options.file
            else simulated(options.members)
        )
        model = OrthoTeams.from_formula("quality ~ 1 | team(auth1, auth2, auth3)", table)
    except (OSError, ValueError) as error:
        sys.exit(f"Cannot use {options.file}: {error}")
    print(f"Data: {options.file or 'simulated'}.\n")
    path = model.fit_orders(
        range(7),
        targets={"average output": "observed", "counterfactual": "random"},
        n_splits=options.splits,
        aggregate=options.aggregate,
        rng=0,
    )
    if options.draws:
        path = path.bootstrap(options.draws, n_jobs=options.jobs)
    summary = path.summary()
    print(summary)
    preamble = "\\documentclass{article}\n\\usepackage[margin=2cm]{geometry}\n\\begin{document}\n"
    options.latex.write_text(preamble + summary.as_latex() + "\\end{document}\n", encoding="utf-8")
    print(f"\nWrote {options.latex}.")


if __name__ == "__main__":
    main()
