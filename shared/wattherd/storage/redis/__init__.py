"""State in Redis, one module per concern. `store.LiveStore` is the way in."""
