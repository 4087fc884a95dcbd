"""The front door: `fit`, `load`, the models that they return, and the saved format."""
