"""The event entrance: an ``ArrayEventContainer`` in, its DL2 containers out."""
