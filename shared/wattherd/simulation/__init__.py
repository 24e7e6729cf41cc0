"""Cars, chargers and the backtest."""
