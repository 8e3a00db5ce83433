"""The event loop: an ``ArrayEventContainer`` in, its DL2 containers out."""
