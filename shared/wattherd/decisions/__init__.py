"""The steps that the services and the backtest both take."""
