"""From observations and a channel to a model: read the input, run a method, check the result."""

import dataclasses
import math
import os
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from scsi_jax import devices
from scsi_jax.channels.identification.compatibility import examine
from scsi_jax.channels.simulators.plain import as_channel
from scsi_jax.channels.simulators.user_code import about_failures
from scsi_jax.compiling import precise_on_accelerators
from scsi_jax.core.channel import Channel
from scsi_jax.diagnostics.verdict import FEWEST_PAIRS, UNDECIDED, Verdict, noted
from scsi_jax.errors import InputError, VerdictWarning, warn, warns_once
from scsi_jax.loading import load_model, read_warm_start
from scsi_jax.methods import SCSI, GaussianMixture, Method, Patches, Progress
from scsi_jax.methods.judging import first_verdict
from scsi_jax.methods.law import Law
from scsi_jax.methods.patches.routing import takes_patches, warn_of_a_bare_frame
from scsi_jax.methods.pose import with_pose_settled
from scsi_jax.methods.problem import Problem, read_problem
from scsi_jax.methods.scsi.identifying import with_gaps, with_operator, with_structure
from scsi_jax.methods.scsi.preparation import settings
from scsi_jax.methods.scsi.resuming import resumed_settings
from scsi_jax.methods.selection import auto, identifying_settings, prepared, read_method
from scsi_jax.methods.setup import Setup, with_reason
from scsi_jax.model import Model, model_of
from scsi_jax.observations.observations import Observations
from scsi_jax.spaces.sizes import is_frame
from scsi_jax.store import hosts, storage
from scsi_jax.store.folder import Folder
from scsi_jax.store.workdir import Workdir

_IN_SAMPLE = "No rows were held out, so this was judged on rows that the model was trained on."


def settle_method(problem: Problem, method: Method | None) -> tuple[Method, Problem]:
    """This method or the one that suits, and the problem as that learns from it."""
    if problem.space.categories:
        return _for_categories(method), problem
    warn_of_a_bare_frame(problem)
    if method is not None:
        _require_symmetry_followed(method, problem)
    is_cut = isinstance(method, Patches) or takes_patches(problem)
    is_own = isinstance(method, SCSI) and method.network is not None  # A mask adds to its input.
    if isinstance(method, SCSI | GaussianMixture | Patches | None) and (is_cut or not is_own):
        problem = with_gaps(problem, is_cut and problem.shape == problem.schema.shape)
    if isinstance(method, SCSI | None):
        problem = with_operator(problem)
    if not (isinstance(method, Patches) or takes_patches(problem)):
        problem = with_pose_settled(problem)
    method, problem = auto(problem) if method is None else (method, prepared(method, problem))
    return method, with_structure(problem) if isinstance(method, SCSI) else problem


@precise_on_accelerators
def _learn(problem: Problem, method: Method | None) -> tuple[Law, Problem]:
    """The law by this method, or by the one that suits, and the problem as it was learnt from."""
    devices.announce()
    method, problem = settle_method(problem, method)
    law = method.fit(problem := dataclasses.replace(problem, method=method))
    if not isinstance(law, Law):
        raise InputError(
            f'The method "{method.name}" returned a {type(law).__name__}. Return a '
            "scsi.methods.Law from its fit."
        )
    if not isinstance(getattr(law, "setup", None), Setup):
        raise InputError(
            f"{type(law).__name__} has no setup. Hand it problem.setup, and call "
            "super().__init__(setup) in its __init__."
        )
    if law.setup.method.name != method.name:
        used = with_reason(law.setup.method, f'the method "{method.name}" used it')
        law.setup = dataclasses.replace(law.setup, method=used)
    return law, problem


def _for_categories(method: Method | None) -> Method:
    if not isinstance(method, SCSI | None):
        raise InputError(
            f'The method "{method.name}" learns real values. Leave out categories=, or give '
            'method="scsi".'
        )
    return method or SCSI(reason="the values are in categories")


def _require_symmetry_followed(method: Method, problem: Problem) -> None:
    """`Patches` follows some, and refuses the others itself."""
    if problem.symmetry and not isinstance(method, SCSI | Patches):
        raise InputError(
            f'The method "{method.name}" cannot follow a symmetry. Leave that out, or give '
            'method="scsi".'
        )


class _Reporter:
    """Hands the user's callback a `Progress` for each report of a method."""

    def __init__(self, callback: Callable[[Progress], object]):
        if not callable(callback):
            raise InputError(f"callback is {callback!r}. Give a function of one argument.")
        self._callback, self.has_reported = callback, False

    def __call__(self, step: int, steps: int, loss: float, law: Callable[[], Law]) -> None:
        self.has_reported = True
        self._callback(Progress(step, steps, loss, lambda: model_of(law())))


def read_settings(
    method: Any, overrides: Mapping[str, Any] | None, steps: int | None
) -> tuple[Method | None, dict[str, Any]]:
    """The method, and a network's settings. The keywords of `fit` go before the method's own."""
    method, overrides = read_method(method), settings(overrides, steps)
    if isinstance(method, SCSI):
        overrides = settings(method.overrides, method.steps) | overrides
        method = dataclasses.replace(method, steps=None, overrides=overrides)
    return method, overrides


