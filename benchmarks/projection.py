"""A PROJECTION, not a measurement: the hours that the image configs would take on a GPU.

Run it as ``python benchmarks/projection.py``. It divides XLA's count of operations by a GPU's
nominal peak, and by the share of an A100's peak that the paper's 54 hours imply.
"""

from harness import IMAGE, random_job

from scsi_jax.methods.scsi.training.forecast import flops_per_step

PAPER_HOURS = 54
# Dense operations a second. An A100 runs float32 products as TF32. A T4 has no bfloat16 units.
PEAKS = {"A100, float32": 156e12, "A100, bfloat16": 312e12, "T4, float32": 8.1e12}
COLAB = {
    **dict.fromkeys(("cifar_mask", "cifar_blur", "cifar_motion", "cifar_downsample"), IMAGE),
    **dict.fromkeys(("mnist_mask", "mnist_tomography"), (28, 28, 1)),
    "celeba_jpeg": (64, 64, 3),
}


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
    print("PROJECTED hours on a T4, at that share:")
    for name, shape in COLAB.items():
        job, _ = random_job(f"{name}:colab", {}, shape)
        flops = flops_per_step(job)
        hours = job.steps * flops / (share * PEAKS["T4, float32"]) / 3600
        print(f"  {name}:colab: {job.steps:,} steps of {flops / 1e12:.2f} TFLOP, {hours:.1f}")


if __name__ == "__main__":
    main()
