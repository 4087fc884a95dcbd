def test_flags_come_from_files_and_the_later_one_wins(refused, tmp_path):
    (inner := tmp_path / "inner flags").write_text("--config.seed=inner\n")
    (outer := tmp_path / "outer").write_text(
        f"# Two moons\n--config=two_moons:small\n\n--config.seed=outer\n--flagfile={inner}\n"
    )
    assert "seed is 'inner'" in refused("--flagfile", outer)
    assert "seed is 'last'" in refused("train", f"--flagfile={outer}", "--config.seed=last")


def test_a_flag_file_that_cannot_be_read_is_explained(refused, tmp_path):
    (tmp_path / "binary").write_bytes(b"\xff\xfe\x00")
    for flag in (f"--flagfile={tmp_path}/none", f"--flagfile={tmp_path}/binary", "--flagfile"):
        assert "one flag on each line" in refused("restore", flag)
