"""Trait types whose errors name the trait and the remedy."""

import math
from typing import Any

import astropy.units as u
from ctapipe.core.telescope_component import TelescopeParameter
from ctapipe.core.traits import AstroQuantity, TraitError
from traitlets import TraitType


class Unset(float):
    """A trait's default. It reads like the number, and can be told from the same one set."""


class Number(TraitType):  # type: ignore[type-arg]
    """A number within limits. Text such as ``2e-3``, which YAML leaves unread, counts."""

    def __init__(self, default: float, low: float, high: float = math.inf, **kwargs: Any) -> None:
        self.low, self.high = low, high
        self.info_text = f"a number from {low:g}" + (f" to {high:g}" if high < math.inf else " up")
        super().__init__(default_value=Unset(default), **kwargs)

    def validate(self, obj: Any, value: Any) -> float:
        """Return the value as a float."""
        if isinstance(value, Unset):
            return value
        try:
            number = math.nan if isinstance(value, bool) else float(value)
        except (TypeError, ValueError):
            number = math.nan
        if not self.low <= number <= self.high:
            raise TraitError(f"{self.name} must be {self.info_text}, with no unit; got {value!r}.")
        return number


class Measure(AstroQuantity):
    """One quantity with its unit, within limits."""

    def __init__(self, default: u.Quantity, low: float, high: float, **kwargs: Any) -> None:
        self.unit, self.low, self.high, self.example = default.unit, low, high, default
        # ctapipe 0.28 cannot be given a default of None.
        actual = kwargs.pop("default_value", default)
        super().__init__(default_value=default, physical_type=default.unit, **kwargs)
        self.default_value = actual

    def validate(self, obj: Any, value: Any) -> u.Quantity:
        """Return the value as a quantity."""
        try:
            quantity = super().validate(obj, value)
        except TraitError:
            raise TraitError(
                f"{self.name} needs a number with a unit of {self.physical_type}, such as "
                f"'{self.example}'; got {value!r}."
            ) from None
        if not (quantity.isscalar and self.low <= quantity.to_value(self.unit) <= self.high):
            raise TraitError(
                f"{self.name} must lie from {self.low:g} to {self.high:g} {self.unit}; got "
                f"{value!r}."
            )
        return quantity


class PixelList(TraitType):  # type: ignore[type-arg]
    """Indices of pixels in a camera."""

    default_value: Any = ()
    info_text = "a list of pixel indices"

    def validate(self, obj: Any, value: Any) -> tuple[int, ...]:
        """Return the value as a tuple."""
        try:
            if not isinstance(value, str) and all(
                pixel == int(pixel) >= 0 and not isinstance(pixel, bool) for pixel in value
            ):
                return tuple(int(pixel) for pixel in value)
        except (TypeError, ValueError):
            pass
        raise TraitError(f"{self.name} needs lists of pixel indices from 0 up; got {value!r}.")


class PerTelescope(TelescopeParameter):
    """A value for each telescope. One that no pattern names keeps the default."""

    def __init__(self, trait: TraitType, help: str) -> None:  # type: ignore[type-arg]
        super().__init__(trait, default_value=[("type", "*", trait.default_value)], help=help)

    def class_init(self, cls: type, name: str) -> None:
        """Let the inner trait speak of itself by this one's name."""
        super().class_init(cls, name)
        self._trait.name = name

    def validate(self, obj: Any, value: Any) -> Any:
        """Return the list of patterns."""
        if isinstance(value, list) and not all(
            isinstance(pattern, list | tuple) and len(pattern) == 3 and pattern[0] in ("type", "id")
            for pattern in value
        ):
            raise TraitError(
                f"{self.name} takes one value, or patterns such as [[type, '*', VALUE], "
                f"[id, 2, VALUE]]; got {value!r}."
            )
        return super().validate(obj, value)

    def value(self, component: Any, tel_id: int) -> Any:
        """Return the value for one of a component's telescopes."""
        try:
            return getattr(component, self.name).tel[tel_id]
        except KeyError:
            return self._trait.default_value


class Vector(TraitType):  # type: ignore[type-arg]
    """Three finite numbers of a bounded length, or None."""

    default_value: Any = None
    allow_none = True

    def __init__(self, longest: float, **kwargs: Any) -> None:
        self.longest = longest
        super().__init__(**kwargs)

    def validate(self, obj: Any, value: Any) -> tuple[float, ...]:
        """Return the value as a tuple."""
        try:
            parts = value.strip("[]() ").split(",") if isinstance(value, str) else value
            numbers = tuple(float(part) for part in parts)
        except (TypeError, ValueError):
            numbers = ()
        if len(numbers) != 3 or not math.hypot(*numbers) <= self.longest:
            raise TraitError(
                f"{self.name} needs three numbers with no unit, together up to {self.longest:g}; "
                f"got {value!r}."
            )
        return numbers
