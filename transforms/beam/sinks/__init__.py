"""Writing results, and committing offsets behind them."""
