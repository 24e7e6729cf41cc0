"""What the services stand on: messages, store, clocks and the local launcher."""
