"""A PROJECTION, not a measurement: the hours that the image configs would take on a GPU.

Run it as ``python benchmarks/projection.py``. Each config gets the defaults of a described GPU.
XLA's count of its operations is divided by that GPU's nominal peak, and by the share of its own
peak that an H100 reached on the U-Net's gradient in a type of the same size.
"""

import numpy as np
from described import A100, T4, config_job, described

from scsi_jax.methods.scsi.samplers import plan_generator, plan_posterior
from scsi_jax.methods.scsi.training.forecast import flops_per_call, flops_per_step
from scsi_jax.methods.scsi.training.job import Job
from scsi_jax.observations.reading import read_examples

# Dense operations a second, in float32 and in 16 bits. An A100 and an H100 run float32 as TF32.
PEAKS = {T4.kind: (8.1e12, 65e12), A100.kind: (156e12, 312e12), "H100": (495e12, 989e12)}
H100_SECONDS, H100_IMAGES = (0.053, 0.037), 128  # of a gradient, by benchmarks/accelerator.py
COLAB = "cifar_mask", "cifar_blur", "cifar_motion", "cifar_downsample", "celeba_jpeg"
COLAB += "mnist_mask", "mnist_tomography"
NOTEBOOK_STEPS = 10_000, 3_000, 3_000  # of notebooks/3_images.ipynb


def gradient_flops(job: Job) -> float:
    recipe = job.flow.recipe
    return 3 * flops_per_call(job.flow) * recipe.train.batch_size * recipe.schedule.corruptions


def notebook_jobs() -> list[Job]:
    restorer = config_job("mnist_mask:small", side=32)
    examples = read_examples(np.random.default_rng(0).random((256, 32, 32, 1)), "The examples")
    posterior = plan_posterior(examples, restorer.flow.channel, None, None, {}, 0)
    return [restorer, plan_generator(examples, {}, 0), posterior]


def main() -> None:
    with described(A100):
        flops = 3 * H100_IMAGES * flops_per_call(config_job("cifar_mask").flow)
    shares = flops / np.multiply(H100_SECONDS, PEAKS["H100"])
    print(
        f"An H100 reached {shares[0]:.1%} of its peak in float32, and {shares[1]:.1%} in 16 bits."
    )
    print("| PROJECTED | GPU | Precision | Steps | TFLOP a step | Over the gradient | Hours |")
    print("|---" * 7 + "|")

    def show(name: str, job: Job, kinds: list[str], steps: int) -> None:
        flops, precision = flops_per_step(job), job.flow.recipe.network.precision
        for kind in kinds:
            rate = (shares * PEAKS[kind])[int(precision != "float32")]
            cells = name, kind, precision, f"{steps:,}", f"{flops / 1e12:.2f}"
            cells += f"{flops / gradient_flops(job):.2f}", f"{steps * flops / rate / 3600:.1f}"
            print(f"| {' | '.join(cells)} |", flush=True)

    cases = [(T4, "cifar_mask"), (A100, "cifar_mask"), (A100, "cifar_mask:paper")]
    for device, name in cases + [(T4, f"{name}:colab") for name in COLAB]:
        with described(device):
            job = config_job(name)
            show(name, job, [device.kind] + [T4.kind] * name.endswith(":paper"), job.steps)
    with described(T4):
        for job, steps in zip(notebook_jobs(), NOTEBOOK_STEPS, strict=True):
            show(f"The notebook's {job.flow.kind}", job, [T4.kind], steps)


if __name__ == "__main__":
    main()
