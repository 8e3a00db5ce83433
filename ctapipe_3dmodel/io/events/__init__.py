"""The event loop: from one ``ArrayEventContainer`` to a batch, and back to its DL2 containers.

reader
    Converts an event to a batch of one event.
source_file
    Looks up in the event's file what ctapipe's event source omits or gets wrong.
writer
    Fits the batch, and stores the results in the event.
processor
    Prepares the event source and the monitoring sources of ``ctapipe-process``.
event_search
    Finds and calibrates the event that ``ctapipe-3dmodel-display`` draws.
"""
