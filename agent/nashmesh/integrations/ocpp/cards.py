"""Who may charge."""

from collections.abc import Mapping

from nashmesh.config.kinds.charger_tables import Card


class Cards:
    """Without a list, anybody may. OCPP compares cards whatever their case."""

    def __init__(self, listed: Mapping[str, Card] | None = None) -> None:
        self._listed = listed
        self._names = {name.lower(): name for name in listed or ()}

    def admit(self, card: str | None) -> bool:
        return self._listed is None or (card or "").lower() in self._names

    def name_of(self, card: str) -> str:
        """As the list spells it."""
        return self._names.get(card.lower(), card)

    def terms_of(self, card: str | None) -> Card:
        return (self._listed or {}).get(self.name_of(card or ""), Card())
