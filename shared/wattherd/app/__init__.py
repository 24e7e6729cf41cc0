"""The use cases. Commands, services and the backtest all call these."""
