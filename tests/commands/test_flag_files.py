import json


def test_flags_come_from_files_and_the_later_one_wins(scsi, tiny_budget, tmp_path):
    (inner := tmp_path / "inner").write_text("--config.data.count=200\n--config.seed=1\n")
    (outer := tmp_path / "outer").write_text(
        f"# Two moons\n--config=two_moons:small\n\n--flagfile={inner}\n--workdir={tmp_path}/a run\n"
    )
    result = scsi("--flagfile", outer, "--config.seed=2", "--config.evaluate.count=50")
    assert result.status == 0, result.err
    config = json.loads((tmp_path / "a run" / "config.json").read_text())["config"]
    assert (config["data.count"], config["seed"]) == (200, 2)


def test_a_flag_file_that_cannot_be_read_is_explained(refused, tmp_path):
    (tmp_path / "binary").write_bytes(b"\xff\xfe\x00")
    for flag in (f"--flagfile={tmp_path}/none", f"--flagfile={tmp_path}/binary", "--flagfile"):
        assert "one flag on each line" in refused("restore", flag)
