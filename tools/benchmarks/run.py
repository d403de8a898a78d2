"""Measure diffsim beside JAX and OpenMM: python tools/benchmarks/run.py

Every figure is the median over rounds in which the rivals take turns, so that a change in the
machine's load reaches both. It needs: pip install -e ".[benchmark]"
"""

import argparse

import against_jax
import scaling

from diffsim_tools.runs.workers import parallel_map


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5, help="of each comparison (default: 5)")
    parser.add_argument("--only", choices=["jax", "rest"], help="measure only this half")
    args = parser.parse_args()
    with parallel_map(2) as pool:
        if args.only != "rest":
            against_jax.table(args.rounds, pool)
        if args.only != "jax":
            scaling.matrix_share(args.rounds)
            scaling.epochs(args.rounds, pool)
            scaling.molecule_size(args.rounds)
            scaling.traffic()


if __name__ == "__main__":
    main()
