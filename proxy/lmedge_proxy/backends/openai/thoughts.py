"""Takes a thought out of an answer's text, for a server that leaves it there between <think> tags."""

_OPENING, _CLOSING = "<think>", "</think>"


class Thoughts:
    """Only an answer that opens with the tag has one. Text that may be the start of a tag is held back."""

    def __init__(self) -> None:
        self.held = ""
        self.is_inside = False
        self.is_over = False  # all further text is the answer's
        self._trims = False  # the space that follows a tag is dropped

    def split(self, piece: str) -> tuple[str, str]:
        """Returns the text, and the reasoning."""
        self.held += piece
        if not (self.is_inside or self._trims):
            if not (start := self.held.lstrip()).startswith(_OPENING):
                self.is_over = not _OPENING.startswith(start)
                return self._release(len(self.held) if self.is_over else 0), ""
            self.held, self.is_inside, self._trims = start.removeprefix(_OPENING), True, True
        self.held = self.held.lstrip() if self._trims else self.held
        if not self.is_inside:
            self.is_over = bool(self.held)
            return self._release(len(self.held)), ""
        self._trims &= not self.held
        reasoning, closed, rest = self.held.partition(_CLOSING)
        if closed:
            self.held, self.is_inside, self._trims = "", False, True
            return self.split(rest)[0], reasoning
        kept = next((size for size in range(len(_CLOSING), 0, -1) if self.held.endswith(_CLOSING[:size])), 0)
        return "", self._release(len(self.held) - kept)

    def _release(self, size: int) -> str:
        released, self.held = self.held[:size], self.held[size:]
        return released
