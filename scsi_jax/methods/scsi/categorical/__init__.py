"""SCSI for values in categories: its preparation, its answers, and when it stops."""
