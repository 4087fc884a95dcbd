"""A PROJECTION, not a measurement: the hours that ``cifar_mask`` would take on a GPU.

Run it as ``python benchmarks/projection.py``. It divides XLA's count of operations by a GPU's
nominal peak, and by the share of an A100's peak that the paper's 54 hours imply.
"""

from harness import random_job

from scsi_jax.training.forecast import flops_per_step

PAPER_HOURS = 54
# Dense operations a second. An A100 runs float32 products as TF32. A T4 has no bfloat16 units.
PEAKS = {"A100, float32": 156e12, "A100, bfloat16": 312e12, "T4, float32": 8.1e12}


def main() -> None:
    totals = {}
    for name in ("cifar_mask:paper", "cifar_mask"):
        job, _ = random_job(name, {})
        totals[name] = job.steps * (flops := flops_per_step(job))
        print(f"{name}: {job.steps:,} steps of {flops / 1e12:.2f} TFLOP")
    share = totals["cifar_mask:paper"] / PEAKS["A100, float32"] / (3600 * PAPER_HOURS)
    print(f"The paper's {PAPER_HOURS} hours are {share:.1%} of an A100's float32 peak.")
    print("PROJECTED hours, at that share of the peak (and at the peak, which nothing reaches):")
    for device, peak in PEAKS.items():
        hours = {name: total / peak / 3600 for name, total in totals.items()}
        cells = (f"{name} {h / share:.1f} ({h:.1f})" for name, h in hours.items())
        print(f"  {device}: {', '.join(cells)}")


if __name__ == "__main__":
    main()