@warns_once
def fit(
    y: Any,
    channel: Channel | Callable[..., Any],
    latents: Any = None,
    steps: int | None = None,
    seed: int = 0,
    *,
    bounds: Any = None,
    known: Any = None,
    covariates: Any = None,
    weights: Any = None,
    replicas: int | None = None,
    max_simulations: int | None = None,
    held_out: Any = None,
    workdir: str | os.PathLike[str] | Workdir | None = None,
    signal_shape: Sequence[int] | None = None,
    clean: Any = None,
    warm_start: Model | str | os.PathLike[str] | None = None,
    overrides: Mapping[str, Any] | None = None,
    progress: bool = True,
    method: str | Method = "auto",
    callback: Callable[[Progress], object] | None = None,
    axes: str | None = None,
    symmetry: Any = None,
    signal_dtype: Any = None,
    categories: Any = None,
) -> Model:
    """Learn the law of clean examples, from their observations and the channel alone.

    By default the method and its budget follow from the observations and the channel. Where ``y``
    is a table, ``latents``, ``known``, ``covariates`` and ``weights`` may name its columns. A few
    large images, such as ``image[None]``, or long signals are learnt from their patches.

    Args:
        y: Observations along the first axis: an array, or a table such as a data
            frame or what `read` returns. Images of ``uint8`` are read as value / 255. With a mask
            channel, NaN means "not seen". A memory-mapped array stays on disk.
        channel: The corruption that made them. A plain ``fn(rng, x)`` is taken as by
            `channels.from_numpy`, and ``fn(key, x)`` as by `channels.from_jax`.
        latents: What the channel drew and returned for each observation, if it has latents.
        steps: The number of steps for which to train a network, in place of the default.
        seed: The same seed gives the same model.
        bounds: Roughly where ``x`` lies, as ``(low, high)``: numbers, or one for each column. A
            dict gives such pairs by column. They may be infinite. No result falls outside them.
        known: Facts about each row that the simulator is given: an array, a dict or a table.
        covariates: Facts about each row on which the law of ``x`` may depend.
        weights: How much each row counts. Negative ones subtract a background.
        replicas: How many bootstrap replicas to fit, for `Model.interval`.
        max_simulations: The most examples to pass through the simulator.
        held_out: What to make the verdict on: a share of the rows, of which up to 2,000 are kept
            out of a network's training, or other observations. With their facts, these are a dict
            such as ``{"y": y, "known": known}``. Of large frames it is a share of the area, by
            default a tenth.
        workdir: A folder for checkpoints, logs, pictures and the model. The same call resumes.
            If the simulator has changed, the earlier run is set aside and the fit starts afresh.
        signal_shape: The shape of one clean example, which may differ from an observation's.
            Training is then lifted, and each seed of ``restore`` gives a posterior draw.
        clean: A few clean examples to mix into training. They settle what the channel destroys,
            such as a sign. Training is then lifted too, and the model records their number.
        warm_start: A model, or its folder, that a network's training starts from.
        overrides: A network's settings by their config keys, as in ``{"network.width": 64}``.
        progress: Whether to show a progress bar.
        method: ``"auto"``, ``"scsi"``, ``"mixture"``, ``"patches"``, or an object such as
            `methods.SCSI`. ``model.method`` says which was used, and why.
        callback: Is called with a `methods.Progress` now and then, up to 100 times, and last
            after the last step.
        axes: A letter for each axis of one clean example: ``"C"`` for the row of a table, ``"X"``,
            ``"XC"`` or ``"CX"`` for a line (or with ``T`` for time), and ``"YX"``, ``"YXC"`` or
            ``"CYX"`` for an image, and ``"ZYX"``, ``"TYX"`` or ``"TZCYX"`` for a stack or a movie.
            Your simulator, the bounds and all results are in this order.
            By default they are guessed, with any channels last, and ``model.space`` has the guess.
        symmetry: What leaves the law of ``x`` unchanged: ``"shift"`` (cyclic), ``"flip"``,
            ``"rotation"``, a NumPy function ``fn(rng, x)`` that moves one example, or a list of
            them. If the simulator draws such a pose and hides it, results keep the observed pose.
        signal_dtype: ``"real"`` or ``"complex"``, if ``x`` is not of the kind of ``y``. Your
            simulator gets complex arrays as they are, and results come back so.
        categories: Says that each value of ``x`` is one of so many, from 0. It may also be their
            labels, as ``["no", "yes"]`` or ``range(1, 6)``; one of these for each column, in a list
            or a dict, with ``None`` for a real one; or ``"auto"``, for the labels that ``y`` holds.
            The simulator gets each label's place among them, and NaN in ``y`` is no answer.

    Returns:
        A `Model` with its ``verdict``. It is a `Posterior` if each sample is a posterior draw.

    Warns:
        VerdictWarning: If the verdict's grade is "wrong", with the likely cause and the remedy,
            or if the data cannot decide some feature of the law.
    """
    started = time.monotonic()
    with hosts.together():
        chosen, overrides = read_settings(method, overrides, steps)
        folder, channel = Folder(workdir), as_channel(channel)
        before, reporter = channel.runner.calls, None if callback is None else _Reporter(callback)
        problem = read_problem(
            y,
            channel,
            latents=latents,
            known=known,
            covariates=covariates,
            weights=weights,
            signal_shape=signal_shape,
            bounds=bounds,
            held_out=held_out,
            clean=clean,
            replicas=replicas,
            max_simulations=max_simulations,
            overrides=overrides,
            seed=seed,
            progress=progress,
            callback=reporter,
            folder=folder,
            axes=axes,
            symmetry=symmetry,
            signal_dtype=signal_dtype,
            categories=categories,
        )
        shortcut = Patches if is_frame(problem.schema.shape) else GaussianMixture
        name = chosen.name if chosen else None
        folder.require_method(name, identifying_settings(chosen), shortcut.name, bool(overrides))
        identity = problem.identity() | {"warm_start": warm_start is not None}
        identity["max_simulations"] = max_simulations
        read, most = channel.runner.calls, problem.max_simulations
        simulator = examine(
            problem.channel, problem.observations, problem.shape, problem.bounds, most
        )
        folder.compare(identity, overrides, problem.fingerprint, problem.channel, simulator)
    folder.agree()
    overrides = resumed_settings(folder, overrides)
    if most and not folder.resumed:  # whose first start has paid for this
        most = max(1, most - max(hosts.exchange(channel.runner.calls - read)))
    with hosts.together():
        warm = read_warm_start(folder.warm_source(warm_start))
    problem = dataclasses.replace(
        problem, overrides=overrides, warm_start=warm, max_simulations=most, simulator=simulator
    )

    with folder:
        if finished := folder.finished(overrides):
            model = load_model(finished, problem.channel, chosen)
        else:
            law, learnt = _learn(problem, chosen)
            if reporter and not reporter.has_reported and not folder.resumed:
                reporter(1, 1, math.nan, lambda: law)
            model = model_of(law)
            _conclude(model, learnt, started, before, problem.observations)
    _warn(model.verdict)
    return model


