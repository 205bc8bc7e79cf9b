"""Several objectives: steps that add hypervolume on the models, with polls behind them."""
