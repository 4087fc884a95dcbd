"""What is kept on disk: saved models, work directories and logs."""
