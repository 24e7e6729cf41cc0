"""When a connector draws more than it may. docs/safety.md says what follows from each step."""


def overdraws(kw: float, allowed_kw: float) -> bool:
    """Over the limit by more than the few percent that meters and cars' current control are off."""
    return kw > 1.05 * max(allowed_kw, 0.0) + 0.25


def ignores_limit(kw: float, allowed_kw: float) -> bool:
    """So far over that a high mains voltage cannot explain it either. The limit is sent again."""
    return kw > 1.1 * max(allowed_kw, 0.0) + 0.5
