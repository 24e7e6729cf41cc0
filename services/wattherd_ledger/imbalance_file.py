"""Takes in a portfolio's file of imbalance prices whenever it changes."""

from wattherd.domain.errors import InputError
from wattherd.domain.settings.market import Portfolio
from wattherd.files.reading import ReadOptions
from wattherd.storage.redis.prices import RedisPriceStore


class ImbalanceFile:
    def __init__(self, prices: RedisPriceStore, portfolio: Portfolio) -> None:
        self._prices, self._portfolio = prices, portfolio
        self._stamp: list[tuple[int, int]] = []

    def refresh(self) -> None:
        """Raises `InputError` if the file cannot be used."""
        portfolio, path = self._portfolio, self._portfolio.imbalance.file
        if path is None:
            return
        from wattherd.files.prices import read_imbalance_prices

        try:
            stats = [p.stat() for p in (sorted(path.rglob("*")) if path.is_dir() else [path])]
        except OSError as error:
            raise InputError(error.strerror or "cannot be read", file=path) from None
        if (stamp := [(stat.st_mtime_ns, stat.st_size) for stat in stats]) != self._stamp:
            read = read_imbalance_prices(path, ReadOptions(timezone=portfolio.timezone)).data
            if read.short.currency != portfolio.currency:
                cause = f"these prices are in {read.short.currency}, not {portfolio.currency}"
                raise InputError(cause, file=path)
            self._prices.put(portfolio.id, read.short, "short")
            self._prices.put(portfolio.id, read.long, "long")
            self._stamp = stamp
