"""Labels through the command line."""

import numpy as np
import pandas as pd


def test_crowd_labels_from_a_file_of_words(scsi, refused, tmp_path):
    rng = np.random.default_rng(0)
    truth, run = rng.choice(3, 300, p=[0.6, 0.3, 0.1]), tmp_path / "run"
    y = np.where(rng.random((300, 7)) < 0.3, rng.integers(3, size=(300, 7)), truth[:, None])
    words = np.array(["ant", "bee", "cat"], object)
    table = pd.DataFrame(np.where(rng.random(y.shape) < 0.2, None, words[y])).add_prefix("worker")
    table.to_csv(labels := tmp_path / "labels.csv", index_label="id")
    keys = (
        f"data.observations={labels}",
        "categories=auto",
        "channel.name=confusion",
        "train.steps=50",
    )
    train = "train", "--config=custom", *(f"--config.{key}" for key in keys), f"--workdir={run}"
    assert scsi(*train).status == 0
    assert (run / "pictures/restored.png").is_file()
    assert "categories" in refused(*train, "--config.categories=cat/bee/ant")

    def written(*arguments):
        result = scsi(*arguments, f"--workdir={run}", f"--output={tmp_path / 'x.csv'}")
        assert result.status == 0, result.err
        return pd.read_csv(tmp_path / "x.csv")

    mode = written("restore", f"--input={labels}", "--estimate=mode")
    assert np.mean(mode.value == words[truth]) > 0.93
    chances = written("restore", f"--input={labels}", "--estimate=probabilities").set_index("id")
    np.testing.assert_array_equal(chances.idxmax(axis=1), mode.value)
    assert set(written("generate", "--count=200").iloc[:, 0]) == set(words)
    assert set(written("posterior", f"--input={labels}", "--count=2").value) == set(words)
