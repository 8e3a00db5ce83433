"""Trait types that check a value's range and unit, with errors that name the trait and the remedy.

The ``validate`` and ``class_init`` methods are hooks that traitlets calls.
"""

import math
from typing import Any

import astropy.units as u
from ctapipe.core import Component
from ctapipe.core.telescope_component import TelescopeParameter
from ctapipe.core.traits import AstroQuantity, TraitError
from traitlets import TraitType


class UnsetDefault(float):
    """The default value of a numeric trait, which the user has not set.

    It behaves as an ordinary float, but ``isinstance`` tells it from the same number given by the
    user. That matters where setting a trait switches off a measurement, as for the pedestal.
    """


class BoundedNumber(TraitType):  # type: ignore[type-arg]
    """A number without a unit, within limits.

    Text such as ``"2e-3"`` is accepted, because YAML does not read that notation as a number.

    Parameters
    ----------
    default
        The value until the user sets one.
    minimum, maximum
        The limits of the allowed range, which are allowed themselves.
    **kwargs
        Passed to `traitlets.TraitType`, for example ``help``.
    """

    def __init__(
        self, default: float, minimum: float, maximum: float = math.inf, **kwargs: Any
    ) -> None:
        self.minimum = minimum
        self.maximum = maximum
        if maximum < math.inf:
            self.info_text = f"a number from {minimum:g} to {maximum:g}"
        else:
            self.info_text = f"a number of at least {minimum:g}"
        super().__init__(default_value=UnsetDefault(default), **kwargs)

    def validate(self, obj: Any, value: Any) -> float:
        """Return the value as a float, or raise a ``TraitError``."""
        if isinstance(value, UnsetDefault):
            return value
        number = _parse_number(value)
        if number is None or not self.minimum <= number <= self.maximum:
            raise TraitError(f"{self.name} must be {self.info_text}, with no unit; got {value!r}.")
        return number


class BoundedQuantity(AstroQuantity):
    """A scalar astropy quantity within limits.

    Parameters
    ----------
    default
        The value until the user sets one. It also gives the unit of the limits, and serves as the
        example in error messages.
    minimum, maximum
        The limits of the allowed range, in the unit of ``default``.
    **kwargs
        Passed to ctapipe's ``AstroQuantity``. With ``default_value=None`` and ``allow_none=True``
        the trait is optional, and ``default`` gives only the unit and the example.
    """

    def __init__(self, default: u.Quantity, minimum: float, maximum: float, **kwargs: Any) -> None:
        self.unit = default.unit
        self.example = default
        self.minimum = minimum
        self.maximum = maximum
        # The constructor of ctapipe 0.28 refuses a default of None, so that is set afterwards.
        default_value = kwargs.pop("default_value", default)
        super().__init__(default_value=default, physical_type=default.unit, **kwargs)
        self.default_value = default_value

    def validate(self, obj: Any, value: Any) -> u.Quantity:
        """Return the value as a quantity, or raise a ``TraitError``."""
        try:
            quantity = super().validate(obj, value)
        except TraitError:
            raise TraitError(
                f"{self.name} needs a number with a unit of {self.physical_type}, such as "
                f"'{self.example}'; got {value!r}."
            ) from None
        if not (quantity.isscalar and self.minimum <= quantity.to_value(self.unit) <= self.maximum):
            raise TraitError(
                f"{self.name} must lie from {self.minimum:g} to {self.maximum:g} {self.unit}; got "
                f"{value!r}."
            )
        return quantity


