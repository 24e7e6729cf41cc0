"""The `needs` that hold at one node of the grid."""

from wattherd.domain.grid import Area
from wattherd.domain.settings import Settings


def settings_at(settings: Settings, area: Area, node: str) -> Settings:
    """With the `needs` of `node` and of the nodes above it laid over `[needs]`."""
    needs = settings.needs
    for id in reversed(area.path(node) if node in area.nodes else [area.id]):
        if (own := area.nodes[id].needs) is not None:
            needs = needs.updated(own)
    return settings if needs is settings.needs else settings.model_copy(update={"needs": needs})
