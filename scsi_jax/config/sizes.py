"""The sizes of an experiment.

==========  ============================================================
plain       the paper's network on the fast schedule, for an accelerator
``small``   a network like that which `fit` picks, on a budget for two CPU cores
``colab``   a wider gated network, projected to take under two hours on a T4
``paper``   the paper's network on its exact schedule
==========  ============================================================
"""

from ml_collections import ConfigDict

from scsi_jax.config.schema import default_config
from scsi_jax.errors import InputError
from scsi_jax.methods.scsi.defaults import MIN_GAIN

# The paper gives noise levels in units of these, CIFAR-10's standard deviations by colour.
_CIFAR_STD = (0.2470, 0.2435, 0.2616)
_COLAB_STEPS = 25_000


def require_size(size: str) -> None:
    """Refuse any size but ``""``, ``"small"``, ``"colab"`` and ``"paper"``."""
    if size not in ("", "small", "colab", "paper"):
        raise InputError(f"There is no size :{size}. Use :small, :colab, :paper, or none.")


def use_paper_schedule(config: ConfigDict) -> None:
    """No pool, 64 Euler steps, two corruptions of each restored example, and uniform times."""
    config.schedule.update(turnover=0, corruptions=2, mixing=0.9, shrink=0.0, jitter=0.0)
    config.schedule.update(momentum=0.0, filled_weight=1.0, solver_steps=0)
    config.transport.update(solver="euler", steps=64, shortcut=False, match_levels=False)
    config.transport.damping = config.start.spectrum = False
    config.train.update(endpoint_share=0.0, min_gain=0.0)
    config.evaluate.update(em_rounds=32, em_steps=256)  # as in EM Posterior's own paper


def image_config(size: str, steps: int, small_steps: int | None = None) -> ConfigDict:
    """A config for images or spectra, whose full sizes train the paper's U-Net for ``steps``."""
    require_size(size)
    config = default_config()
    if size == "small":
        config.cpu_devices, config.train.steps = 2, small_steps
    elif size == "colab":
        config.network.update(name="gated", width=64, depth=6, multipliers=(1, 1.5, 2), patch=1)
        config.train.update(steps=min(steps, _COLAB_STEPS), batch_size=64, learning_rate=3e-3)
        config.train.update(optimizer="muon", min_gain=MIN_GAIN)
        config.checkpoint_minutes = 5.0  # Drive is slow, and keeps deleted files in its bin
    else:
        config.network.update(name="unet", width=64, depth=3, multipliers=(1, 2, 3, 4), dropout=0.1)
        config.network.precondition = False
        config.train.update(steps=steps, batch_size=128, optimizer="adam", learning_rate=5e-4)
        config.train.update(weight_decay=0.0, ema_decay=0.999, endpoint_share=0.1)
        config.train.min_gain = MIN_GAIN
        config.schedule.update(renewal=1 / 16, turnover=32)
        config.transport.steps = 4
        config.evaluate.update(dps_width=96, dps_steps=1000)
    if size == "paper":
        use_paper_schedule(config)
        # As in the authors' code, whose average moves by 0.005 in every tenth step.
        config.schedule.dropout, config.train.ema_decay = True, 0.9995
        config.network.precision = "float32"
    return config


def restore_less(config: ConfigDict) -> None:
    """For a lifted network at ``:colab``, whose restoring would add a third to each step.

    The pool keeps its size, and so long a training still has hundreds of rounds.
    """
    config.schedule.update(renewal=1 / 16, turnover=64)


def cifar_config(size: str, steps: int, small_steps: int | None = None) -> ConfigDict:
    """`image_config` on CIFAR-10, with flips, and with noise in the paper's units."""
    config = image_config(size, steps, small_steps)
    config.data.name = "cifar10"
    config.channel.noise_unit = _CIFAR_STD
    config.train.flip = True
    return config
