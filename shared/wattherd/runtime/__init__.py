"""What every service stands on: the runner, clocks, config, logs and health."""
