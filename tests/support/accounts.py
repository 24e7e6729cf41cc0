"""Lets services that run inside a test use their own Redis accounts, as they do on a site."""

from redis import Redis

from wattherd.storage.redis.access import account_rules, store_account
from wattherd.storage.redis.connection import connect


def login(redis, service, settings):
    """Makes the account in this Redis. Returns its user name and password."""
    _, *rules = account_rules(settings, {service: "secret"}).split()
    redis.execute_command("ACL", "SETUSER", *rules)
    return {"username": store_account(service), "password": "secret"}


def as_service(redis, service, settings):
    """Any other kind of client is taken as it is."""
    if not isinstance(redis, Redis):
        return redis
    where = redis.connection_pool.connection_kwargs | login(redis, service, settings)
    return connect("redis://{username}:{password}@{host}:{port}".format_map(where))
