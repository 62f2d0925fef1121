"""How far an output can be trusted. The first line of this table that applies decides.

| Situation                                          | Status        | Quality   | The value is |
|----------------------------------------------------|---------------|-----------|--------------|
| No estimate yet                                    | WAITING       | bad       | none         |
| A source or input has been lost for `bad_after`    | LOST_TOO_LONG | bad       | none         |
| No estimator has produced a value for `bad_after`  | HELD_TOO_LONG | bad       | none         |
| The output's own formula is not finite             | UNDEFINED     | bad       | none         |
| No estimator produced a value                      | HELD          | uncertain | the last one |
| A source or an input is lost                       | LOST          | uncertain | predicted    |
| Warming up, or the integration is too coarse       | UNBACKED      | uncertain | estimated    |
| Most sensors are flagged, or the bank has failed   | UNBACKED      | uncertain | estimated    |
| The bank's hypotheses are far apart on it          | UNBACKED      | uncertain | estimated    |
| It rests on parameters that lack excitation        | UNBACKED      | uncertain | estimated    |
| Its sensors are absent, flagged or left unfitted   | UNBACKED      | uncertain | estimated    |
| Otherwise, from the primary or from the fallback   | GOOD          | good      | estimated    |
"""

from enum import Enum

_QUALITIES = {"G": "good", "U": "uncertain", "B": "bad"}


class Status(Enum):
    """Each value is the name of the OPC UA status code."""

    WAITING = "BadWaitingForInitialData"
    LOST_TOO_LONG = "BadNoCommunication"
    HELD_TOO_LONG = "BadDeviceFailure"
    UNDEFINED = "BadOutOfRange"
    OUT_OF_SERVICE = "BadOutOfService"  # of a sensor, or of a tag that the site no longer has
    HELD = "UncertainLastUsableValue"
    LOST = "UncertainNoCommunicationLastUsableValue"
    UNBACKED = "UncertainSubNormal"
    GOOD = "Good"

    @property
    def quality(self) -> str:
        return _QUALITIES[self.value[0]]


def worst(*statuses: Status) -> Status:
    return min(statuses, key=list(Status).index)
