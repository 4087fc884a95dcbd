"""Running a job: the loop, its devices, its checkpoints and its logs."""
