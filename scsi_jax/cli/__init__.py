"""What each verb of the command line does. Configs are read here and go no further in."""
