"""The paper's method: a network, joined to a channel and trained on its own restorations."""