class BoundedVector(TraitType):  # type: ignore[type-arg]
    """An optional vector of three numbers without a unit, whose norm has an upper limit.

    Parameters
    ----------
    max_norm
        The largest allowed Euclidean norm.
    **kwargs
        Passed to `traitlets.TraitType`, for example ``help``.
    """

    default_value: Any = None
    allow_none = True

    def __init__(self, max_norm: float, **kwargs: Any) -> None:
        self.max_norm = max_norm
        super().__init__(**kwargs)

    def validate(self, obj: Any, value: Any) -> tuple[float, ...]:
        """Return the value as a tuple, or raise a ``TraitError``."""
        components = _parse_numbers(value)
        # The comparison is also false for NaN, which is thus refused.
        if len(components) == 3 and math.hypot(*components) <= self.max_norm:
            return components
        raise TraitError(
            f"{self.name} needs three numbers with no unit, whose norm is at most "
            f"{self.max_norm:g}; got {value!r}."
        )


class PixelList(TraitType):  # type: ignore[type-arg]
    """A list of indices of camera pixels, which is empty by default."""

    default_value: Any = ()
    info_text = "a list of pixel indices"

    def validate(self, obj: Any, value: Any) -> tuple[int, ...]:
        """Return the value as a tuple, or raise a ``TraitError``."""
        if not _is_list_of_indices(value):
            raise TraitError(f"{self.name} needs lists of pixel indices from 0 up; got {value!r}.")
        return tuple(int(pixel) for pixel in value)


class PerTelescope(TelescopeParameter):
    """A trait that can have another value for each telescope.

    As with ctapipe's ``TelescopeParameter``, the user gives one value, or a list of patterns such
    as ``[["type", "*", 0.8], ["id", 2, 0.7]]``. For a telescope that matches no pattern,
    `get_telescope_value` returns the default, whereas ctapipe's ``.tel[tel_id]`` raises.

    Parameters
    ----------
    trait
        The trait of a single telescope's value. It gives the default and checks each value.
    help
        The help text.
    """

    def __init__(self, trait: TraitType, help: str) -> None:  # type: ignore[type-arg]
        super().__init__(trait, default_value=[("type", "*", trait.default_value)], help=help)

    def class_init(self, cls: type, name: str) -> None:
        """Give the inner trait this trait's name, which its error messages then show."""
        super().class_init(cls, name)
        self._trait.name = name

    def validate(self, obj: Any, value: Any) -> Any:
        """Return the value as a list of patterns, or raise a ``TraitError``."""
        if isinstance(value, list) and not all(_is_telescope_pattern(entry) for entry in value):
            raise TraitError(
                f"{self.name} takes one value, or patterns such as [[type, '*', VALUE], "
                f"[id, 2, VALUE]]; got {value!r}. A value that is itself a list must be in a "
                "pattern."
            )
        return super().validate(obj, value)

    def get_telescope_value(self, component: Component, tel_id: int) -> Any:
        """Return this trait's value for one telescope of a component's subarray."""
        patterns = getattr(component, self.name)
        try:
            return patterns.tel[tel_id]
        except KeyError:
            return self._trait.default_value


def _parse_number(value: Any) -> float | None:
    """Return a number or its text as a float, and anything else as None."""
    if isinstance(value, bool):
        return None
    try:
        return float(value)
    except (TypeError, ValueError):
        return None


def _parse_numbers(value: Any) -> tuple[float, ...]:
    """Return a sequence, or text such as ``"[1, 2, 3]"``, as floats; empty if that fails."""
    if isinstance(value, str):
        value = value.strip("[]() ").split(",")
    try:
        return tuple(float(entry) for entry in value)
    except (TypeError, ValueError):
        return ()


def _is_list_of_indices(value: Any) -> bool:
    if isinstance(value, str):
        return False
    try:
        return all(_is_index(entry) for entry in value)
    except (TypeError, ValueError, OverflowError):
        return False


def _is_index(value: Any) -> bool:
    return not isinstance(value, bool) and value == int(value) and value >= 0


def _is_telescope_pattern(entry: Any) -> bool:
    """Tell whether an entry has the form ``["type", name, value]`` or ``["id", tel_id, value]``."""
    return isinstance(entry, list | tuple) and len(entry) == 3 and entry[0] in ("type", "id")
