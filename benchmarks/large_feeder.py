"""A day of regulation by 1,000 devices on the IEEE 8500-node feeder: does it fit in 2 GB?

The fleet, the load shape and the frequency are synthetic. The run is inline, so this process's
peak memory is the whole run's. `--quick` stops after three slots.
"""

import argparse
import resource
import tempfile
import time
from pathlib import Path

import hertzfleet

SCENARIO = """
study = "regulation"
seed = 1
time = {{ start = 2025-03-10T00:00:00Z, slots = {slots} }}
network = {{ feeder = '{master}' }}
load = {{}}
frequency = {{ bias_kw_per_hz = 30000 }}
fleet = {{ count = 1000, total_power_kw = 3000 }}

[operator]
policy = "chance"
band_hz = 0.03
deviation_cost_per_hz_h = 10000
excess_cost_per_hz_h = 30000
"""


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("master", type=Path, help="the feeder's Master.dss")
    parser.add_argument("--quick", action="store_true")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        scenario = Path(folder) / "scenario.toml"
        count = 3 if arguments.quick else 96
        scenario.write_text(SCENARIO.format(slots=count, master=arguments.master.resolve()))
        started = time.process_time()
        run = hertzfleet.run(scenario, out=Path(folder) / "run", backend="inline")
        cpu_s = time.process_time() - started
        peak_gb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
        slots = run.table("slots")
    print("| Slots | Converged | Median rounds | Worst AC overload | CPU, s | Peak memory, GB |")
    print("|---|---|---|---|---|---|")
    print(
        f"| {len(slots)} | {slots.converged.sum()} | {slots.rounds.median():g} "
        f"| {slots.ac_overload.max():.4%} | {cpu_s:.0f} | {peak_gb:.2f} |"
    )


if __name__ == "__main__":
    main()
