"""Between what a tag holds and what the model means."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Conversion:
    """The model's value is `gain` times the tag's, plus `offset`."""

    gain: float = 1.0
    offset: float = 0.0

    @staticmethod
    def between(tag: tuple[float, float], model: tuple[float, float]) -> "Conversion":
        """The one that takes two values of the tag to two of the model."""
        gain = (model[1] - model[0]) / (tag[1] - tag[0])
        return Conversion(gain, model[0] - gain * tag[0])

    def then(self, other: "Conversion") -> "Conversion":
        return Conversion(other.gain * self.gain, other.to_model(self.offset))

    def to_model(self, value: float) -> float:
        return self.gain * value + self.offset

    def to_tag(self, value: float) -> float:
        return (value - self.offset) / self.gain
