"""Carries out an operator's remote action on one charger."""

from wattherd.domain.stations import Notice
from wattherd.domain.tags import Tag
from wattherd_gateway.csms.dialect import Dialect
from wattherd_gateway.csms.fields import Json
from wattherd_gateway.trace import HIDDEN, is_secret, redact
from wattherd_gateway.transport.frames import CallError, NoAnswerError


async def perform(dialect: Dialect, notice: Notice) -> Json:
    """The charger's `status` or `settings`, or an `error`."""
    try:
        if notice.kind == "get":
            found = await dialect.read_settings(notice.arguments["names"])
            return {
                "settings": {n: HIDDEN if is_secret(n) else redact(v) for n, v in found.items()}
            }
        return {"status": await _act(dialect, notice.kind, notice.arguments)}
    except (CallError, NoAnswerError) as error:
        return {"error": str(error)}


async def _act(dialect: Dialect, kind: str, arguments: Json) -> str:
    match kind:
        case "start":
            return await dialect.start(arguments["connector"], Tag(**arguments["tag"]))
        case "stop":
            connector = dialect.station.connectors.get(arguments["connector"])
            if connector is None or connector.transaction is None:
                raise CallError("NotSent", "no session is running on that connector")
            return await dialect.stop(connector.transaction.id)
        case "trigger":
            return await dialect.trigger(arguments["message"], arguments["connector"])
        case "reset":
            return await dialect.reset(hard=arguments["hard"])
        case "unlock":
            return await dialect.unlock(arguments["connector"])
        case _:
            return await dialect.write_setting(arguments["name"], arguments["value"])
