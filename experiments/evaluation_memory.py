"""Peak memory of ``marginal_likelihood`` on many examples, and on many draws of one.

    python experiments/evaluation_memory.py DATA_FOLDER

DATA_FOLDER holds ``reference/``. The peak is the process's so far, so the jobs run from small to large. Annealing is
cut to two steps, which saves time and no memory.
"""

import resource
import sys

import reference_vae

import torchis as tis

JOBS = [
    (100, {"steps": 2}),
    (1, {"method": "iwae", "k": 100_000}),
    (10_000, {"method": "iwae", "k": 200}),
    (10_000, {"steps": 2}),
    (1, {"steps": 2, "chains": 100_000}),
]


def main(folder):
    model, x, _ = reference_vae.load(folder)
    for examples, options in JOBS:
        tis.marginal_likelihood(model, x.repeat(100, 1)[:examples], **options)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
        print(f"{examples:>6} examples, {options}: {peak:.0f} MiB", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
