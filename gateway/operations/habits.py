"""What some clients need of a slow reply, beyond S3's rules. tests/matrix shows each need."""

from dataclasses import dataclass

from gateway.config.schema import CompleteSettings


@dataclass(frozen=True, slots=True)
class Habits:
    # For a client that gives up on silence before the default hold is over.
    hold_seconds: float | None = None
    # False if it takes a 200 for a success, whatever the body says.
    reads_late_errors: bool = True

    def hold_under(self, settings: CompleteSettings) -> float:
        """A value in the settings file holds for every client."""
        if self.hold_seconds is None or "hold_seconds" in settings.model_fields_set:
            return settings.hold_seconds
        return self.hold_seconds


_USUAL = Habits()
# By a word in `User-Agent`, to which programs add their own names.
_BY_USER_AGENT = {
    "aws-sdk-cpp/": Habits(hold_seconds=1),
}


def habits_of(user_agent: str) -> Habits:
    return next((each for word, each in _BY_USER_AGENT.items() if word in user_agent), _USUAL)
