"""What a reconstructor hands to the event loop or the table-wise tool."""

from dataclasses import dataclass

from ctapipe.core import Component, QualityQuery

from ...engine.engine import Engine


@dataclass(frozen=True)
class ReaderContext:
    """The engine, and the parts of ctapipe that decide what reaches it."""

    engine: Engine
    quality_query: QualityQuery
    component: Component  # whose configuration ctapipe's own parts are built with
