"""Run every benchmark, or those named, each in a fresh process: `python -m benchmarks [NAME …]`."""

import subprocess
import sys

NAMES = (
    "time_to_accuracy",
    "first_result",
    "quasi_random",
    "speed",
    "samplers",
    "products",
    "growth",
    "dataset",
    "sparse",
    "projections",
    "replications",
    "deterministic",
    "programs",
    "recourse",
    "handover",
    "classifier",
    "classifier_parts",
    "power",
    "coverage",
    "accuracy",
    "honesty",
    "accuracy_peers",
    "accelerator",
)

if __name__ == "__main__":
    failed = False
    for name in sys.argv[1:] or NAMES:
        print(f"\n== {name}", flush=True)
        failed |= subprocess.run([sys.executable, "-m", f"benchmarks.{name}"]).returncode != 0
    sys.exit(failed)
