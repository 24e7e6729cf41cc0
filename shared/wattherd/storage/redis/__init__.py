"""State in Redis, one module per concern. `store.RedisStore` is the way in."""
