"""Digits generated without clean data, beside real ones and perhaps a generator of clean digits.

    python benchmarks/mnist_generation.py MNIST generated.npy

``MNIST`` holds train.npy, test.npy and their *_labels.npy. The features are the 128 hidden units
of a perceptron that scikit-learn trains on the first half of the labelled training digits. Images
are clipped to [0, 1]. MNIST's first test digits differ from its training digits, so distances are
taken to both. Other clean training digits give the floor.
"""

import argparse
from pathlib import Path

import jax
import numpy as np
from sklearn.neural_network import MLPClassifier

import scsi_jax as scsi
from scsi_jax.diagnostics.perceptual import frechet_distance


def pixels(images: np.ndarray) -> np.ndarray:
    return np.clip(images / 255 if images.dtype == np.uint8 else images, 0, 1).reshape(-1, 784)


def main(folder: Path, generated: list[Path], reference: Path | None) -> None:
    train, test = (np.load(folder / f"{split}.npy") for split in ("train", "test"))
    if reference and not reference.exists():
        scsi.fit_generator(train).save(reference)
    classifier = MLPClassifier((128,), early_stopping=True, random_state=0)
    half = len(train) // 2
    classifier.fit(pixels(train[:half]), np.load(folder / "train_labels.npy")[:half])
    accuracy = classifier.score(pixels(test), np.load(folder / "test_labels.npy"))
    print(f"The classifier gets {accuracy:.1%} of the {len(test):,} test digits right.")

    def features(images: np.ndarray) -> np.ndarray:
        return np.maximum(pixels(images) @ classifier.coefs_[0] + classifier.intercepts_[0], 0)

    sets = {str(path): np.load(path) for path in generated}
    count = min(map(len, sets.values()))
    others = np.random.default_rng(0).permutation(train[half:])
    sets["clean"] = others
    if reference:
        sets["trained on clean"] = scsi.load(reference).sample(count)
    distances = {
        name: np.array(
            [frechet_distance(features(x[:count]), features(to)) for to in (test, others[count:])]
        )
        for name, x in sets.items()
    }
    for name, images in sets.items():
        chances = classifier.predict_proba(pixels(images[:count]))
        shares = np.bincount(chances.argmax(axis=1), minlength=10) / count
        print(
            f"{name}: Fréchet distances to test and training digits {distances[name].round(2)}; "
            f"{np.mean(chances.max(axis=1) > 0.9):.0%} of {count:,} classified with over 90% "
            f"confidence; each digit makes up {shares.min():.1%} to {shares.max():.1%}"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("generated", type=Path, nargs="+")
    parser.add_argument(
        "--reference",
        type=Path,
        help="a folder in which to keep a generator that is trained on clean digits",
    )
    jax.config.update("jax_num_cpu_devices", 2)  # as the :small configs do
    main(**vars(parser.parse_args()))