def _conclude(
    model: Model, problem: Problem, started: float, before: int, whole: Observations
) -> None:
    """Give the model its verdict, and leave it in the work directory.

    ``started`` is the time at which `fit` was called, and ``before`` the simulator's count then.
    ``whole`` are the observations as they were given, before any patches were cut.
    """
    law = model.law
    with hosts.together():
        verdict = law.verdict or _judge(law, problem)
        outliers = problem.outliers.note if problem.outliers else ""
        notes = outliers, *_about_failures(problem, law)
        law.verdict = verdict and noted(verdict, *notes)
        law.simulations = max(law.simulations or 0, problem.channel.runner.calls - before)
        if path := problem.folder.begin():
            from scsi_jax import report  # Only a work directory needs Matplotlib's slow import.

            storage.write(path, law.archive())
            report.write(path, model, problem, started, whole)


def _about_failures(problem: Problem, law: Law) -> list[str]:
    """Warn of simulations that a training repeated, of moves that it skipped, and of divergence."""
    notes = [
        about_failures(host.tally.failed, host.tally.calls, "examples", host.tally.error)
        for host in problem.channel.runner.hosts
        if host.tally.failed
    ]
    for error in problem.symmetry.failures if problem.symmetry else ():
        notes.append(f"Some examples were left as they were in training. {error}")
    notes += law.mishaps
    for note in notes:
        warn(note, VerdictWarning)
    return notes


def _judge(law: Law, problem: Problem) -> Verdict | None:
    if law.is_local and not problem.is_cut:  # It has held out cells of its frames itself.
        given, in_sample = problem.held_out, False
        rows = given if isinstance(given, Observations) else problem.observations
    else:
        held_out = problem.split()[1]
        in_sample = held_out is None or len(held_out) < FEWEST_PAIRS
        rows = problem.observations if held_out is None or in_sample else held_out
        if len(rows) < FEWEST_PAIRS:
            return None
        if problem.max_simulations:
            rows = rows.spread(problem.most_checked)
        wanted = min(len(rows), problem.most_checked)
        if (count := law.affordable(wanted)) < wanted:
            rows = rows.spread(count)
    is_free = problem.max_simulations is None
    verdict = first_verdict(law, rows, problem.observations, is_free)
    return noted(verdict, _IN_SAMPLE * in_sample)


def _warn(verdict: Verdict | None) -> None:
    """A fit that is close gets no warning, lest users learn to ignore them."""
    if not hosts.leads():
        return
    if verdict is None or verdict.grade == "wrong":
        few = f"The fit was not checked: that takes {FEWEST_PAIRS} observations. Give hundreds."
        warn(str(verdict or few), VerdictWarning)
    elif verdict.undecided:
        warn(" ".join(note for note in verdict.notes if UNDECIDED in note), VerdictWarning)
