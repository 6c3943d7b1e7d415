"""Rounds to the optimum on random feeders and fleets, checked against an independent solve."""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np

import hertzfleet

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from random_cases import optimal_cost, random_case

SLOTS = 24
HISTORY_SLOTS = 800
FIRST_SEED = 1000  # the method was developed on lower ones
TRIALS = [("newton", 1e-4, "perfect"), ("newton", 1e-4, "chance"), ("subgradient", 1e-2, "perfect")]


def row(folder: Path, cases: list, method: str, gap: float, policy: str, optima: list) -> str:
    rounds, firsts, errors, unconverged = [], [], [], 0
    for case, optimum in zip(cases, optima, strict=True):
        run = hertzfleet.run(
            case.scenario,
            overrides={"operator.method": method, "operator.gap": gap, "operator.policy": policy},
            out=tempfile.mkdtemp(dir=folder),
            backend="inline",
            actors=1,
            verbosity=0,
            report=False,
        )
        slots = run.table("slots")
        rounds += slots.rounds.tolist()
        firsts.append(slots.rounds[0])
        unconverged += (~slots.converged).sum()
        errors.append(abs(run.table("rounds").upper_bound[firsts[-1] - 1] / optimum - 1))
    error = f"{max(errors):.0e}" if policy == "perfect" else ""
    return (
        f"| `{method}` | `{policy}` | {np.median(rounds):g} / {max(rounds)} "
        f"| {np.median(firsts):g} / {max(firsts)} | {np.sum(np.array(rounds) > 25)} of "
        f"{len(rounds)} | {unconverged} | {error} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two cases, as a smoke test")
    seeds = range(FIRST_SEED, FIRST_SEED + (2 if parser.parse_args().quick else 15))
    print(
        "| Feeder | Method | Policy | All slots: median / most | First slots: median / most "
        "| Over 25 | Not converged | Worst error |\n|---|---|---|--:|--:|--:|--:|--:|"
    )
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        for name, congested in (("Free", False), ("Congested", True)):
            sizes = {"congested": congested, "slots": SLOTS, "history": HISTORY_SLOTS}
            cases = [random_case(folder / f"{name}{seed}", seed, **sizes) for seed in seeds]
            optima = [optimal_cost(case) for case in cases]
            for trial in TRIALS:
                print(f"| {name} " + row(folder, cases, *trial, optima), flush=True)


if __name__ == "__main__":
    main()
