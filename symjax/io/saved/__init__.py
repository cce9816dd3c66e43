"""The file format of `save` and `load`, which docs/saved-files.md specifies."""
