"""From a recipe to trained weights: the loop, sharding, checkpoints and logs."""
