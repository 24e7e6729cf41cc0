from wattherd.domain.grid import TemporaryLimit
from wattherd.storage.redis.limits import RedisLimitStore, limits_key


def test_dropping_an_ended_limit_spares_a_renewal_made_meanwhile(redis, monkeypatch):
    store, parse = RedisLimitStore(redis), TemporaryLimit.model_validate_json
    ended, renewed = (
        TemporaryLimit(id="x", node="n", start=0, end=t, limit_kw=5) for t in (10, 99)
    )
    store.put("area", ended)
    with monkeypatch.context() as patch:
        renewing = lambda text: store.put("area", renewed) or parse(text)  # noqa: E731
        patch.setattr(TemporaryLimit, "model_validate_json", renewing)
        assert store.get("area", now=50) == []
    assert store.get("area", now=50) == [renewed]
    assert (store.get("area", now=100), redis.hlen(limits_key("area"))) == ([], 0)
