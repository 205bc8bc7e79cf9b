"""The default method: a model-based search, with MADS behind it."""
