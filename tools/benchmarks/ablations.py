"""The paper's ablations and its brachistochrone: python tools/benchmarks/ablations.py"""

from pathlib import Path

from jobs import Found, run_cases, table

from diffsim_examples import adjoints, brachistochrone


def run(case: str, out: Path) -> Found:
    save = adjoints.helpers.save
    if case == "brachistochrone":
        time, slope = brachistochrone.optimise(seed=0)
        save(brachistochrone.draw_path(slope), out / "brachistochrone.png")
        return {"time": time}
    system = adjoints.build(seed=0)
    save(adjoints.compare_adjoints(system, seed=0), out / "adjoints.png")
    figure, updates = adjoints.compare_updates(system, range(adjoints.SEEDS), adjoints.EPOCHS)
    save(figure, out / "batching.png")
    return {"updates": updates}


def row(name: str, found: Found) -> list[str]:
    by_rate = found["mean_success_by_rate"]
    return [
        name.capitalize(),
        ", ".join(f"{float(rate):g}" for rate in by_rate),
        ", ".join(f"{100 * success:.0f}" for success in by_rate.values()),
        ", ".join(f"{100 * success:.0f}" for success in found["success_in_the_last_ten_epochs"]),
    ]


def report(ended: dict[str, Found]) -> None:
    if found := ended.get("adjoints"):
        heading = "Update", "Learning rates", "Success at each, %"
        rows = [row(*each) for each in found["updates"].items()]
        table([*heading, "At the best, in the last ten epochs, by seed"], rows)
    if found := ended.get("brachistochrone"):
        time, excess = found["time"], found["time"] / brachistochrone.EXACT - 1
        print(f"The brachistochrone's bead takes {time:.6f} s, {excess:.3%} above π/√g.\n")


if __name__ == "__main__":
    run_cases(__doc__, ["adjoints", "brachistochrone"], run, report)
