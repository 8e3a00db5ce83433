"""What a reconstructor gives to the readers of the event loop and of the table-wise tool."""

from collections.abc import Callable
from dataclasses import dataclass

from ctapipe.core import Component, QualityQuery

from ...engine.engine import Engine

#: The type of ``Engine.warn``. It takes a topic and a message, and warns once for each topic.
Warn = Callable[[str, str], None]


@dataclass(frozen=True)
class ReaderContext:
    """The parts of a reconstructor that a reader needs.

    Attributes
    ----------
    engine
        Fits the batches that the reader makes. It also has the settings and gives the warnings.
    quality_query
        The user's criteria on the image parameters. An image that fails them is not fitted.
    component
        The reconstructor itself. Its ``config`` also holds the settings of the event source,
        the pointing interpolator and the monitoring source.
    """

    engine: Engine
    quality_query: QualityQuery
    component: Component
